"""Do half-precision products in fp32 while calibrating. From a few rows, most CPUs are much faster at those."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear
from torch.overrides import TorchFunctionMode

_SLICE_ELEMENTS = 2**20


def _is_narrow(weight: Tensor) -> bool:
    return (
        type(weight) in (Tensor, torch.nn.Parameter)
        and weight.is_cpu
        and weight.dtype in (torch.bfloat16, torch.float16)
    )


def _linear(hidden: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    wide = hidden.float()
    result = torch.cat(
        [linear(wide, part.float()) for part in weight.split(max(1, _SLICE_ELEMENTS // weight.shape[1]))], -1
    )
    return (result if bias is None else result + bias).to(hidden.dtype)


class WideProducts(TorchFunctionMode):
    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is linear and not kwargs and _is_narrow(args[1]):
            return _linear(*args)
        if func is torch.addmm and not kwargs and _is_narrow(args[2]):
            return torch.addmm(*(part.float() for part in args)).to(args[1].dtype)
        return func(*args, **(kwargs or {}))
