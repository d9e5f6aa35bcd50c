"""A head as the operations take it, and how its dtype rounds its logits."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._checks import FLOATS, Shapes, at_least

# Allows for sums in fp32, relative to the logit's size.
SUM_SLACK = 2e-5


class Head(NamedTuple):
    """The parts of an `OutputLayer`. A cap of 0 is none."""

    weight: Tensor
    bias: Tensor | None
    late_bias: Tensor | None
    scale: float
    cap: float


def check_weights(shapes: Shapes, weight: Tensor, bias: Tensor | None) -> None:
    shapes.check("weight", weight, FLOATS, "vocabulary", "dim")
    shapes.check("bias", bias, FLOATS, "vocabulary")
    at_least("each side of weight", min(weight.shape), 1)


def check_head(shapes: Shapes, head: Head) -> None:
    check_weights(shapes, head.weight, head.bias)
    shapes.check("late_bias", head.late_bias, FLOATS, "vocabulary")
    if not (head.scale > 0 and head.cap >= 0):
        raise ValueError(f"scale must be positive and cap not negative, not {head.scale} and {head.cap}")


def squash(logits: Tensor, scale: float, cap: float | None) -> Tensor:
    if scale != 1:
        logits = logits * scale
    return (logits / cap).tanh() * cap if cap else logits


def after_product(head: Head, products: Tensor) -> Tensor:
    """From the linear layer's output, in the dtype that it is rounded to, to logits."""
    return squash(products if head.late_bias is None else products + head.late_bias, head.scale, head.cap)


def dense_logits(hidden: Tensor, head: Head, rounded: bool) -> Tensor:
    """hidden: [rows, dim] -> [rows, vocabulary], by the fastest product. They stay in the dtype that rounds them."""
    if not rounded and head.weight.dtype != torch.float32:
        every_word = torch.arange(head.weight.shape[0], device=hidden.device)[None]
        products = torch.ops.triton_lsh.rescore(hidden[None], head.weight, every_word, head.bias)[0]
    else:
        products = torch.ops.triton_lsh.dense(hidden, head.weight, head.bias)
    return after_product(head, products)


class DroppedBits(NamedTuple):
    """How many of an fp32 logit's bits rounding drops: at first, and from the late bias onwards."""

    first: int
    late: int


def dropped_bits(head: Head, rounded: bool) -> DroppedBits:
    dropped = {torch.float16: 13, torch.bfloat16: 16}.get(head.weight.dtype, 0) if rounded else 0
    stays_rounded = head.late_bias is None or head.late_bias.dtype == head.weight.dtype
    return DroppedBits(dropped, dropped if stays_rounded else 0)


def slack_of(dtype: torch.dtype, roundings: int = 1) -> float:
    """How far a sum in fp32, and then this many roundings to `dtype`, can move a logit, relative to its size."""
    return SUM_SLACK + torch.finfo(dtype).eps * 0.51 * roundings


def rounding_slack(head: Head, dtype: torch.dtype, in_product: int = 1) -> float:
    """The same for a head's logits, relative to a logit's size plus that of its late bias."""
    roundings = in_product + (head.late_bias is not None) + (head.scale != 1) + 3 * bool(head.cap)
    return slack_of(dtype, roundings)
