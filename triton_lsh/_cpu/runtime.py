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


def tasks(function: Callable[..., None]) -> Callable[..., None]:
    """Turn `function(task, thread, *args)` into `run(count, *args)`, which shares the tasks among torch's threads."""
    share = _sharing(kernel(function))

    def entry(start_team: int, threads: int, count: int, *args: Any) -> None:
        share(start_team, threads, count, args)

    return _for_python(entry, function)


def tasks_on(record_at: Any, function: Callable[..., None]) -> Callable[..., None]:
    """As `tasks`, for `function(task, thread, record)`, where `run(count, packed)` takes the record's bytes."""
    share = _sharing(kernel(function))

    def entry(start_team: int, threads: int, count: int, packed: np.ndarray) -> None:
        share(start_team, threads, count, (record_at(np.int64(packed.ctypes.data)),))

    return _for_python(entry, function)


def _for_python(entry: Callable[..., None], named_as: Callable[..., None]) -> Callable[..., None]:
    """Compile `entry(start_team, threads, *args)` on its first use, or load it from the cache on disk."""
    entry.__module__ = named_as.__module__
    entry.__name__ = named_as.__name__
    entry.__qualname__ = f"{named_as.__name__}_entry"
    compiled = numba.njit(entry, **_OPTIONS)
    compiled._cache = DiskCache(entry)
    compile_or_load = compiled.compile

    def compile_aloud(signature: Any) -> Any:
        with announced(f"the CPU kernel {entry.__module__.removeprefix('triton_lsh._cpu.')}"), _no_collections():
            return compile_or_load(signature)

    compiled.compile = compile_aloud
    return lambda *args: compiled(*team(), *args)


def _sharing(task: Any) -> Any:
    @intrinsic
    def share(typing: Any, start_team: Any, threads: Any, count: Any, args: Any) -> Any:
        task.compile((types.int64, types.int64, *args))
        compiled = task.overloads[(types.int64, types.int64, *args)]

        def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
            context.add_linking_libs([compiled.library])
            address, size, count, arguments = values
            # What the threads share: the next thread's number, the next task, the number of tasks, and the arguments.
            fields = [I64(0), I64(0), count, arguments]
            shared = cgutils.alloca_once_value(builder, cgutils.pack_struct(builder, fields))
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
    fields = (cgutils.gep_inbounds(builder, worker.args[0], 0, field) for field in range(4))
    next_thread, next_task, count, arguments = fields
    thread = builder.atomic_rmw("add", next_thread, I64(1), "monotonic")
    take, work, done = (worker.append_basic_block() for _ in range(3))
    builder.branch(take)
    with builder.goto_block(take):
        task = builder.atomic_rmw("add", next_task, I64(1), "monotonic")
        builder.cbranch(builder.icmp_signed("<", task, builder.load(count)), work, done)
    with builder.goto_block(work):
        values = [task, thread, *cgutils.unpack_tuple(builder, builder.load(arguments))]
        context.call_internal_no_propagate(builder, compiled.fndesc, compiled.signature, values)
        builder.branch(take)
    with builder.goto_block(done):
        builder.ret_void()
    return worker


@intrinsic(prefer_literal=True)
def on_stack(typing: Any, size: Any) -> Any:
    """The address of `size` bytes that last until the calling kernel returns. `size` is a constant."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        buffer = cgutils.alloca_once(builder, I8, size=size.literal_value)
        buffer.align = 64
        return builder.ptrtoint(buffer, I64)

    return types.int64(size), build


def array(tensor: Tensor) -> np.ndarray:
    """A view of the tensor. Numba has no half floats, so uint16 stands for bf16 and int16 for fp16."""
    if tensor.requires_grad:
        tensor = tensor.detach()
    if tensor.element_size() == 2:
        tensor = tensor.view(torch.uint16 if tensor.dtype == torch.bfloat16 else torch.int16)
    return tensor.numpy()
