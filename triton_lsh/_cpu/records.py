"""Named tuples as kernels read them: records with the same fields, in which a tensor becomes a `Table`."""

import functools
import struct
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from numba import types
from numba.extending import intrinsic
from torch import Tensor

from .runtime import inlined, tasks_on
from .simd import floats, load, shorts, unsigned_shorts
from .threads import thread_count

FP32, BF16, FP16 = range(3)
_FORMATS = {torch.bfloat16: BF16, torch.float16: FP16}
_NUMBERS = {int, float, bool}
_CACHE_LINE = 64


class Table(NamedTuple):
    """A contiguous tensor, as rows of `length` values. One that is absent is all zeros.

    stride: the bytes from one row to the next. It is 0 where there is one row, which then stands for all of them.
    format: FP32, BF16 or FP16, if the values are floats.
    """

    data: int = 0
    stride: int = 0
    length: int = 0
    format: int = FP32


_ABSENT = tuple(Table())


@inlined
def row_of(table: Any, row: int) -> int:
    """The address of a `Table`'s row."""
    return table.data + row * table.stride


@inlined
def load_floats(table: Any, row: int, first: int) -> Any:
    """A vector of a row's values from `first` on, in fp32. It has zeros past the row's end."""
    if table.format == BF16:
        return load(unsigned_shorts(row_of(table, row)), first, table.length - first)
    if table.format == FP16:
        return load(shorts(row_of(table, row)), first, table.length - first)
    return load(floats(row_of(table, row)), first, table.length - first)


@functools.cache
def dtype_of(kind: Any) -> np.dtype:
    """Ints and bools become int64, floats fp32, tensors tables, and named tuples records again."""
    if kind in (int, bool, float):
        return np.dtype(np.float32 if kind is float else np.int64)
    fields = kind.__annotations__ if hasattr(kind, "_fields") else Table.__annotations__
    return np.dtype([(name, dtype_of(part)) for name, part in fields.items()], align=True)


def record_at(kind: Any) -> Any:
    """A function for kernels that turns an address into a record with this named tuple's fields."""
    record_type = numba.from_dtype(dtype_of(kind))

    @intrinsic
    def record(typing: Any, address: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(record_type))

        return record_type(types.int64), build

    return record


def _format_of(kind: Any) -> str:
    """The same layout as `dtype_of`, for `struct`. A record starts and ends at a multiple of 8 bytes."""
    if kind in (int, bool, float):
        return "f" if kind is float else "q"
    fields = kind.__annotations__ if hasattr(kind, "_fields") else Table.__annotations__
    alignment = "0q" if dtype_of(kind).alignment == 8 else ""
    return alignment + "".join(map(_format_of, fields.values())) + alignment


def _add_fields(fields: list[Any], group: tuple[Any, ...]) -> None:
    """A step packs some 300 values, so exact types are tested first. That is faster than `isinstance`."""
    for part in group:
        kind = type(part)
        if part is None:
            fields += _ABSENT
        elif kind in _NUMBERS:
            fields.append(part)
        elif kind is Table:
            fields += part
        elif kind is not Tensor and isinstance(part, tuple):
            _add_fields(fields, part)
        elif kind is Tensor or isinstance(part, Tensor):
            length = part.shape[-1]
            dtype = part.dtype
            stride = length * dtype.itemsize if part.numel() > length else 0
            fields += part.data_ptr(), stride, length, _FORMATS.get(dtype, FP32)
        else:
            fields.append(part)


def record_tasks(kind: Any) -> Callable[[Callable[..., None]], Callable[[int, Any], None]]:
    """Turn `function(task, thread, record)` into `run(count, values)`, for a named tuple of this kind."""
    pack = struct.Struct(_format_of(kind)).pack

    def decorate(function: Callable[..., None]) -> Callable[[int, Any], None]:
        run_on = tasks_on(record_at(kind), function)

        def run(count: int, values: Any) -> None:
            fields: list[Any] = []
            _add_fields(fields, values)
            run_on(count, np.frombuffer(pack(*fields), np.uint8))

        return run

    return decorate


_SCRATCH = threading.local()
_NO_SCRATCH = np.empty(0, np.uint8), Table()


def scratch(name: str, size: int, rows: int = 1) -> Table:
    """At least `rows` rows of `size` bytes, and one for each thread. They are kept for the next call with this name."""
    threads = max(rows, thread_count())
    memory, table = getattr(_SCRATCH, name, _NO_SCRATCH)
    if table.stride < size or len(memory) <= threads * table.stride:
        stride = (size // _CACHE_LINE + 1) * _CACHE_LINE
        memory = np.zeros(threads * stride + _CACHE_LINE, np.uint8)
        table = Table(memory.ctypes.data + -memory.ctypes.data % _CACHE_LINE, stride, stride)
        setattr(_SCRATCH, name, (memory, table))
    return table
