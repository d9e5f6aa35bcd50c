"""What every suite shares: its options, its results, and timing."""

import functools
import importlib.metadata
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import cpuinfo
import numpy as np
import psutil
import torch

from .data import Data
from .workloads import Workload


@dataclass(frozen=True)
class Run:
    data: Data
    out: Path
    device: str
    dtype: torch.dtype
    model: str | None
    quick: bool

    def models(self, *usual: str) -> tuple[str, ...]:
        return (self.model,) if self.model else usual[:1] if self.quick else usual

    def load(self, name: str) -> Workload:
        return Workload.load(name, self.dtype, self.device)

    def size(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full


class Plot(NamedTuple):
    """Names of columns: one line of `y` against `x` for each value of `series`."""

    x: str
    y: str
    series: str
    logarithmic: bool = False


class Table(NamedTuple):
    name: str
    title: str
    rows: list[dict[str, Any]]
    plot: Plot | None = None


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
    process, done = psutil.Process(), threading.Event()

    def in_use() -> tuple[int, int]:
        if "cuda" in device:
            return torch.cuda.memory_allocated(device), torch.cuda.memory_reserved(device)
        found = process.memory_info()
        return found.rss, found.vms

    def watch() -> None:
        while not done.wait(0.005):
            samples.append(in_use())

    samples, watcher = [in_use()], threading.Thread(target=watch)
    watcher.start()
    try:
        result = function()
    finally:
        done.set()
        watcher.join()
    resident, reserved = (max(column) - column[0] for column in zip(*samples, strict=True))
    return result, (resident, reserved)


def require(condition: Any, what: str) -> None:
    if not condition:
        raise RuntimeError(f"refusing to time a wrong result: {what}")


def machine(run: Run) -> dict[str, Any]:
    versions = {}
    for package in ("torch", "transformers", "numba", "triton", "faiss-cpu", "ctranslate2"):
        if found := list(importlib.metadata.distributions(name=package)):
            versions[package] = found[0].version
    cpu = cpuinfo.get_cpu_info()
    return {
        "cpu": f"{cpu.get('brand_raw')} (family {cpu.get('family')}, {torch.backends.cpu.get_cpu_capability()})",
        "device": torch.cuda.get_device_name(run.device) if run.device.startswith("cuda") else run.device,
        "threads": torch.get_num_threads(),
        "dtype": str(run.dtype).removeprefix("torch."),
        "quick": run.quick,
        **versions,
    }
