"""What the loops, the scorer and the handle pass to one another."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from triton_lsh import LSHHead
from triton_lsh._output_layer import OutputLayer


class Head(NamedTuple):
    """insisted: the user chose the method or the budget, so hash even where the full head would be faster."""

    module: nn.Module
    layer: OutputLayer
    hashed: LSHHead | None
    insisted: bool


@dataclass(frozen=True)
class Step:
    """hidden: [items, beams or 1, dim]; tokens: [items, beams, length]; items: their places in the call's batch.

    offsets: [items, beams], the beams' scores. noise: [items, beams, vocabulary], exponential, when sampling.
    """

    hidden: Tensor
    tokens: Tensor
    items: Tensor
    offsets: Tensor | None = None
    noise: Tensor | None = None

    def of_items(self, items: Tensor) -> "Step":
        parts: list[Any] = [None if part is None else part[items] for part in vars(self).values()]
        return Step(*parts)

    def to(self, device: torch.device) -> "Step":
        parts: list[Any] = [None if part is None else part.to(device) for part in vars(self).values()]
        return Step(*parts)

    def with_offsets(self, scores: Tensor) -> Tensor:
        return scores if self.offsets is None else scores + self.offsets[..., None]


class Choice(NamedTuple):
    """Each [items, keep], best first. `scores` include the beams' own."""

    scores: Tensor
    beams: Tensor
    words: Tensor
