"""The exact logits of a few listed words, rounded as the head's dtype rounds them."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ...ops._head import Head, dropped_bits, rounding_slack
from ..runtime import INTERPRETED
from .scan import tanh

# A program rescores this many words at a time, and multiplies this many weights. The interpreter's time goes by turns.
WORDS, _WEIGHTS = tl.constexpr(64 if INTERPRETED else 8), tl.constexpr(4096)


class Rescoring(NamedTuple):
    """A kernel's argument: the states and the head. `slack` is how far rounding can move a logit, for its size."""

    hidden: Tensor
    weight: Tensor
    bias: Tensor | None
    late_bias: Tensor | None
    dim: int
    scale: float
    cap: float
    slack: float
    DROPPED: Any
    LATE_DROPPED: Any
    CAPPED: Any


def rescoring(hidden: Tensor, head: Head, rounded: bool) -> Rescoring:
    numbers = head.weight.shape[1], float(head.scale), float(head.cap), rounding_slack(head, rounded)
    switches = map(tl.constexpr, (*dropped_bits(head, rounded), head.cap > 0))
    return Rescoring(hidden, head.weight, head.bias, head.late_bias, *numbers, *switches)


@triton.jit
def _rounded(value: tl.tensor, DROPPED: tl.constexpr) -> tl.tensor:
    if DROPPED == 13:
        value = value.to(tl.float16).to(tl.float32)
    elif DROPPED == 16:
        bits = value.to(tl.int32, bitcast=True)
        nearest = ((bits + 0x7FFF + ((bits >> 16) & 1)) >> 16 << 16).to(tl.float32, bitcast=True)
        value = tl.where(value == value, nearest, value)
    return value


@triton.jit
def exact(head: Rescoring, row: tl.tensor, word: tl.tensor) -> tl.tensor:
    """An id of -1 gives a value that means nothing."""
    DEPTH: tl.constexpr = _WEIGHTS // word.shape[0]
    real, dim = word >= 0, head.dim
    logit = tl.zeros(word.shape, tl.float32)
    for first in range(0, dim, DEPTH):
        at = first + tl.arange(0, DEPTH)
        place = word.to(tl.int64)[:, None] * dim + at[None, :]
        vectors = tl.load(head.weight + place, mask=real[:, None] & (at < dim)[None, :], other=0.0)
        state = tl.load(head.hidden + row * dim + at, mask=at < dim, other=0.0)
        logit += tl.sum(vectors.to(tl.float32) * state.to(tl.float32)[None, :], 1)
    if head.bias is not None:
        logit += tl.load(head.bias + word, mask=real, other=0.0).to(tl.float32)
    return after_product(head, logit, word)


@triton.jit
def after_product(head: Rescoring, logit: tl.tensor, word: tl.tensor) -> tl.tensor:
    logit = _rounded(logit, head.DROPPED)
    if head.late_bias is not None:
        logit += tl.load(head.late_bias + word, mask=word >= 0, other=0.0).to(tl.float32)
        logit = _rounded(logit, head.LATE_DROPPED)
    logit = _rounded(logit * head.scale, head.LATE_DROPPED)
    if head.CAPPED:
        logit = _rounded(tanh(_rounded(logit / head.cap, head.LATE_DROPPED)), head.LATE_DROPPED)
        logit = _rounded(logit * head.cap, head.LATE_DROPPED)
    return logit


@triton.jit
def listed(own_list: tl.tensor, word: tl.tensor, chosen: tl.tensor) -> tl.tensor:
    """Write the chosen words side by side, and count them. No race: the list is this program's, behind barriers."""
    tl.debug_barrier()
    tl.store(own_list + tl.cumsum(chosen.to(tl.int32), 0) - 1, word, mask=chosen)
    tl.debug_barrier()
    return tl.sum(chosen.to(tl.int32))
