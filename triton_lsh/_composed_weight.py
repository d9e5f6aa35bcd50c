"""The weights of a head that is quantised, or has adapters. No matrix of them is ever held in floats."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .contract._checks import FLOATS, INT64, Shapes


class Quantised(NamedTuple):
    """A weight is digit * step + offset, and a logit is its word's product, rounded to `dtype`, times its factor.

    digits: [vocabulary, dim] int8. steps, offsets: [vocabulary, groups of columns]. factors: [vocabulary].
    rounds_weights: the weights too are rounded to `dtype`.
    round_states: what the layer makes of states [rows, dim] before the product. It must treat each row by itself.
    """

    digits: Tensor
    dtype: torch.dtype
    steps: Tensor | None = None
    offsets: Tensor | None = None
    factors: Tensor | None = None
    rounds_weights: bool = False
    round_states: Callable[[Tensor], Tensor] | None = None


class Adapters(NamedTuple):
    """up: [vocabulary, rank], and down: [rank, dim], whose product times `scaling` is added to the weights.

    As in LoRA, the states meet `down`, `up` and `scaling` in turn, and each result is rounded to the dtype of `up`.
    replaced: [count] int64, distinct words, whose weights are `replacements`: [count, dim].
    """

    up: Tensor | None = None
    down: Tensor | None = None
    replaced: Tensor | None = None
    replacements: Tensor | None = None
    scaling: float = 1.0


def check_parts(base: Tensor | Quantised, adapters: Adapters) -> None:
    shapes = Shapes()
    floats = (*FLOATS, torch.float64)
    if isinstance(base, Quantised):
        shapes.check("digits", base.digits, (torch.int8,), "vocabulary", "dim")
        if base.digits.shape[1] % 2 or not base.digits.is_contiguous():
            raise ValueError("digits must be contiguous, with an even number of columns")
        shapes.check("factors", base.factors, floats, "vocabulary")
        for name, part in (("steps", base.steps), ("offsets", base.offsets)):
            shapes.check(name, part, floats, "vocabulary", "groups")
            if part is not None and (not part.shape[1] or base.digits.shape[1] % part.shape[1]):
                raise ValueError(f"{base.digits.shape[1]} columns do not divide into {part.shape[1]} groups of {name}")
    else:
        shapes.check("weight", base, FLOATS, "vocabulary", "dim")
    shapes.check("up", adapters.up, floats, "vocabulary", "rank")
    shapes.check("down", adapters.down, floats, "rank", "dim")
    shapes.check("replaced", adapters.replaced, INT64, "count")
    shapes.check("replacements", adapters.replacements, floats, "count", "dim")
    for first, second in (("replaced", "replacements"), ("up", "down")):
        if (getattr(adapters, first) is None) != (getattr(adapters, second) is None):
            raise ValueError(f"{first} and {second} go together")
    if (words := adapters.replaced) is not None:
        vocabulary = shapes.size("vocabulary")
        if len(words.unique()) < len(words) or ((words < 0) | (words >= vocabulary)).any():
            raise ValueError(f"replaced must hold distinct words from 0 to {vocabulary - 1}")


class ComposedWeight:
    """Stands for the matrix of some of a layer's words, while an index is built. Only `split` computes its values."""

    def __init__(self, base: Tensor | Quantised, adapters: Adapters, words: Tensor) -> None:
        self.base = base
        self.adapters = adapters
        self._words = words
        self.shape = torch.Size((len(words), (base.digits if isinstance(base, Quantised) else base).shape[1]))
        self.dtype = base.dtype
        self.device = words.device
        self.is_cuda = words.is_cuda

    def __len__(self) -> int:
        return self.shape[0]

    def numel(self) -> int:
        return self.shape.numel()

    def detach(self) -> Self:
        return self

    def __getitem__(self, words: Tensor | slice) -> Self:
        return type(self)(self.base, self.adapters, self._words[words])

    @property
    def factors(self) -> Tensor | None:
        return self.base.factors if isinstance(self.base, Quantised) else None

    def base_rows(self, words: Tensor) -> Tensor:
        """[words, dim] fp32: the rows that the states are multiplied by, before the factors and the low rank."""
        rows = _decoded(self.base, words) if isinstance(self.base, Quantised) else self.base[words].float()
        replaced, replacements = self.adapters.replaced, self.adapters.replacements
        if replaced is None or replacements is None or not replaced.shape[0]:
            return rows
        is_replaced, places = (words[:, None] == replaced).max(1)
        return replacements[places].to(self.dtype).float().where(is_replaced[:, None], rows)

    def split(self, size: int) -> Iterator[Tensor]:
        return map(self._rows, self._words.split(size))

    def _rows(self, words: Tensor) -> Tensor:
        rows = self.base_rows(words)
        if self.factors is not None:
            rows *= self.factors[words, None]
        up, down = self.adapters.up, self.adapters.down
        if up is not None and down is not None:
            # In fp64, so that the fingerprint does not depend on the order of a machine's sums.
            rows += (up[words].double() @ (down.float() * self.adapters.scaling).double()).float()
        return rows


def _decoded(weight: Quantised, words: Tensor) -> Tensor:
    rows = weight.digits.index_select(0, words).float()
    if weight.steps is not None:
        rows.unflatten(1, (weight.steps.shape[1], -1)).mul_(weight.steps[words, :, None])
    if weight.offsets is not None:
        rows.unflatten(1, (weight.offsets.shape[1], -1)).add_(weight.offsets[words, :, None])
    return rows.to(weight.dtype).float() if weight.rounds_weights else rows
