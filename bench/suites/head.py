"""From a real state to the 2 * rows best continuations, beside every peer that is installed."""

import importlib.util
import statistics
from collections.abc import Iterator
from typing import Any

import torch

from triton_lsh import LSHHead

from ..shared import peers
from ..shared.harness import Plot, Run, Table, require
from ..shared.peers import Search
from ..shared.searches import exact_places, hashed, race_searches, recalls, search_all
from ..shared.states import default_head, record, tuning_states
from ..shared.timing import read_bandwidth
from ..shared.workloads import DISTILGPT2, SMOLLM, XLMR, Workload

# For each number of rows, how many lines supply the states.
_LINES = {1: 40, 4: 16, 12: 8, 48: 4}
# The slow peers' recall is measured on about this many rows.
_PEER_ROWS = 96


def _contenders(run: Run, work: Workload, head: LSHHead) -> dict[str, dict[str, Search]]:
    weight, bias = work.weights
    half = torch.bfloat16 if run.device == "cpu" else torch.float16
    contenders = {
        "sign": {"": hashed(head)},
        "dense fp32": peers.dense(weight, bias, torch.float32),
        "dense bf16" if run.device == "cpu" else "dense fp16": peers.dense(weight, bias, half),
    }
    if run.device == "cpu":
        contenders["dense int8"] = peers.dense_int8(weight, bias)
        contenders["dense int4"] = peers.dense_int4(weight, bias)
        if importlib.util.find_spec("faiss") and not run.quick:
            contenders |= peers.Faiss(weight, bias, tuning_states(run, work), run.out / "faiss").contenders()
    return contenders


def _rows(run: Run, work: Workload) -> Iterator[dict[str, Any]]:
    head = default_head(run, work)
    contenders = _contenders(run, work, head)
    ratios: dict[str, list[float]] = {name: [] for name in contenders}
    for rows, lines in list(_LINES.items())[: run.size(None, 2)]:
        if work.is_masked:
            steps = record(run, work, run.data.news()[: run.size(4 * lines, 2)], rows, min(6, max(1, 12 // rows)))
        else:
            steps = record(run, work, run.data.news()[: run.size(lines, 1)], rows)
        exact = exact_places(work, steps)
        ours = recalls(search_all(hashed(head), steps), exact)
        require(ours["best-word recall %"] > 95, "sign misses the best word")
        fastest = race_searches(run, contenders, steps)
        for name, (variant, timing) in fastest.items():
            row = {"contender": name, "variant": variant, "rows": rows, "ms": timing}
            ratios[name].append(timing.median / fastest["sign"][1].median)
            row |= {"speed-up over dense fp32": fastest["dense fp32"][1].median / timing.median}
            row |= {"sign is faster by": ratios[name][-1]}
            if name == "sign":
                scored = head.top_k(steps.hidden, 2 * rows, steps.offsets).scored
                full = scored == head.index.shape[0]
                yield (
                    row
                    | ours
                    | {
                        "steps": len(exact),
                        "candidates": round(float(scored[~full].double().mean())),
                        "full head %": 100 * float(full.double().mean()),
                    }
                )
            elif name != "dense fp32":
                found = search_all(contenders[name][variant], steps, max(8, run.size(_PEER_ROWS, 16) // rows))
                yield row | recalls(found, exact) | {"steps": len(found)}
            else:
                yield row
    for name, values in list(ratios.items())[1:]:
        yield {"contender": name, "rows": "geometric mean", "sign is faster by": statistics.geometric_mean(values)}


def head(run: Run) -> Iterator[Table]:
    for name in run.models(DISTILGPT2, SMOLLM, XLMR):
        work = run.load(name)
        title = "State to best continuations, {}, {:,} × {:,}".format(work.label, *work.weights[0].shape)
        title += f"; reading it takes {work.weights[0].nbytes / read_bandwidth(run.device) / 1e6:.1f} ms"
        plot = Plot("rows", "speed-up over dense fp32", "contender", logarithmic=True)
        yield Table(f"head-{work.label}", title, list(_rows(run, work)), plot)
