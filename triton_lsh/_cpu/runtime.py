"""What every CPU kernel shares: compilation, threads, and arrays over tensors."""

import contextlib
import os
import threading
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

# Numba's fallback thread pool aborts the process when two threads enter it, so parallel kernels take turns.
_POOL = threading.Lock()
SPARE = 15


def _unlock_in_child() -> None:
    global _POOL
    _POOL = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock_in_child)


def _compiled(function: Callable[..., Any], **options: bool) -> Any:
    """Compile on first use, and keep the result on disk where that is possible."""
    compiled = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    with contextlib.suppress(RuntimeError):  # No folder is writable.
        compiled.enable_caching()
        save = compiled._cache.save_overload
        compiled._cache.save_overload = lambda *args: _ignoring_disk_errors(save, *args)
    return compiled


def _ignoring_disk_errors(function: Callable[..., None], *args: Any) -> None:
    with contextlib.suppress(OSError):
        function(*args)


def kernel(function: Callable[..., Any]) -> Any:
    """For a function that only other compiled functions call."""
    return _compiled(function, no_cpython_wrapper=True)


def threaded(function: Callable[..., Any]) -> Any:
    """For a function with a `prange`. Its first parameter is the number of threads: call it through `in_pool`."""
    return _compiled(function, parallel=True)


def driver(function: Callable[..., Any]) -> Any:
    """Like `threaded`, for a function that calls such functions. One call from Python costs less than several."""
    return _compiled(function)


def in_pool(compiled: Any, *args: Any) -> Any:
    """Call with as many threads as torch uses."""
    wanted = torch.get_num_threads()
    threads = min(wanted, numba.config.NUMBA_NUM_THREADS)
    with _POOL:
        before = numba.get_num_threads()
        if before != threads:
            numba.set_num_threads(threads)
        try:
            return compiled(threads, *args)
        finally:
            if before != threads:
                numba.set_num_threads(before)
            # Starting Numba's pool can reset the OpenMP thread count, which torch shares.
            if torch.get_num_threads() != wanted:
                torch.set_num_threads(wanted)


def array(tensor: Tensor) -> np.ndarray:
    """A view of the tensor. Numba has no half floats, so uint16 stands for bf16 and int16 for fp16."""
    if tensor.requires_grad:
        tensor = tensor.detach()
    if tensor.element_size() == 2:
        tensor = tensor.view(torch.uint16 if tensor.dtype == torch.bfloat16 else torch.int16)
    return tensor.numpy()


def floats(tensor: Tensor | None, *shape: int) -> np.ndarray:
    """The tensor in fp32, or zeros of `shape` in place of None."""
    return np.zeros(shape, np.float32) if tensor is None else array(tensor.float())


@kernel
def aligned(spare: np.ndarray, size: int) -> np.ndarray:
    """`size` elements that start on a cache line, from fp32 with SPARE more. Split loads cost double."""
    start = -np.int64(spare.ctypes.data) % 64 // 4
    return spare[start : start + size]


def id_lists(required: Tensor | None, items: int) -> np.ndarray:
    return np.empty((items, 0), np.int64) if required is None else array(required)
