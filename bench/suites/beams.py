"""All of `generate` for beam search, alone and while the user's code can see the beams' order, and for greedy rows."""

from collections.abc import Iterator
from typing import Any

import torch
import transformers
from torch import Tensor

from ..shared.duel import BATCHES, INPUTS, Side, duel, outcome, three_ways
from ..shared.harness import Run, Table
from ..shared.states import default_head
from ..shared.workloads import DISTILGPT2, T5, Workload


class _Never(transformers.StoppingCriteria):
    def __call__(self, input_ids: Tensor, scores: Any, **kwargs: Any) -> Tensor:
        return torch.zeros(len(input_ids), dtype=torch.bool, device=input_ids.device)


def _returning_a_dict(side: Side) -> Side:
    return Side(lambda **inputs: side.generate(**inputs, return_dict_in_generate=True).sequences, side.handle)


def _measure(run: Run, work: Workload, sides: list[Side], rows: int = 1, **options: Any) -> dict[str, Any]:
    inputs = work.sample_inputs(run.data, run.size(max(INPUTS, rows * BATCHES), rows))
    duel(work, sides, inputs, rows, **options, **run.size({}, {"max_new_tokens": 4}))
    return outcome(*sides)


def _cases(run: Run) -> Iterator[tuple[str, float, dict[str, Any]]]:
    """Each one's label, its target and its outcome."""
    work = run.load(run.model or DISTILGPT2)
    yield (
        f"{work.label}, 12 beams",
        2.1,
        _measure(run, work, three_ways(work, default_head(run, work).index), num_beams=12),
    )
    work = run.load(run.model or T5)
    sides = three_ways(work, default_head(run, work).index)
    many = {"num_beams": run.size(48, 4)}
    label = f"{work.label}, {many['num_beams']} beams"
    yield f"{work.label}, 32 greedy rows", 1.0, _measure(run, work, sides, 32)
    yield f"{work.label}, 12 beams", 1.7, _measure(run, work, sides, num_beams=12)
    yield label, 1.9, _measure(run, work, sides, **many)
    yield f"{label}, a stopping criterion", 1.6, _measure(run, work, sides, **many, stopping_criteria=[_Never()])
    yield f"{label}, returning a dict", 1.6, _measure(run, work, list(map(_returning_a_dict, sides)), **many)
    for side in sides:
        side.generate.__self__.get_decoder().register_forward_hook(lambda *_: None)  # type: ignore[attr-defined]
    yield f"{label}, a hook on the body", 1.6, _measure(run, work, sides, **many)


def beams(run: Run) -> Iterator[Table]:
    cases = list(_cases(run))
    title = f"generate() over stock, in {str(run.dtype).removeprefix('torch.')}"
    yield Table("beams", title, [{"work": label} | found for label, _, found in cases])
    targets = [{"work": label, "speed-up": found["speed-up"], "target": target} for label, target, found in cases]
    yield Table("beams-targets", "The same, beside the targets", targets)
