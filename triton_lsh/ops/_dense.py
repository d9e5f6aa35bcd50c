"""Every word's product."""

import torch
from torch import Tensor

from ..contract._checks import FLOATS, Shapes
from ._head import check_weights
from ._registry import define


def _outputs(hidden: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    shapes = Shapes()
    check_weights(shapes, weight, bias)
    shapes.check("hidden", hidden, FLOATS, "rows", "dim")
    return weight.new_empty((hidden.shape[0], weight.shape[0]))


def _twin(hidden: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """As a linear layer of the weight's dtype, whatever autocast and TF32 are set to."""
    if hidden.dtype == weight.dtype:
        return torch.nn.functional.linear(hidden, weight, None if bias is None else bias.to(weight.dtype))
    wide = torch.nn.functional.linear(hidden.float(), weight.float(), None if bias is None else bias.float())
    return wide.to(weight.dtype)


define("dense", _outputs, _twin, kernels=("cpu",))
