"""Every word's product, by torch or by the rescoring kernel, whichever is faster on this CPU."""

import torch
from torch import Tensor

from .._precision import narrows_fp32, without_autocast
from . import rescore
from .features import FEATURES

# Up to this many rows the product waits on memory, which torch's reads several times slower than ours on many CPUs.
_FEW_ROWS = 24
# Without its own instructions, torch widens a half-precision weight again for every row.
_FAST_IN_TORCH = {
    torch.float32: True,
    torch.bfloat16: bool(FEATURES & {"+avx512bf16", "+bf16"}),
    torch.float16: bool(FEATURES & {"+avx512fp16", "+fullfp16"}),
}


def has_fast_half_products(dtype: torch.dtype) -> bool:
    return dtype != torch.float32 and _FAST_IN_TORCH[dtype]


def products(hidden: Tensor, weight: Tensor, bias: Tensor | None, rounded: bool = True) -> Tensor:
    """hidden: [rows, dim] -> [rows, vocabulary], in the weight's dtype if `rounded`, and otherwise in fp32."""
    rows = hidden.shape[0]
    few = _FEW_ROWS if weight.dtype == torch.float32 else 2
    in_torch = rows > few and _FAST_IN_TORCH[weight.dtype] and hidden.dtype == weight.dtype
    if in_torch and (rounded or weight.dtype == torch.float32) and not narrows_fp32(hidden.device):
        with without_autocast(hidden.device):
            return torch.nn.functional.linear(hidden, weight, None if bias is None else bias.to(weight.dtype))
    logits = weight.new_empty((1, rows, weight.shape[0]), dtype=torch.float32)
    rescore.launch(hidden[None].contiguous(), weight, None, bias, torch.float32, logits)
    return logits[0].to(weight.dtype) if rounded else logits[0]


def launch(hidden: Tensor, weight: Tensor, bias: Tensor | None, out: Tensor) -> None:
    out.copy_(products(hidden, weight, bias))
