"""From a linear layer's sums to logits, rounded as the head's dtype rounds them."""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..ops._head import Head, dropped_bits, rounding_slack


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
    slack = rounding_slack(head, head.weight.dtype if rounded else torch.float32)
    numbers = head.weight.shape[1], float(head.scale), float(head.cap), slack
    switches = map(tl.constexpr, (*dropped_bits(head, rounded), head.cap > 0))
    return Rescoring(hidden, head.weight, head.bias, head.late_bias, *numbers, *switches)


@triton.jit
def tanh(x: tl.tensor) -> tl.tensor:
    return 1.0 - 2.0 / (tl.exp(2.0 * x) + 1.0)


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
def after_product(head: Rescoring, logit: tl.tensor, word: tl.tensor) -> tl.tensor:
    """An id of -1 gives a value that means nothing."""
    logit = _rounded(logit, head.DROPPED)
    if head.late_bias is not None:
        logit += tl.load(head.late_bias + word, mask=word >= 0, other=0.0).to(tl.float32)
        logit = _rounded(logit, head.LATE_DROPPED)
    logit = _rounded(logit * head.scale, head.LATE_DROPPED)
    if head.CAPPED:
        logit = _rounded(tanh(_rounded(logit / head.cap, head.LATE_DROPPED)), head.LATE_DROPPED)
        logit = _rounded(logit * head.cap, head.LATE_DROPPED)
    return logit
