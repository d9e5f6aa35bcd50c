"""What every suite shares: its options and its results."""

import importlib.metadata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import cpuinfo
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
    is_whole: bool = True
    legend: dict[str, str] | None = None


def growing(
    name: str, title: str, rows: Iterable[dict[str, Any]], legend: dict[str, str] | None = None
) -> Iterator[Table]:
    """The table after each of its rows, so that a run that is cut short has saved what it measured."""
    found: list[dict[str, Any]] = []
    for row in rows:
        found.append(row)
        yield Table(name, title, found, is_whole=False, legend=legend)
    yield Table(name, title, found, legend=legend)


def require(condition: Any, what: str) -> None:
    if not condition:
        raise RuntimeError(f"refusing to time a wrong result: {what}")


def machine(run: Run) -> dict[str, Any]:
    versions = {}
    for package in ("torch", "transformers", "numba", "triton", "ctranslate2"):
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
