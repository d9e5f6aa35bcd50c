"""The scores and logits that a call returns. They are stock's, for every word.

A hashed step keeps its states, and one dense product after the loop scores them all. That reads the weights once.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
import transformers as hf
from torch import Tensor

from .._reasons import RETURNED
from ..model._heads import ModelHead
from ._logits import Logits

_ROWS_AT_ONCE = 256

Process = Callable[[Tensor], Tensor]


class _Waiting(NamedTuple):
    """A hashed step whose scores are still to be computed."""

    head: ModelHead
    hidden: Tensor
    device: torch.device
    process: Process
    beams: int


def returned_fields(config: hf.GenerationConfig) -> list[str]:
    names = ("scores", "logits") if config.return_dict_in_generate else ()
    return [name for name in names if getattr(config, f"output_{name}")]


class Returned:
    """Collects the output's `fields`, which are some of "scores" and "logits". With none it keeps nothing."""

    def __init__(self, fields: list[str]) -> None:
        self._wanted = fields
        self._steps: list[_Waiting | dict[str, Tensor]] = []

    def add(self, logits: Logits, process: Process, beams: int = 1) -> None:
        """`process` turns exact logits, [items, beams or 1, vocabulary], into the step's scores."""
        if not self._wanted:
            return
        if logits.known is not None or logits.head is None or logits.hidden is None:
            self._steps.append(self._results(logits.exact(RETURNED), process, beams))
        else:
            # A compiled model may write its next states over these.
            self._steps.append(_Waiting(logits.head, logits.hidden.clone(), logits.tokens_device, process, beams))

    def add_scores(self, scores: Tensor, logits: Tensor | None = None) -> None:
        """For a step that has them already."""
        if self._wanted:
            self._steps.append({"scores": scores} if logits is None else {"scores": scores, "logits": logits})

    def _results(self, exact: Tensor, process: Process, beams: int) -> dict[str, Tensor]:
        scores = process(exact).contiguous() if "scores" in self._wanted or beams == 1 else None
        logits = exact.expand(-1, beams, -1).flatten(0, 1).clone() if "logits" in self._wanted else None
        return {name: part for name, part in (("scores", scores), ("logits", logits)) if name in self._wanted}  # type: ignore[misc]

    def _groups(self) -> Iterator[list[tuple[int, _Waiting]]]:
        """The waiting steps, in runs that one product can score."""
        group: list[tuple[int, _Waiting]] = []
        for place, step in enumerate(self._steps):
            if isinstance(step, _Waiting):
                rows = len(group) * step.hidden.shape[0] * step.hidden.shape[1]
                if group and (step.head is not group[0][1].head or rows >= _ROWS_AT_ONCE):
                    yield group
                    group = []
                group.append((place, step))
        if group:
            yield group

    def finish(self, count: int | None = None) -> dict[str, Any]:
        """The output's `scores` and `logits`, for the first `count` steps."""
        self._steps = self._steps[:count]
        for group in list(self._groups()):
            states = [step.hidden.flatten(0, 1) for _, step in group]
            parts = group[0][1].head.full(torch.cat(states)).split(list(map(len, states)))
            for (place, step), part in zip(group, parts, strict=True):
                exact = part.unflatten(0, step.hidden.shape[:2]).to(step.device)
                self._steps[place] = self._results(exact, step.process, step.beams)
        return {name: tuple(step[name] for step in self._steps) for name in self._wanted}  # type: ignore[call-overload]
