"""Time single steps, and measure the machine. Whole calls are timed in `duel`."""

import ctypes
import functools
import platform
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import cpuinfo
import numpy as np
import psutil
import torch


class Timing(NamedTuple):
    """Milliseconds: the 10th, 50th and 90th percentiles."""

    low: float
    median: float
    high: float


def clock() -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = clock()
    return function(), clock() - start


@functools.cache
def _ballast(device: str) -> torch.Tensor:
    """Reading this evicts the caches: at least 256 MiB, and three times a CPU's last level."""
    reported = cpuinfo.get_cpu_info().get("l3_cache_size") if device == "cpu" else 0
    return torch.ones(max(2**28, 3 * reported if isinstance(reported, int) else 0) // 4, device=device)


def race(contenders: Mapping[str, Callable[[int], Any]], device: str, turns: int = 15) -> dict[str, Timing]:
    """Time each `contender(turn)`, alternating between them and evicting the caches before every call."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for turn in range(turns + 1):
        for name, contender in contenders.items():
            _ballast(device).sum()
            times[name].append(timed(functools.partial(contender, turn))[1] * 1e3)
    return {name: Timing(*np.quantile(values[1:], [0.1, 0.5, 0.9]).tolist()) for name, values in times.items()}


def read_bandwidth(device: str) -> float:
    """GB/s, summing a buffer that is larger than the caches."""
    return _ballast(device).nbytes / race({"sum": lambda _: _ballast(device).sum()}, device)["sum"].low / 1e6


def with_peak_memory(function: Callable[[], Any], device: str) -> tuple[Any, tuple[int, int]]:
    """The result, and the most extra bytes that were resident and reserved meanwhile, sampled every 5 ms."""
    process = psutil.Process()
    done = threading.Event()
    if platform.libc_ver()[0] == "glibc":
        # Freed memory that the allocator has kept would be used again, and not counted.
        ctypes.CDLL(None).malloc_trim(0)

    def in_use() -> tuple[int, int]:
        if "cuda" in device:
            return torch.cuda.memory_allocated(device), torch.cuda.memory_reserved(device)
        found = process.memory_info()
        return found.rss, found.vms

    def watch() -> None:
        while not done.wait(0.005):
            samples.append(in_use())

    samples = [in_use()]
    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = function()
    finally:
        done.set()
        watcher.join()
    resident, reserved = (max(column) - column[0] for column in zip(*samples, strict=True))
    return result, (resident, reserved)


def same_each_turn(function: Callable[..., Any], *args: Any) -> Callable[[int], Any]:
    return lambda _: function(*args)
