"""What the check for changed weights reads and writes."""

from typing import NamedTuple

import torch
from torch import Tensor

# The words are checked in stripes of this many, so that one word of each is a sample of the whole vocabulary.
STRIPE = 256


class Sources(NamedTuple):
    """The tensors that a head was made from, with any strides."""

    weight: Tensor
    bias: Tensor | None
    late_bias: Tensor | None


class Ledger(NamedTuple):
    """keys: [dim + 2] int32. sums: [vocabulary] int64, what `word_sums` last gave. `check_words` writes the others.

    turns: [stripes] int32, the word of each stripe that is checked next.
    changed: [1] int32, which becomes 1 at a difference. alarm: [any] fp32, whose first value then becomes NaN.
    """

    keys: Tensor
    sums: Tensor
    turns: Tensor
    changed: Tensor
    alarm: Tensor


def keys_for(weight: Tensor) -> Tensor:
    """The multipliers of a word's sum, which depend on the head's width alone. They are odd, so none is 0."""
    shape = (weight.shape[1] + 2,)
    generator = torch.Generator().manual_seed(0)
    keys = torch.randint(-(2**31), 2**31, shape, generator=generator, dtype=torch.int32, device="cpu")
    return (keys | 1).to(weight.device)


def stripes_of(vocabulary: int) -> int:
    return (vocabulary + STRIPE - 1) // STRIPE


def as_integers(values: Tensor) -> Tensor:
    return values.view(torch.int32 if values.element_size() == 4 else torch.int16)
