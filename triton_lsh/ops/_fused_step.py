"""`sign`'s whole step as one operation, which is how a GPU runs it. Its twin is `decide` with every word listed."""

import torch
from torch import Tensor

from . import _decide
from ._checks import FLOATS, Shapes
from ._head import Head, after_product, check_head
from ._registry import define, run_checked
from ._request import Found, Request, allocate_found, check_request
from ._sign_layout import SignLayout, check_layout
from ._threshold import Passed


def runs_fused(hidden: Tensor) -> bool:
    return not hidden.is_cpu


def fused_step(hidden: Tensor, head: Head, layout: SignLayout, request: Request) -> Found:
    """hidden: [rows, dim]. The arguments are checked already."""
    arguments = hidden.contiguous(), head, layout, request
    return Found(*run_checked("search", lambda: allocate_found(hidden, request, layout.vocabulary), *arguments))


def _twin(hidden: Tensor, head: Head, layout: SignLayout, request: Request) -> Found:
    bias = None if head.bias is None else head.bias.float()
    products = torch.nn.functional.linear(hidden.float(), head.weight.float(), bias)
    logits = after_product(head, products.to(head.weight.dtype) if request.rounded else products)
    return _decide.twin(logits, None, layout.vocabulary, request, Passed())


def _outputs(hidden: Tensor, head: Head, layout: SignLayout, request: Request) -> Found:
    shapes = Shapes(vocabulary=layout.vocabulary)
    check_head(shapes, head)
    shapes.check("hidden", hidden, FLOATS, "rows", "dim")
    check_layout(shapes, layout)
    check_request(shapes, request, layout.vocabulary)
    return allocate_found(hidden, request, layout.vocabulary)


define("search", _outputs, _twin, kernels=("gpu",))
