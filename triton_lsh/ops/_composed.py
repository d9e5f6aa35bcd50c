"""The step and the dense product for a head that is not one matrix of floats: a quantised or an adapted one."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear

from ._checks import FLOAT32, FLOATS, INT64, Shapes, at_least
from ._head import Head, after_product
from ._registry import define
from ._request import Found, Request, allocate, check_request
from ._search import twin_of_step
from ._sign_layout import SignLayout, check_layout

# The CPU kernels decode a few rows of digits at a time, on the stack.
WIDEST_DIGITS = 8192
_SLICE_ELEMENTS = 2**20


class Parts(NamedTuple):
    """What joins a `Head`, in the order in which it applies. Each is optional, and floats are fp32.

    digits: [vocabulary, dim] int8, in the place of the head's weight. That is then [vocabulary, 0], for its dtype.
    steps, offsets: [vocabulary, groups]. A weight is digit * step + offset, rounded to the dtype if `rounds_weights`.
    replaced: [count] int64, ascending, the words whose rows are `replacements`: [count, dim].
    factors: [vocabulary], which multiply the rounded products. The bias follows.
    up: [vocabulary, rank], and down: [rank, dim]. The state's product with up @ down is added to the rounded result.
    """

    digits: Tensor | None = None
    steps: Tensor | None = None
    offsets: Tensor | None = None
    rounds_weights: bool = False
    replaced: Tensor | None = None
    replacements: Tensor | None = None
    factors: Tensor | None = None
    up: Tensor | None = None
    down: Tensor | None = None


def check_parts(shapes: Shapes, head: Head, parts: Parts) -> None:
    shapes.check("weight", head.weight, FLOATS, "vocabulary", "dim" if parts.digits is None else 0)
    shapes.check("bias", head.bias, FLOATS, "vocabulary")
    shapes.check("late_bias", head.late_bias, FLOATS, "vocabulary")
    shapes.check("digits", parts.digits, (torch.int8,), "vocabulary", "dim")
    shapes.check("steps", parts.steps, FLOAT32, "vocabulary", "groups")
    shapes.check("offsets", parts.offsets, FLOAT32, "vocabulary", "groups")
    shapes.check("replaced", parts.replaced, INT64, "count")
    shapes.check("replacements", parts.replacements, FLOAT32, "count", "dim")
    shapes.check("factors", parts.factors, FLOAT32, "vocabulary")
    shapes.check("up", parts.up, FLOAT32, "vocabulary", "rank")
    shapes.check("down", parts.down, FLOAT32, "rank", "dim")
    dim = shapes.size("dim")
    at_least("each side of weight", min(shapes.size("vocabulary"), dim), 1)
    for first, second in (("replaced", "replacements"), ("up", "down")):
        if (getattr(parts, first) is None) != (getattr(parts, second) is None):
            raise ValueError(f"{first} and {second} go together")
    if parts.digits is not None and dim > WIDEST_DIGITS:
        raise ValueError(f"a quantised head may have up to {WIDEST_DIGITS} columns, not {dim}")
    if parts.steps is not None or parts.offsets is not None:
        groups = shapes.size("groups")
        if not groups or dim % groups:
            raise ValueError(f"{dim} columns do not divide into {groups} groups of steps and offsets")


def base_rows(head: Head, parts: Parts, words: Tensor | slice) -> Tensor:
    """[words, dim] fp32: the weights, or the decoded digits."""
    if parts.digits is None:
        return head.weight[words].float()
    rows = parts.digits[words].float()
    if parts.steps is not None:
        rows.unflatten(1, (parts.steps.shape[1], -1)).mul_(parts.steps[words, :, None])
    if parts.offsets is not None:
        rows.unflatten(1, (parts.offsets.shape[1], -1)).add_(parts.offsets[words, :, None])
    return rows.to(head.weight.dtype).float() if parts.rounds_weights else rows


def after_base(products: Tensor, hidden: Tensor, head: Head, parts: Parts, rounded: bool) -> Tensor:
    """From the fp32 products with `base_rows`, which it overwrites, to the layer's output in its dtype, or in fp32."""
    dtype = head.weight.dtype if rounded else torch.float32
    if parts.replaced is not None and parts.replacements is not None:
        products[:, parts.replaced] = linear(hidden.float(), parts.replacements)
    if parts.factors is not None:
        products = products.to(dtype).float().mul_(parts.factors)
    if head.bias is not None:
        products += head.bias
    if parts.up is not None and parts.down is not None:
        products = products.to(dtype).float().add_(linear(linear(hidden.float(), parts.down), parts.up))
    return products.to(dtype)


def _dense_twin(hidden: Tensor, head: Head, parts: Parts, rounded: bool) -> Tensor:
    size = max(1, _SLICE_ELEMENTS // hidden.shape[1])
    slices = (slice(first, first + size) for first in range(0, head.weight.shape[0], size))
    products = torch.cat([linear(hidden.float(), base_rows(head, parts, words)) for words in slices], 1)
    return after_base(products, hidden, head, parts, rounded)


def _dense_outputs(hidden: Tensor, head: Head, parts: Parts, rounded: bool) -> Tensor:
    shapes = Shapes()
    check_parts(shapes, head, parts)
    shapes.check("hidden", hidden, FLOATS, "rows", "dim")
    dtype = head.weight.dtype if rounded else torch.float32
    return hidden.new_empty((hidden.shape[0], head.weight.shape[0]), dtype=dtype)


def _search_twin(hidden: Tensor, head: Head, parts: Parts, layout: SignLayout, request: Request) -> Found:
    logits = after_product(head, _dense_twin(hidden, head, parts, request.question.rounded))
    return twin_of_step(logits.float(), request)


def _search_outputs(hidden: Tensor, head: Head, parts: Parts, layout: SignLayout, request: Request) -> Found:
    shapes = Shapes()
    check_parts(shapes, head, parts)
    shapes.check("hidden", hidden, FLOATS, "rows", "dim")
    check_layout(shapes, layout, head.weight)
    check_request(shapes, request, head.weight.shape[0])
    return allocate(hidden, request.question, head.weight.shape[0])


define("dense_composed", _dense_outputs, _dense_twin, kernels=("cpu",))
define("search_composed", _search_outputs, _search_twin, kernels=("cpu",))
