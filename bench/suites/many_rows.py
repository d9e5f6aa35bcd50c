"""All of `generate` where many rows are sampled: the usual settings, those that hashing cannot help, and rollouts."""

from collections.abc import Iterator
from typing import Any

import torch

from triton_lsh import OutputLayer

from ..shared.duel import BATCHES, CHAT, duel, outcome, three_ways
from ..shared.harness import Run, Table
from ..shared.states import default_head
from ..shared.workloads import DISTILGPT2


def _own_processor(tokens: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
    """One that we do not know, and that needs the whole row."""
    return scores - scores.mean(-1, keepdim=True)


_UNTRUNCATED = {"do_sample": True, "top_k": 0}
# Rows, tokens and options.
_WORK: dict[str, tuple[int, int, dict[str, Any]]] = {
    "chat sampling": (32, 16, CHAT),
    "no truncation": (32, 16, _UNTRUNCATED),
    "chat sampling after a processor of one's own": (32, 16, CHAT | {"logits_processor": [_own_processor]}),
    "top_k 4000": (16, 2, {"do_sample": True, "top_k": 4000}),
    "temperature 0.01": (16, 8, _UNTRUNCATED | {"temperature": 0.01}),
    "typical_p 0.9": (8, 8, _UNTRUNCATED | {"typical_p": 0.9}),
}


def rollouts(run: Run) -> Iterator[Table]:
    """Every call follows a change of all of the head's weights, so checking and encoding them is in its time."""
    work = run.load(run.models(DISTILGPT2)[0])
    rows = []
    index = default_head(run, work).index
    weight = work.model.get_output_embeddings().weight
    for size, tokens in run.size(((32, 128), (8, 32)), ((4, 3),)):
        sides = three_ways(work, index)
        sides[0].prepare = lambda _: weight.add_(torch.randn_like(weight), alpha=1e-5)
        inputs = work.sample_inputs(run.data, size * run.size(BATCHES, 1))
        duel(work, sides, inputs, size, **_UNTRUNCATED, max_new_tokens=tokens)
        row = {"work": f"{work.label}, {size} rows, {tokens} tokens"} | outcome(*sides)
        rows.append(row | {"what hashing adds": sides[2].speedup_over(sides[1])})
        index = index.refreshed(OutputLayer(weight, work.weights[1]))
    yield Table("rollouts", "Untruncated sampling over stock, after a change of every weight of the head", rows)


def many_rows(run: Run) -> Iterator[Table]:
    work = run.load(run.models(DISTILGPT2)[0])
    rows = []
    sides = three_ways(work, default_head(run, work).index)
    for label, (size, tokens, options) in list(_WORK.items())[: run.size(None, 1)]:
        inputs = work.sample_inputs(run.data, size * run.size(BATCHES, 1))
        duel(work, sides, inputs, size, max_new_tokens=run.size(tokens, 2), **options)
        rows.append({"work": f"{work.label}, {size} rows, {label}, {run.size(tokens, 2)} tokens"} | outcome(*sides))
    yield Table("many-rows", f"Sampled generate() over stock, in {str(run.dtype).removeprefix('torch.')}", rows)
