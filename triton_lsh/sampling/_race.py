"""Time hashing against the dense product, once for each kind of draw, where no rule tells which is faster."""

import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..ops._draw import Rules
from ..ops._registry import has_kernels, unrecorded_backend

_TURNS = 3
# On a CPU the dense product can win from this many rows: with half-precision instructions, or for a normaliser.
_MANY_ROWS = 16


def now(device: torch.device) -> float:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def seconds(step: Callable[[], Any], device: torch.device) -> float:
    """The least of a few turns, from launch to result, so that the host's share counts too."""
    times = []
    for _ in range(_TURNS):
        start = now(device)
        step()
        times.append(now(device) - start)
    return min(times)


def _is_in_doubt(hidden: Tensor, weight: Tensor, rules: Rules) -> bool:
    if not hidden.is_cpu:
        return True
    from .._cpu.dense import has_fast_half_products

    return hidden.shape[0] >= _MANY_ROWS and (bool(rules.report) or has_fast_half_products(weight.dtype))


class Race:
    """Both ways give the same tokens, so a verdict changes the speed alone.

    A race waits for the device. None is run while compiling or capturing: those use an earlier call's verdict, or hash.
    """

    def __init__(self, weight: Tensor) -> None:
        self._weight = weight
        self._dense_wins: dict[tuple[Any, ...], bool] = {}

    def fastest(
        self, hidden: Tensor, rules: Rules, certified: bool, hashed: Callable[[], Any], dense: Callable[[], Any]
    ) -> Callable[[], Any]:
        if not has_kernels(hidden.device):
            return dense
        size = sum(1 for least in (2, 4, 8, 16, 32, 64, 128, 256) if hidden.shape[0] >= least)
        truncation = rules.per_row[1] is not None or (
            rules.numbers[1] > 0,
            rules.numbers[1] > 256,
            rules.numbers[2] < 1,
        )
        kind = size, truncation, rules.report, certified
        if kind not in self._dense_wins and unrecorded_backend(hidden):
            if hidden.is_cuda and torch.cuda.is_current_stream_capturing():
                return hashed
            in_doubt = _is_in_doubt(hidden, self._weight, rules)
            self._dense_wins[kind] = in_doubt and seconds(dense, hidden.device) < seconds(hashed, hidden.device)
        return dense if self._dense_wins.get(kind, False) else hashed
