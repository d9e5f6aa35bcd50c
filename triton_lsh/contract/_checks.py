"""Argument checks. They read shapes only, never values, so they do not wait for a device."""

import numbers

import torch
from torch import Tensor

FLOATS = (torch.float32, torch.float16, torch.bfloat16)
FLOAT32 = (torch.float32,)
INT32 = (torch.int32,)
INT64 = (torch.int64,)
UINT8 = (torch.uint8,)
BOOL = (torch.bool,)


class Shapes:
    """Checks that tensors share a device, and that axes of the same name have the same size."""

    def __init__(self, device: torch.device | None = None, **sizes: int) -> None:
        self._sizes = sizes
        self._device = device

    @property
    def device(self) -> torch.device:
        assert self._device is not None
        return self._device

    def size(self, axis: str) -> int:
        return self._sizes[axis]

    def check(self, name: str, tensor: Tensor | None, dtypes: tuple[torch.dtype, ...], *axes: str | int) -> None:
        if tensor is None:
            return
        if not isinstance(tensor, Tensor):
            raise TypeError(f"{name} must be a tensor, not {type(tensor).__name__}")
        if tensor.dtype not in dtypes:
            raise TypeError(f"{name} must be {' or '.join(map(str, dtypes))}, not {tensor.dtype}")
        if self._device is None:
            self._device = tensor.device
        elif tensor.device != self._device:
            raise ValueError(f"{name} is on {tensor.device}, but the other tensors are on {self._device}")
        shape, sizes = tensor.shape, self._sizes
        fits = len(shape) == len(axes)
        for size, axis in zip(shape, axes, strict=False):
            fits = fits and size == (sizes.setdefault(axis, size) if type(axis) is str else axis)
        if not fits:
            wanted = ", ".join(f"{axis}={self._sizes[axis]}" if axis in self._sizes else str(axis) for axis in axes)
            raise ValueError(f"{name} must have shape [{wanted}], not {list(shape)}")


def at_least(name: str, value: int, minimum: int) -> None:
    if type(value) is not int and (isinstance(value, bool) or not isinstance(value, numbers.Integral | torch.SymInt)):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}")


def whole(name: str, value: int, minimum: int = 1) -> int:
    """A checked integer, with NumPy's turned into Python's."""
    at_least(name, value, minimum)
    return value if isinstance(value, int | torch.SymInt) else int(value)


def band_fits(window: int, hashes_per_band: int) -> None:
    if hashes_per_band >= 31 or window**hashes_per_band >= 2**31:
        raise ValueError(
            f"hashes_per_band * log2(window) must be below 31 for a band code to fit an int32; "
            f"got hashes_per_band={hashes_per_band} and window={window}"
        )
