"""A head as the operations take it, and how its dtype rounds its logits."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..contract._bounds import SUM_SLACK
from ..contract._checks import FLOATS, Shapes, at_least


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
        products = torch.ops.triton_lsh.rescore(hidden[None], head.weight, every_word, head.bias, torch.float32)[0]
    else:
        products = torch.ops.triton_lsh.dense(hidden, head.weight, head.bias)
    return after_product(head, products)


def slack_of(dtype: torch.dtype, roundings: int = 1) -> float:
    """How far a sum in fp32, and then this many roundings to `dtype`, can move a logit, relative to its size."""
    return SUM_SLACK + torch.finfo(dtype).eps * 0.51 * roundings


def rounding_slack(head: Head, dtype: torch.dtype, in_product: int = 1) -> float:
    """`slack_of` for a head's logits, relative to a logit's size plus that of its late bias."""
    roundings = in_product + (head.late_bias is not None) + (head.scale != 1) + 3 * bool(head.cap)
    return slack_of(dtype, roundings)
