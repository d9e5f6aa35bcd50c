"""Read the quantised linear layers whose arithmetic we can reproduce. Their libraries are imported only by the user."""

import functools
from typing import Any

import torch
from torch import Tensor, nn

from triton_lsh import Quantised

_DYNAMIC_LINEAR = "torch.ao.nn.quantized.dynamic.modules.linear"
# torch packs 4-bit digits within blocks of up to this many words.
_PACKED_WORDS = 64


def is_dynamic(linear: nn.Module) -> bool:
    """Is it what `torch.ao.quantization.quantize_dynamic` makes?"""
    return type(linear).__module__ == _DYNAMIC_LINEAR


def is_quantised(linear: Any) -> bool:
    return is_dynamic(linear) or type(getattr(linear, "weight", None)).__module__.startswith("torchao.")


def obstacle(linear: Any) -> str:
    """Why a quantised layer cannot be read, or ""."""
    if linear.in_features % 2:
        return "it has an odd number of columns"
    if is_dynamic(linear):
        is_int8 = linear._packed_params.dtype == torch.qint8 and (linear.version or 0) >= 4
        return "" if is_int8 else "its digits are not int8, or were saved by an early torch"
    weight = linear.weight
    if type(weight).__name__ not in _READERS:
        return f"only {', '.join(_READERS)} and torch's dynamic int8 are read"
    others = "act_pre_scale", "act_quant_scale", "act_mapping_type", "activation_quantization"
    if found := next((name for name in others if getattr(weight, name, None) is not None), ""):
        return f"it changes the states by {found}"
    rounding = getattr(weight, "act_quant_kwargs", None)
    if rounding is not None and type(rounding.granularity).__name__ != "PerRow":
        return "it does not round the states row by row"
    return "" if weight.qdata.is_contiguous() else "its digits are not contiguous"


def sources(linear: Any) -> tuple[Any, list[Tensor]]:
    """What stays the same object while the digits do, and the small tensors that `read` copies."""
    if is_dynamic(linear):
        return linear._packed_params._packed_params, []
    small = (getattr(linear.weight, name, None) for name in ("scale", "zero_point", "scale_and_zero"))
    return linear.weight.qdata, [part for part in small if part is not None]


def read(linear: Any) -> Quantised:
    return _of_dynamic(linear) if is_dynamic(linear) else _READERS[type(linear.weight).__name__](linear.weight)


def _affine(digits: Tensor, scale: Tensor, zero_point: Tensor | None, dtype: torch.dtype) -> Quantised:
    """scale, zero_point: [blocks of words, groups of columns]."""
    repeats = len(digits) // len(scale)
    steps = scale.float().repeat_interleave(repeats, 0)
    has_zeros = zero_point is not None and bool(zero_point.any())
    offsets = -steps * zero_point.repeat_interleave(repeats, 0) if has_zeros else None  # type: ignore[union-attr]
    return Quantised(digits, dtype, steps, offsets, rounds_weights=True)


def _of_dynamic(linear: Any) -> Quantised:
    weight = linear.weight()
    if weight.qscheme() in (torch.per_tensor_affine, torch.per_tensor_symmetric):
        scale = torch.tensor([weight.q_scale()], dtype=torch.float32, device="cpu")
        zero_point = torch.tensor([weight.q_zero_point()], device="cpu")
    else:
        scale = weight.q_per_channel_scales()
        zero_point = weight.q_per_channel_zero_points()
    return _affine(weight.int_repr(), scale[:, None], zero_point[:, None], torch.float32)


def _of_int8(weight: Any) -> Quantised:
    if weight.block_size[-1] < weight.shape[1]:
        return _affine(weight.qdata, weight.scale, weight.zero_point, weight.dtype)
    factors = weight.scale.flatten().expand(weight.shape[0])
    if weight.act_quant_kwargs is None:
        return Quantised(weight.qdata, weight.dtype, factors=factors.to(weight.dtype))
    rounding = functools.partial(_round_each_row, type(weight), weight.act_quant_kwargs)
    return Quantised(weight.qdata, weight.dtype, factors=factors, round_states=rounding)


def _round_each_row(kind: Any, how: Any, hidden: Tensor) -> Tensor:
    rounded = kind.from_hp(hidden, how.granularity, mapping_type=how.mapping_type, reduce_range=how.reduce_range)
    return (rounded.qdata.float() - rounded.zero_point) * rounded.scale


def _of_unpacked(weight: Any) -> Quantised:
    return _affine(weight.qdata, weight.scale, weight.zero_point, weight.dtype)


def _of_packed_int4(weight: Any) -> Quantised:
    """Its digits are copied, one to a byte."""
    vocabulary, dim = weight.shape
    digits = torch.empty((vocabulary, dim), dtype=torch.int8, device="cpu")
    for packed, block in zip(weight.qdata.split(_PACKED_WORDS), digits.split(_PACKED_WORDS), strict=True):
        block.view(-1)[_packing_order(len(block), dim)] = _nibbles(packed).view(torch.int8) - 8
    steps, offsets = weight.scale_and_zero.permute(2, 1, 0)
    return Quantised(digits, weight.dtype, steps, offsets)


def _nibbles(packed: Tensor) -> Tensor:
    return torch.cat([packed.flatten() & 15, packed.flatten() >> 4])


@functools.lru_cache(4)
def _packing_order(words: int, dim: int) -> Tensor:
    """Where each of a block's `_nibbles` belongs. That depends on the CPU, so torch packs the places, 4 bits a time."""
    places = torch.arange(words * dim, dtype=torch.int32, device="cpu").view(words, dim)
    order = torch.zeros(words * dim, dtype=torch.int64, device="cpu")
    for shift in range(0, (words * dim).bit_length(), 4):
        order |= _nibbles(torch.ops.aten._convert_weight_to_int4pack_for_cpu(places >> shift & 15, 1)).long() << shift
    return order


_READERS = {"Int8Tensor": _of_int8, "IntxUnpackedToInt8Tensor": _of_unpacked, "Int4OpaqueTensor": _of_packed_int4}


def round_together(hidden: Tensor) -> Tensor:
    """The states as a dynamic layer rounds them, with one scale for all that it is handed."""
    return torch.ops.quantized.linear_dynamic(
        hidden, _identity(hidden.shape[-1], torch.backends.quantized.engine), True
    )


@functools.lru_cache(4)
def _identity(dim: int, engine: str) -> Any:
    """Engines differ in how they round, so this goes through the one in use."""
    ones = torch.eye(dim, dtype=torch.float32, device="cpu")
    return torch.ops.quantized.linear_prepack(torch.quantize_per_tensor(ones, 1.0, 0, torch.qint8), None)
