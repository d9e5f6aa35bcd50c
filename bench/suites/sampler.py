"""From real bf16 states to sampled tokens, beside the best that a dense head can do."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from triton_lsh import LSHHead, Seeds, SignIndex, sample_logits

from ..shared.harness import Plot, Run, Table, require
from ..shared.peers import draw_on_best
from ..shared.states import record, tuning_states
from ..shared.timing import race
from ..shared.workloads import SMOLLM, T5, XLMR, Workload

_SETTINGS: dict[str, Any] = {"temperature": 0.7, "top_k": 50, "top_p": 0.9}
# The speed-ups to reach over the best product in bf16, by whether the CPU has bf16 instructions.
_ROWS = (1, 8, 32, 128)
_TARGETS: dict[bool, dict[str, tuple[float, ...]]] = {
    True: {XLMR: (9, 5, 3, 2), SMOLLM: (4, 2.5, 1.5, 1)},
    False: {XLMR: (12, 22, 11, 7), SMOLLM: (5, 12, 7, 4.5)},
}


def _products(head: LSHHead) -> dict[str, Callable[[Tensor], Tensor]]:
    weight, bias = head.layer.weight, head.layer.bias
    wide, wide_bias = weight.float(), None if bias is None else bias.float()

    def transposed(matrix: Tensor, hidden: Tensor) -> Tensor:
        logits = (matrix @ hidden.to(matrix.dtype).T).T.contiguous()
        return logits if bias is None else logits.add_(bias)

    def widened_in_blocks(hidden: Tensor) -> Tensor:
        logits = torch.cat([hidden.float() @ block.float().T for block in weight.split(1024)], 1)
        return logits if bias is None else logits.add_(bias)

    return {
        "bf16 h @ E.T": lambda hidden: torch.nn.functional.linear(hidden, weight, bias),
        "bf16 E @ h.T": functools.partial(transposed, weight),
        "bf16 widened in blocks": widened_in_blocks,
        "fp32 h @ E.T": lambda hidden: torch.nn.functional.linear(hidden.float(), wide, wide_bias),
        "fp32 E @ h.T": functools.partial(transposed, wide),
        "our dense kernel": head.layer.full,
    }


def _row(run: Run, head: LSHHead, products: dict[str, Any], states: Tensor, rows: int) -> dict[str, Any]:
    seeds, turns = Seeds(*torch.arange(rows, device=run.device).expand(2, -1)), run.size(max(7, 32 // rows), 2)
    batches = [states[torch.arange(turn * rows, (turn + 1) * rows) % len(states)] for turn in range(turns + 1)]

    def dense(name: str, turn: int) -> Tensor:
        return draw_on_best(products[name](batches[turn]), **_SETTINGS)

    # One turn finds the fastest product of each kind, and only those run again.
    trial = race({name: functools.partial(dense, name) for name in products}, run.device, 1)
    in_bf16 = min((name for name in trial if name.startswith("bf16")), key=trial.__getitem__)
    calls: dict[str, Any] = {
        name: functools.partial(dense, name) for name in (in_bf16, min(trial, key=trial.__getitem__))
    }
    calls["ours"] = lambda turn: head.sample(batches[turn], noise=seeds, **_SETTINGS)
    times = race(calls, run.device, turns)
    drawn = [calls["ours"](turn) for turn in range(turns)]
    expected = [sample_logits(head.layer.full(batch), noise=seeds, **_SETTINGS).tokens for batch in batches[:turns]]
    equal = float((torch.cat([draw.tokens for draw in drawn]) == torch.cat(expected)).double().mean())
    require(equal > 0.95, "the sampler's tokens are not the full head's")
    ours = times.pop("ours")
    return {
        "rows": rows,
        "ms": ours,
        "over a bf16 head": times[in_bf16].median / ours.median,
        "over any dense product": min(timing.median for timing in times.values()) / ours.median,
        "words scored": round(float(torch.cat([draw.scored for draw in drawn]).double().mean())),
        "equal %": 100 * equal,
    }


def _head(run: Run, work: Workload) -> LSHHead:
    weight, bias = work.weights
    weight, bias = weight.bfloat16(), None if bias is None else bias.bfloat16()
    return LSHHead(weight, SignIndex.build(weight, tuning_states(run, work), bias), bias)


def sampler(run: Run) -> Iterator[Table]:
    table, targets = [], []
    wanted = _TARGETS[torch.cpu._is_avx512_bf16_supported()] if run.device == "cpu" else {}
    for name in run.models(T5, SMOLLM, XLMR):
        work = run.load(name)
        head, states = _head(run, work), record(run, work, run.data.news()[: run.size(32, 2)], 1, 8).hidden[:, 0]
        states = states[torch.randperm(len(states), generator=torch.Generator().manual_seed(0))].bfloat16()
        products, label = _products(head), f"{work.label}, {len(head.layer.weight):,} words"
        rows = [{"head": label} | _row(run, head, products, states, count) for count in _ROWS[: run.size(None, 2)]]
        table += rows
        for row, target in zip(rows, wanted.get(name, ()), strict=False):
            targets.append({key: row[key] for key in ("head", "rows", "over a bf16 head")} | {"target": target})
    title = "From bf16 states to tokens, at temperature 0.7, top_k 50 and top_p 0.9"
    yield Table("sampler", title, table, Plot("rows", "over a bf16 head", "head", logarithmic=True))
    if targets:
        yield Table("sampler-targets", "The same, beside the targets for this kind of CPU", targets)
