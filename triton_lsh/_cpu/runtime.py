"""What every CPU kernel shares: compilation, threads, and arrays over tensors."""

import contextlib
import math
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


def _unlock_in_child() -> None:
    global _POOL
    _POOL = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock_in_child)


def kernel(function: Callable[..., Any], parallel: bool = False) -> Any:
    """Compile on first use, and keep the result on disk where that is possible."""
    compiled = numba.njit(function, nogil=True, parallel=parallel, error_model="numpy")
    with contextlib.suppress(RuntimeError):  # No folder is writable.
        compiled.enable_caching()
        save = compiled._cache.save_overload
        compiled._cache.save_overload = lambda *args: _ignoring_disk_errors(save, *args)
    return compiled


def _ignoring_disk_errors(function: Callable[..., None], *args: Any) -> None:
    with contextlib.suppress(OSError):
        function(*args)


def threaded(function: Callable[..., None]) -> Callable[..., None]:
    """Like `kernel`, for a function with a `prange`. Its first parameter is filled with torch's thread count."""
    compiled = kernel(function, parallel=True)

    def run(*args: Any) -> None:
        wanted = torch.get_num_threads()
        threads = min(wanted, numba.config.NUMBA_NUM_THREADS)
        with _POOL:
            before = numba.get_num_threads()
            if before != threads:
                numba.set_num_threads(threads)
            try:
                compiled(threads, *args)
            finally:
                if before != threads:
                    numba.set_num_threads(before)
                # Starting Numba's pool can reset the OpenMP thread count, which torch shares.
                if torch.get_num_threads() != wanted:
                    torch.set_num_threads(wanted)

    return run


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


def aligned(*shape: int) -> np.ndarray:
    """Uninitialised fp32 that starts on a cache line, which NumPy does not promise. Split loads cost double."""
    size = math.prod(shape)
    spare = np.empty(size + 15, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + size].reshape(shape)


def id_lists(required: Tensor | None, items: int) -> np.ndarray:
    return np.empty((items, 0), np.int64) if required is None else array(required)
