"""Time hashing against the dense product, once for each kind of draw, where no rule tells which is faster."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..ops._draw import Rules
from ..ops._registry import has_kernels, unrecorded_backend

_TURNS = 3
# On a CPU the dense product can win from this many rows: with half-precision instructions, or for a normaliser.
_MANY_ROWS = 16
# A GPU spins for this many cycles, about 2 ms, so that all of a draw's kernels are queued before the first one starts.
_HEAD_START = 4_000_000


class Verdict(NamedTuple):
    """Does the dense product win? A plain call also waits on the host's launches, and a recorded one does not."""

    plain: bool
    recorded: bool


_HASH = Verdict(False, False)


def _seconds(draw: Callable[[], Any], on_gpu: bool) -> tuple[float, float]:
    """For a plain call, and for a recorded one."""
    if on_gpu:
        first, last = torch.cuda.Event(enable_timing=True), torch.cuda.Event(enable_timing=True)
        torch.cuda._sleep(_HEAD_START)
        first.record()
    start = time.perf_counter()
    draw()
    on_host = time.perf_counter() - start
    if not on_gpu:
        return on_host, on_host
    last.record()
    last.synchronize()
    on_device = first.elapsed_time(last) / 1000
    return max(on_host, on_device), on_device


def _verdict(hashed: Callable[[], Any], dense: Callable[[], Any], on_gpu: bool) -> Verdict:
    ours, theirs = (min(_seconds(draw, on_gpu) for _ in range(_TURNS)) for draw in (hashed, dense))
    return Verdict(theirs[0] < ours[0], theirs[1] < ours[1])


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
        self._verdicts: dict[tuple[Any, ...], Verdict] = {}

    def fastest(
        self, hidden: Tensor, rules: Rules, certified: bool, hashed: Callable[[], Any], dense: Callable[[], Any]
    ) -> Callable[[], Any]:
        if not has_kernels(hidden.device):
            return dense
        size = sum(1 for least in (2, 4, 8, 16, 32, 64, 128, 256) if hidden.shape[0] >= least)
        _, top_k, top_p, *_ = rules.numbers
        truncation = rules.per_row[1] is not None or (top_k > 0, top_k > 256, top_p < 1)
        kind = size, truncation, rules.report, certified
        if not unrecorded_backend(hidden) or (hidden.is_cuda and torch.cuda.is_current_stream_capturing()):
            return dense if self._verdicts.get(kind, _HASH).recorded else hashed
        if kind not in self._verdicts:
            in_doubt = _is_in_doubt(hidden, self._weight, rules)
            self._verdicts[kind] = _verdict(hashed, dense, hidden.is_cuda) if in_doubt else _HASH
        return dense if self._verdicts[kind].plain else hashed
