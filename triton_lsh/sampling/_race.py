"""Time hashing against the dense product, once for each kind of step, where no rule tells which is faster."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._step import Search, dense_step
from ..contract._request import Found, Request
from ..ops._devices import cpu_backend
from ..ops._registry import is_capturing, is_recorded

_TURNS = 3
# On a CPU with instructions for half precision, the dense product of a head this large can win from this many rows.
_MANY_ROWS = 16
_LARGE_HEAD = 2**22
# A GPU spins for this many cycles, about 2 ms, so that all of a step's kernels are queued before the first one starts.
_HEAD_START = 4_000_000


class Verdict(NamedTuple):
    """Does the dense product win? A plain call also waits on the host's launches, and a recorded one does not."""

    plain: bool
    recorded: bool


_HASH = Verdict(False, False)


class Seconds(NamedTuple):
    plain: float
    recorded: float


def _seconds(step: Callable[[], Any], device: torch.device) -> Seconds:
    if device.type == "cpu":
        start = time.perf_counter()
        step()
        taken = time.perf_counter() - start
        return Seconds(plain=taken, recorded=taken)
    with torch.cuda.device(device):
        first = torch.cuda.Event(enable_timing=True)
        last = torch.cuda.Event(enable_timing=True)
        torch.cuda._sleep(_HEAD_START)
        first.record()
        start = time.perf_counter()
        step()
        on_host = time.perf_counter() - start
        last.record()
    last.synchronize()
    on_device = first.elapsed_time(last) / 1000
    return Seconds(plain=max(on_host, on_device), recorded=on_device)


def _verdict(search: Search, hidden: Tensor, request: Request) -> Verdict:
    def best_times(step: Callable[[], Found]) -> Seconds:
        return min(_seconds(step, hidden.device) for _ in range(_TURNS))

    hashed = best_times(lambda: search.run(hidden, request))
    dense = best_times(lambda: dense_step(search.layer, hidden.flatten(0, 1), request))
    return Verdict(plain=dense.plain < hashed.plain, recorded=dense.recorded < hashed.recorded)


def _is_in_doubt(hidden: Tensor, weight: Tensor) -> bool:
    if not hidden.is_cpu:
        return True
    if cpu_backend() != "cpu":
        # Whoever asks for Triton's interpreter wants to see the kernels run.
        return False
    from .._cpu.dense import has_fast_half_products

    rows = hidden.numel() // hidden.shape[-1]
    return rows >= _MANY_ROWS and weight.numel() >= _LARGE_HEAD and has_fast_half_products(weight.dtype)


def _kind(rows: int, request: Request) -> tuple[Any, ...]:
    """Steps of one kind cost about the same."""
    numbers = request.settings
    size = sum(1 for least in (2, 4, 8, 16, 32, 64, 128, 256) if rows >= least)
    count = max(numbers.top_k, request.best)
    truncation = request.per_row.top_k is not None or (count > 0, count > 256, numbers.top_p < 1)
    return size, truncation, request.report, request.accuracy, request.whole_row, request.certified


class Race:
    """Both ways give the same answer, so a verdict changes the speed alone.

    A race waits for the device. None is run while compiling or capturing: those use an earlier call's verdict, or hash.
    """

    def __init__(self) -> None:
        self._verdicts: dict[tuple[Any, ...], Verdict] = {}

    def dense_wins(self, search: Search, hidden: Tensor, request: Request) -> bool:
        """hidden: [items, rows, dim]."""
        weight = search.layer.weight
        kind = weight.device, weight.dtype, _kind(hidden.shape[0] * hidden.shape[1], request)
        if is_recorded(hidden) or is_capturing(hidden):
            return self._verdicts.get(kind, _HASH).recorded
        if kind not in self._verdicts:
            in_doubt = _is_in_doubt(hidden, weight)
            self._verdicts[kind] = _verdict(search, hidden, request) if in_doubt else _HASH
        return self._verdicts[kind].plain
