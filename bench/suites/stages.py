"""Where a step's time goes, and what sharing candidates between beams saves."""

import functools
from collections.abc import Iterator
from typing import Any

import torch

from triton_lsh import LSHHead

from ..shared.harness import Plot, Run, Table
from ..shared.operations import operation, step_calls
from ..shared.states import Steps, default_head, record
from ..shared.timing import race, same_each_turn
from ..shared.workloads import T5, Workload

# Milliseconds for a whole sentence at 12 beams: an LSTM on a K20.
_PAPER = {
    "matmul": 108.16,
    "the whole step": 44.09,
    "wta_hash": 3.72,
    "count_hits": 7.29,
    "compact": 2.51,
    "rescore": 3.01 + 22.43,
    "decide": 2.74,
}


def _stage_rows(run: Run, work: Workload, wta: LSHHead, sign: LSHHead) -> Iterator[dict[str, Any]]:
    step = record(run, work, run.data.news()[: run.size(8, 1)], 12).at(1)
    (weight, bias) = work.weights
    logits = torch.nn.functional.linear(step.hidden, weight, bias)
    calls = {
        "dense/matmul": same_each_turn(torch.nn.functional.linear, step.hidden, weight, bias),
        "dense/normalise": same_each_turn(torch.log_softmax, logits, -1),
        "dense/top-k": same_each_turn(torch.topk, logits.flatten(), 24),
    }
    for head in (wta, sign):
        for label, (name, args) in step_calls(head, step).items():
            calls[f"{head.index.method}/{label}"] = same_each_turn(operation(name), *args)
    calls["wta/the whole step"] = same_each_turn(wta.top_k, step.hidden, 24, step.offsets)
    calls["sign/the whole step"] = same_each_turn(sign.top_k, step.hidden, 24, step.offsets)
    for label, timing in race(calls, run.device, run.size(15, 5)).items():
        method, name = label.split("/")
        paper = 12.33 if label == "dense/normalise" else None if method == "sign" else _PAPER.get(name)
        yield {"method": method, "stage": name, "ms a step": timing, "paper: ms a sentence (LSTM, K20)": paper}


def _sharing_rows(run: Run, work: Workload, heads: dict[str, LSHHead]) -> Iterator[dict[str, Any]]:
    for rows in run.size((1, 4, 12, 48), (1, 12)):
        steps = record(run, work, run.data.news()[: run.size(8 if rows == 12 else 2, 1)], rows)

        def call(head: LSHHead, shared: bool, turn: int, steps: Steps = steps) -> Any:
            hidden, offsets = steps.at(turn)
            return head.candidates(hidden, offsets) if shared else head.candidates(hidden.transpose(0, 1))

        calls = {
            f"{name}, {'shared' if shared else 'a list per row'}": functools.partial(call, head, shared)
            for name, head in heads.items()
            for shared in (True, False)
        }
        for name, timing in race(calls, run.device, run.size(15, 5)).items():
            gathered = int((calls[name](1).ids >= 0).sum())
            yield {"candidates": name, "rows": rows, "ms": timing.median, "words gathered": gathered}


def stages(run: Run) -> Iterator[Table]:
    work = run.load(run.models(T5)[0])
    rows = list(_stage_rows(run, work, default_head(run, work, method="wta"), default_head(run, work)))
    yield Table("stages", f"Time per stage, {work.label}, 12 beams, caches evicted before each", rows)


def sharing(run: Run) -> Iterator[Table]:
    work = run.load(run.models(T5)[0])
    rows = list(_sharing_rows(run, work, {"wta": default_head(run, work, method="wta")}))
    yield Table("sharing", f"Shared candidates, {work.label}", rows, Plot("rows", "ms", "candidates", logarithmic=True))
