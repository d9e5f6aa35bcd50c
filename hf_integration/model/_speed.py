"""Decide whether a device can run our kernels, and whether a beam step is worth hashing on it."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from triton_lsh import LSHHead, Query, ops, sample_logits

from .._reasons import SLOWER_HERE, SMALL_HEAD, Reason

# Below this size the full head costs less than the fixed work of a hashed step.
_SMALL_HEAD = 2**22
_WORDS_PER_RESULT = 16
_TURNS = 5
_OLDEST_GPU = (8, 0)


def now(device: torch.device) -> float:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def _is_accelerator(device: torch.device) -> bool:
    return device.type != "cpu"


def is_small(weight: Tensor) -> bool:
    return weight.numel() < _SMALL_HEAD


@functools.cache
def unusable(device: torch.device) -> Reason | None:
    """Asked once for each device."""
    if not _is_accelerator(device):
        return None
    if not ops.has_kernels(device):
        return Reason(f"there are no kernels for {device.type}", "Run on a CPU or a CUDA device")
    advice = "Triton needs a C compiler, and a GPU from sm_80 on"
    # An older one fails too, after pages of the compiler's output.
    if device.type == "cuda" and not torch.version.hip and torch.cuda.get_device_capability(device) < _OLDEST_GPU:
        return Reason(f"the kernels cannot run on a {torch.cuda.get_device_name(device)}", advice)
    try:
        sample_logits(torch.zeros((1, 2), dtype=torch.float32, device=device), temperature=0)
        now(device)
    except Exception as error:  # Triton's failures share no base class.
        message = str(error).strip().partition("\n")[0][:200]
        return Reason(f"the kernels cannot run here ({type(error).__name__}: {message})", advice)
    return None


class Trials:
    """An accelerator is timed once for each kind of `LSHHead.step`, on its first states. `sample` times itself."""

    def __init__(self) -> None:
        self._dense_wins: dict[Any, bool] = {}

    def reason_not_to_hash(self, head: LSHHead, query: Query, hidden: Tensor) -> Reason | None:
        if query.k * _WORDS_PER_RESULT > len(head.layer.weight):
            return SMALL_HEAD
        if not _is_accelerator(hidden.device):
            return None
        kind = dataclasses.replace(query, temperature=1.0), (hidden.shape[0] * hidden.shape[1]).bit_length()
        if kind not in self._dense_wins:
            self._dense_wins[kind] = _dense_wins(head, query, hidden)
        return SLOWER_HERE if self._dense_wins[kind] else None


def _dense_wins(head: LSHHead, query: Query, hidden: Tensor) -> bool:
    def dense() -> Any:
        logits = head.layer.full(hidden)
        return logits if query.whole_row else (logits.log_softmax(-1) if query.cut else logits).flatten(1).topk(query.k)

    return _seconds(dense, hidden.device) <= _seconds(lambda: head.step(hidden, query), hidden.device)


def _seconds(step: Callable[[], Any], device: torch.device) -> float:
    """From launch to result, so that the host's share counts too."""
    times = []
    for _ in range(_TURNS):
        start = now(device)
        step()
        times.append(now(device) - start)
    return min(times)
