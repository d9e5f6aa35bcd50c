"""All of `generate` where many rows are sampled: the usual settings, those that hashing cannot help, and rollouts."""

from collections.abc import Iterator
from typing import Any

import torch

from ..shared.duel import BATCHES, CHAT, duel, outcome, three_ways
from ..shared.harness import Run, Table
from ..shared.states import default_head
from ..shared.workloads import DISTILGPT2, SMOLLM

_UNTRUNCATED = {"do_sample": True, "top_k": 0}
# Rows, tokens and options.
_WORK: dict[str, tuple[int, int, dict[str, Any]]] = {
    "chat sampling": (32, 16, CHAT),
    "no truncation": (32, 16, _UNTRUNCATED),
    "top_k 4000": (16, 2, {"do_sample": True, "top_k": 4000}),
    "temperature 0.01": (16, 8, _UNTRUNCATED | {"temperature": 0.01}),
    "typical_p 0.9": (8, 8, _UNTRUNCATED | {"typical_p": 0.9}),
}


def _rollouts(run: Run) -> dict[str, Any]:
    """Every call follows a change of the head, so any refresh of the index is in its time."""
    work = run.load(run.models(SMOLLM)[0])
    sides, weight = three_ways(work, default_head(run, work).index), work.model.get_output_embeddings().weight
    sides[0].prepare = lambda _: weight.add_(torch.randn_like(weight), alpha=1e-5)
    duel(work, sides, work.sample_inputs(run.data, 8 * BATCHES), 8, **_UNTRUNCATED, max_new_tokens=32)
    return {"work": f"{work.label}, 8 rows after an optimiser step, 32 tokens"} | outcome(*sides)


def many_rows(run: Run) -> Iterator[Table]:
    work, rows = run.load(run.models(DISTILGPT2)[0]), []
    sides = three_ways(work, default_head(run, work).index)
    for label, (size, tokens, options) in list(_WORK.items())[: run.size(None, 1)]:
        inputs = work.sample_inputs(run.data, size * run.size(BATCHES, 1))
        duel(work, sides, inputs, size, max_new_tokens=run.size(tokens, 2), **options)
        rows.append({"work": f"{work.label}, {size} rows, {label}, {run.size(tokens, 2)} tokens"} | outcome(*sides))
    if not run.quick:
        rows.append(_rollouts(run))
    yield Table("many-rows", f"Sampled generate() over stock, in {str(run.dtype).removeprefix('torch.')}", rows)
