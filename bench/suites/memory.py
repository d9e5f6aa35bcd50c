"""Peak memory of large batches, each in a new process: `python -m bench.suites.memory CASE SIDE DEVICE`."""

import itertools
import json
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import torch

from hf_integration import attach

from ..shared.data import Data
from ..shared.harness import Run, Table
from ..shared.timing import with_peak_memory
from ..shared.workloads import DISTILGPT2, T5, Workload

_CASES: dict[str, tuple[str, int, dict[str, Any]]] = {
    "distilgpt2, batch 256, sampling without top_k": (
        DISTILGPT2,
        256,
        {"do_sample": True, "top_k": 0, "max_new_tokens": 8},
    ),
    "t5-small, 500 inputs × 4 beams, max_new_tokens=256": (T5, 500, {"num_beams": 4, "max_new_tokens": 256}),
}


def _measure(case: str, side: str, device: str) -> None:
    name, size, options = _CASES[case]
    work = Workload.load(name, torch.float32, device)
    lines = [" ".join(line.split()[:3]) for line in itertools.islice(itertools.cycle(Data(None).news()), size)]
    if side == "attached":
        attach(work.model, work.tokenizer, progress=False)
    work.model.generate(**work.encode(work.prompts(lines[:2]), **options))
    inputs = work.encode(work.prompts(lines), **options)
    print(json.dumps(with_peak_memory(lambda: work.model.generate(**inputs), device)[1]))


def memory(run: Run) -> Iterator[Table]:
    rows = []
    for case in list(_CASES)[: run.size(None, 1)]:
        row: dict[str, Any] = {"case": case}
        for side in ("stock", "attached"):
            done = subprocess.run(
                [sys.executable, "-m", "bench.suites.memory", case, side, run.device], capture_output=True, text=True
            )
            if done.returncode:
                raise RuntimeError(done.stderr.strip().splitlines()[-1])
            row |= {
                f"{side}, {kind} MB": round(size / 1e6)
                for kind, size in zip(("resident", "reserved"), json.loads(done.stdout), strict=True)
            }
        rows.append(row)
    yield Table("memory", "The most memory that one generate() call adds to a loaded model", rows)


if __name__ == "__main__":
    _measure(*sys.argv[1:])
