"""From real bf16 states to sampled tokens, beside the best that a dense head can do."""

import concurrent.futures
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from triton_lsh import LSHHead, Seeds, SignIndex, sample_logits

from ..shared.harness import Plot, Run, Table, require
from ..shared.peers import draw_on_best
from ..shared.states import record, tuning_states
from ..shared.timing import race, same_each_turn, with_peak_memory
from ..shared.workloads import SMOLLM, T5, XLMR, Workload

_SETTINGS: dict[str, Any] = {"temperature": 0.7, "top_k": 50, "top_p": 0.9}
_ROWS = (1, 8, 32, 128)
_SCORED_ROWS, _SLICE = 2048, 128


def _products(head: LSHHead) -> dict[str, Callable[[Tensor], Tensor]]:
    weight, bias = head.layer.weight, head.layer.bias
    wide = weight.float()
    wide_bias = None if bias is None else bias.float()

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


def _seeds(run: Run, rows: int) -> Seeds:
    return Seeds(*torch.arange(rows, device=run.device).repeat(2, 1))


def _batches(states: Tensor, rows: int, turns: int) -> list[Tensor]:
    return [states[torch.arange(turn * rows, (turn + 1) * rows) % len(states)] for turn in range(turns + 1)]


def _row(run: Run, head: LSHHead, products: dict[str, Any], states: Tensor, rows: int) -> dict[str, Any]:
    seeds = _seeds(run, rows)
    turns = run.size(max(7, 32 // rows), 2)
    batches = _batches(states, rows, turns)

    def dense(name: str, turn: int) -> Tensor:
        return draw_on_best(products[name](batches[turn]), **_SETTINGS)

    # One turn finds the fastest product of each kind, and only those run again.
    trial = race({name: functools.partial(dense, name) for name in products}, run.device, 1)
    in_bf16 = min((name for name in trial if name.startswith("bf16")), key=trial.__getitem__)
    calls: dict[str, Any] = {
        name: functools.partial(dense, name) for name in (in_bf16, min(trial, key=trial.__getitem__))
    }
    calls["ours"] = lambda turn: head.sample(batches[turn], noise=seeds, **_SETTINGS)
    calls["unproved"] = lambda turn: head.sample(batches[turn], noise=seeds, certified=False, **_SETTINGS)
    times = race(calls, run.device, turns)
    drawn = [calls["ours"](turn) for turn in range(turns)]
    expected = [sample_logits(head.layer.full(batch), noise=seeds, **_SETTINGS).tokens for batch in batches[:turns]]
    equal = float((torch.cat([draw.tokens for draw in drawn]) == torch.cat(expected)).double().mean())
    require(equal > 0.95, "the sampler's tokens are not the full head's")
    ours, unproved = times.pop("ours"), times.pop("unproved")
    return {
        "rows": rows,
        "ms": ours,
        "over a bf16 head": times[in_bf16].median / ours.median,
        "over any dense product": min(timing.median for timing in times.values()) / ours.median,
        "words scored": round(float(torch.cat([draw.scored for draw in drawn]).double().mean())),
        "equal %": 100 * equal,
        "ms without the proof": unproved,
    }


def _head(run: Run, work: Workload) -> LSHHead:
    weight, bias = work.weights
    weight = weight.bfloat16()
    bias = None if bias is None else bias.bfloat16()
    return LSHHead(weight, SignIndex.build(weight, tuning_states(run, work), bias), bias)


def _states(run: Run, work: Workload) -> Tensor:
    states = record(run, work, run.data.news()[: run.size(32, 2)], 1, 8).hidden[:, 0]
    return states[torch.randperm(len(states), generator=torch.Generator().manual_seed(0))].bfloat16()


def _label(work: Workload) -> dict[str, Any]:
    return {"head": f"{work.label}, {len(work.weights[0]):,} words"}


def sampler(run: Run) -> Iterator[Table]:
    table = []
    for name in run.models(T5, SMOLLM, XLMR):
        work = run.load(name)
        head = _head(run, work)
        states = _states(run, work)
        products = _products(head)
        table += [_label(work) | _row(run, head, products, states, count) for count in _ROWS[: run.size(None, 2)]]
    title = "From bf16 states to tokens, at temperature 0.7, top_k 50 and top_p 0.9"
    yield Table("sampler", title, table, Plot("rows", "over a bf16 head", "head", logarithmic=True))


def logprobs(run: Run) -> Iterator[Table]:
    work = run.load(run.model or run.size(XLMR, T5))
    head = _head(run, work)
    states = _states(run, work)
    hidden = _batches(states, run.size(_SCORED_ROWS, 64), 0)[0]
    tokens = head.sample(hidden).tokens
    products = _products(head)

    def dense(name: str, rows: int = len(hidden)) -> Tensor:
        slices = zip(hidden[:rows].split(_SLICE), tokens[:rows].split(_SLICE), strict=True)
        return torch.cat([products[name](part).float().log_softmax(1).gather(1, own[:, None]) for part, own in slices])

    trial = race({name: same_each_turn(dense, name, _SLICE) for name in products}, run.device, 1)
    fastest = min(trial, key=trial.__getitem__)
    # A new thread has no scratch memory yet.
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        found, (memory, _) = with_peak_memory(lambda: thread.submit(head.logprobs, hidden, tokens).result(), run.device)
    # A product that sums in another order rounds a few logits to the next bf16 value.
    errors = (found - dense("our dense kernel")[:, 0]).abs()
    require(errors.quantile(0.99) < 1e-3, "the log-probabilities are not the full head's")
    calls = {"ours": same_each_turn(head.logprobs, hidden, tokens), "dense": same_each_turn(dense, fastest)}
    times = race(calls, run.device, run.size(3, 1))
    row = {"head": work.label, "rows": len(hidden), "ms": times["ours"]}
    row |= {"over any dense product": times["dense"].median / times["ours"].median}
    row |= {"largest error": float(errors.max()), "extra MB": round(memory / 1e6)}
    yield Table("logprobs", "Log-probabilities of given tokens, from bf16 states", [row])
