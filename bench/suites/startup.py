"""What `attach` adds to a start, each time in a new process: `python -m bench.suites.startup MODEL DTYPE DEVICE`."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

import torch

from ..shared.harness import Run, Table
from ..shared.timing import timed
from ..shared.workloads import DISTILGPT2, SMOLLM, T5, Workload


def _measure(name: str, dtype: str, device: str) -> None:
    """`attach`, and a first greedy, sampled and beam call, beyond stock's time for those calls. Our imports count."""
    work = Workload.load(name, getattr(torch, dtype), device)
    inputs = work.encode(work.prompts(["The train was late again."])) | {"max_new_tokens": 8}

    def three_calls() -> None:
        for sampling, beams in ((False, 1), (True, 1), (False, 4)):
            work.model.generate(**inputs | {"do_sample": sampling, "num_beams": beams})

    three_calls()
    _, stock_seconds = timed(three_calls)
    handle, attaching = timed(lambda: __import__("hf_integration").attach(work.model, progress=False))
    _, calling = timed(three_calls)
    size = 100 * handle.index.nbytes / (4 * work.weights[0].numel())
    print(json.dumps([attaching + calling - stock_seconds, size]))


def startup(run: Run) -> Iterator[Table]:
    rows = []
    for name in run.models(T5, DISTILGPT2, SMOLLM):
        command = [
            sys.executable,
            "-m",
            "bench.suites.startup",
            name,
            str(run.dtype).removeprefix("torch."),
            run.device,
        ]
        with tempfile.TemporaryDirectory() as folder:
            starts = {
                "no index, no kernels: s": {"TRITON_LSH_CACHE": folder, "NUMBA_CACHE_DIR": folder},
                "no index: s": {"TRITON_LSH_CACHE": "off", "NUMBA_CACHE_DIR": folder},
                "second start: s": {"TRITON_LSH_CACHE": folder, "NUMBA_CACHE_DIR": folder},
            }
            if run.quick:
                # It leaves out the compilation of the kernels, which takes most of the time.
                starts = {name: {"TRITON_LSH_CACHE": folder} for name in ("no index: s", "second start: s")}
            row: dict[str, object] = {"model": name.rstrip("/").split("/")[-1]}
            for label, settings in starts.items():
                done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
                if done.returncode:
                    raise RuntimeError(done.stderr.strip().splitlines()[-1])
                row[label], size = json.loads(done.stdout)
        rows.append(row | {"index, % of the fp32 head": size})
    yield Table("startup", "Seconds that attach adds to a start, with a first greedy, sampled and beam call", rows)


if __name__ == "__main__":
    _measure(*sys.argv[1:])
