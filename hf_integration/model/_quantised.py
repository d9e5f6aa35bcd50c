"""Read torchao's quantised weights, where we can reproduce their arithmetic. Only the user imports torchao."""

import functools
from typing import Any

from torch import Tensor, nn

from triton_lsh import Quantised


def is_dynamic(linear: nn.Module) -> bool:
    """Is it what `torch.ao.quantization.quantize_dynamic` makes? That layer has no weight tensor."""
    return type(linear).__module__ == "torch.ao.nn.quantized.dynamic.modules.linear"


def is_quantised(linear: Any) -> bool:
    return is_dynamic(linear) or type(getattr(linear, "weight", None)).__module__.startswith("torchao.")


def obstacle(linear: Any) -> str:
    """Why a quantised layer cannot be read, or ""."""
    weight = linear.weight
    if type(weight).__name__ not in _READERS:
        return f"only torchao's {' and '.join(_READERS)} are read"
    if linear.in_features % 2:
        return "it has an odd number of columns"
    others = "act_pre_scale", "act_quant_scale", "act_mapping_type", "activation_quantization"
    if found := next((name for name in others if getattr(weight, name, None) is not None), ""):
        return f"it changes the states by {found}"
    rounding = getattr(weight, "act_quant_kwargs", None)
    if rounding is not None and type(rounding.granularity).__name__ != "PerRow":
        return "it does not round the states row by row"
    return "" if weight.qdata.is_contiguous() else "its digits are not contiguous"


def scales_of(linear: Any) -> list[Tensor]:
    """The small tensors that `read` copies. It shares the digits."""
    return [part for part in (linear.weight.scale, linear.weight.zero_point) if part is not None]


def read(linear: Any) -> Quantised:
    return _READERS[type(linear.weight).__name__](linear.weight)


def _of_groups(weight: Any) -> Quantised:
    """The weight's scale and zero point are [blocks of words, groups of columns]."""
    repeats = len(weight.qdata) // len(weight.scale)
    steps = weight.scale.float().repeat_interleave(repeats, 0)
    has_zeros = weight.zero_point is not None and bool(weight.zero_point.any())
    offsets = -steps * weight.zero_point.repeat_interleave(repeats, 0) if has_zeros else None
    return Quantised(weight.qdata, weight.dtype, steps, offsets, rounds_weights=True)


def _of_int8(weight: Any) -> Quantised:
    if weight.block_size[-1] < weight.shape[1]:
        return _of_groups(weight)
    factors = weight.scale.flatten().expand(weight.shape[0])
    if weight.act_quant_kwargs is None:
        return Quantised(weight.qdata, weight.dtype, factors=factors.to(weight.dtype))
    rounding = functools.partial(_round_each_row, type(weight), weight.act_quant_kwargs)
    return Quantised(weight.qdata, weight.dtype, factors=factors, round_states=rounding)


def _round_each_row(kind: Any, how: Any, hidden: Tensor) -> Tensor:
    rounded = kind.from_hp(hidden, how.granularity, mapping_type=how.mapping_type, reduce_range=how.reduce_range)
    return (rounded.qdata.float() - rounded.zero_point) * rounded.scale


_READERS = {"Int8Tensor": _of_int8, "IntxUnpackedToInt8Tensor": _of_groups}
