"""What every CPU kernel shares: compilation, running tasks on threads, and arrays over tensors."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor

from .._compiling import announced
from .disk_cache import DiskCache
from .linking import ForLinking
from .simd import I8, I32, I64
from .threads import protect_forks, team

# Kernels allocate on the stack only, so arrays need no reference counts, which threads would fight over.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

protect_forks()


def kernel(function: Callable[..., Any], inline: bool = False) -> Any:
    """For a function that only other compiled functions call."""
    compiled = numba.njit(function, no_cpython_wrapper=True, forceinline=inline, pipeline_class=ForLinking, **_OPTIONS)
    # Left to itself, Numba compiles a function again for each constant that it is called with.
    typed = compiled.get_call_template
    compiled.get_call_template = lambda args, keywords: typed(tuple(map(types.unliteral, args)), keywords)
    return compiled


inlined = functools.partial(kernel, inline=True)


@contextlib.contextmanager
def _no_collections() -> Iterator[None]:
    """Numba makes millions of objects. Searching them, and all of torch's, for cycles takes a fifth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def on_the_team(function: Callable[..., Any], named_as: Callable[..., Any] | None = None) -> Callable[..., Any]:
    """Turn `function(start_team, threads, *args)` into `run(*args)`, for Python to call. It is cached on disk."""
    name = named_as or function
    function.__module__, function.__name__ = name.__module__, name.__name__
    function.__qualname__ = f"{name.__name__}_entry"
    compiled = numba.njit(function, **_OPTIONS)
    compiled._cache = DiskCache(function)
    compile_or_load = compiled.compile

    def compile_aloud(signature: Any) -> Any:
        with announced(f"the CPU kernel {name.__module__.removeprefix('triton_lsh._cpu.')}"), _no_collections():
            return compile_or_load(signature)

    compiled.compile = compile_aloud

    def run(*args: Any) -> Any:
        return compiled(*team(), *args)

    return run


def stage(function: Callable[..., None]) -> Any:
    """Turn `function(task, *args)` into `share(start_team, threads, count, args)`, for compiled code to call."""
    return _sharing(kernel(function))


def tasks(function: Callable[..., None]) -> Callable[..., None]:
    """Turn `function(task, *args)` into `run(count, *args)`, which shares the tasks among torch's threads."""
    share = stage(function)

    def entry(start_team: int, threads: int, count: int, *args: Any) -> None:
        share(start_team, threads, count, args)

    return on_the_team(entry, function)


def _sharing(task: Any) -> Any:
    @intrinsic
    def share(typing: Any, start_team: Any, threads: Any, count: Any, args: Any) -> Any:
        task.compile((types.int64, *args))
        compiled = task.overloads[(types.int64, *args)]

        def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
            context.add_linking_libs([compiled.library])
            address, size, count, arguments = values
            # What the threads share: the next task, the number of tasks, and the arguments.
            shared = cgutils.alloca_once_value(builder, cgutils.pack_struct(builder, [I64(0), count, arguments]))
            worker = _worker(context, builder.module, compiled, shared.type)
            several = builder.and_(builder.icmp_signed(">", size, I64(1)), builder.icmp_signed(">", count, I64(1)))
            with builder.if_else(several) as (on_the_team, alone):
                with on_the_team:
                    start = ir.FunctionType(ir.VoidType(), [worker.type, shared.type, I32, I32]).as_pointer()
                    builder.call(builder.inttoptr(address, start), [worker, shared, builder.trunc(size, I32), I32(0)])
                with alone:
                    builder.call(worker, [shared])

        return types.void(types.int64, types.int64, types.int64, args), build

    return share


def _worker(context: Any, module: Any, compiled: Any, shared_type: Any) -> Any:
    """The function that each thread runs. It takes tasks until none is left."""
    worker = ir.Function(module, ir.FunctionType(ir.VoidType(), [shared_type]), module.get_unique_name("worker"))
    worker.linkage = "internal"
    worker.attributes.add("noinline")
    builder = ir.IRBuilder(worker.append_basic_block())
    next_task, count, arguments = (cgutils.gep_inbounds(builder, worker.args[0], 0, field) for field in range(3))
    take, work, done = (worker.append_basic_block() for _ in range(3))
    builder.branch(take)
    with builder.goto_block(take):
        task = builder.atomic_rmw("add", next_task, I64(1), "monotonic")
        builder.cbranch(builder.icmp_signed("<", task, builder.load(count)), work, done)
    with builder.goto_block(work):
        values = [task, *cgutils.unpack_tuple(builder, builder.load(arguments))]
        context.call_internal_no_propagate(builder, compiled.fndesc, compiled.signature, values)
        builder.branch(take)
    with builder.goto_block(done):
        builder.ret_void()
    return worker


@intrinsic(prefer_literal=True)
def on_stack(typing: Any, size: Any) -> Any:
    """The address of `size` bytes that last until the calling kernel returns. `size` is a constant."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        room = cgutils.alloca_once(builder, I8, size=size.literal_value)
        room.align = 64
        return builder.ptrtoint(room, I64)

    return types.int64(size), build


@intrinsic
def take_next(typing: Any, counter: Any) -> Any:
    """Add one to the int64 at this address, atomically, and return what it was."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", builder.inttoptr(args[0], I64.as_pointer()), I64(1), "monotonic")

    return types.int64(types.int64), build


@functools.cache
def dtype_of(kind: Any) -> np.dtype:
    """A record with the fields of a named tuple: ints as int64, floats as fp32, and named tuples as records again."""
    plain = {int: np.dtype(np.int64), float: np.dtype(np.float32)}
    return np.dtype(
        [(name, plain[part] if part in plain else dtype_of(part)) for name, part in kind.__annotations__.items()],
        align=True,
    )


class Record:
    """Room at a fixed address for a named tuple's values, which kernels read through `record_at`."""

    def __init__(self, kind: Any) -> None:
        self._array = np.zeros((), dtype_of(kind))
        self._address = self._array.ctypes.data

    def holding(self, value: tuple[Any, ...]) -> int:
        self._array[()] = value
        return self._address


def record_at(kind: Any) -> Any:
    """A function for kernels that turns an address into a record with this named tuple's fields."""
    record_type = numba.from_dtype(dtype_of(kind))

    @intrinsic
    def record(typing: Any, address: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(record_type))

        return record_type(types.int64), build

    return record


def address_of(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


def array(tensor: Tensor) -> np.ndarray:
    """A view of the tensor. Numba has no half floats, so uint16 stands for bf16 and int16 for fp16."""
    if tensor.requires_grad:
        tensor = tensor.detach()
    if tensor.element_size() == 2:
        tensor = tensor.view(torch.uint16 if tensor.dtype == torch.bfloat16 else torch.int16)
    return tensor.numpy()
