"""The threads that kernels run on: torch's own OpenMP team, so that a process never holds a second pool."""

import ctypes
import functools
import os
from typing import NamedTuple

import torch


def _openmp() -> ctypes.CDLL:
    """The runtime that torch's calls reach. One that was preloaded, as Intel's often is, comes before torch's own."""
    process = ctypes.CDLL(None) if os.name == "posix" else None
    return process if process and hasattr(process, "GOMP_parallel") else ctypes.CDLL(torch._C.__file__)


_OPENMP = _openmp()
_PAUSE_HARD = 2

# The address of GOMP_parallel, which GNU's, LLVM's and Intel's runtimes all export. Without it, kernels use one thread.
_start_team = ctypes.cast(getattr(_OPENMP, "GOMP_parallel", 0), ctypes.c_void_p).value or 0


def thread_count() -> int:
    return torch.get_num_threads() if _start_team else 1


class Team(NamedTuple):
    """start: the address of the function that starts the threads."""

    start: int
    size: int


def team() -> Team:
    return Team(_start_team, thread_count())


def _stay_on_one_thread() -> None:
    global _start_team
    _start_team = 0


@functools.cache
def protect_forks() -> None:
    """A forked child waits for ever on its parent's threads in GNU's OpenMP. Ending them first lets both start anew.

    LLVM's and Intel's runtimes see to forks themselves, and would lose their settings or abort if they were paused.
    """
    if not hasattr(os, "register_at_fork") or hasattr(_OPENMP, "__kmpc_fork_call"):
        return
    if hasattr(_OPENMP, "omp_pause_resource_all"):
        os.register_at_fork(before=lambda: _OPENMP.omp_pause_resource_all(_PAUSE_HARD))
    else:
        os.register_at_fork(after_in_child=_stay_on_one_thread)
