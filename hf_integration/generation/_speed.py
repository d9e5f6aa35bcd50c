"""Decide whether a kind of step is worth hashing."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from triton_lsh import Query, ops

from ..model._head import Head

# Below this size the full head costs less than the fixed work of a hashed step.
_SMALL_HEAD = 2**22
_WORDS_PER_RESULT = 16
_TURNS = 5


def now(device: torch.device) -> float:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def _is_accelerator(device: torch.device) -> bool:
    return device.type != "cpu"


def reason_not_to_hash(head: Head, query: Query, hidden: Tensor) -> str:
    """Empty if the step should be hashed. An accelerator is asked once for each kind of step, on its first states."""
    weight = head.layer.weight
    if head.hashed is None:
        return "method is 'full'"
    if not head.insisted and (weight.numel() < _SMALL_HEAD or query.k * _WORDS_PER_RESULT > len(weight)):
        return "it is faster for a vocabulary this small, or for this many beams"
    if not _is_accelerator(weight.device):
        return ""
    kind = dataclasses.replace(query, temperature=1.0), (hidden.shape[0] * hidden.shape[1]).bit_length()
    if kind not in head.verdicts:
        head.verdicts[kind] = _trial(head, query, hidden)
    return head.verdicts[kind]


def _trial(head: Head, query: Query, hidden: Tensor) -> str:
    hashed, device = head.hashed, hidden.device
    assert hashed is not None
    if not head.insisted and not ops.has_kernels(device):
        return f"there are no kernels for {device.type}"
    try:
        hashed.step(hidden, query)
        now(device)
    except Exception as error:  # Triton's failures, from an old GPU to a missing C compiler, share no base class.
        return f"the kernels cannot run here ({type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]})"
    if head.insisted:
        return ""

    def dense() -> Any:
        logits = head.layer.full(hidden)
        return logits if query.whole_row else (logits.log_softmax(-1) if query.cut else logits).flatten(1).topk(query.k)

    ours, theirs = (_seconds(step, device) for step in (lambda: hashed.step(hidden, query), dense))
    return "" if ours < theirs else "it is faster on this device for this kind of call"


def _seconds(step: Callable[[], Any], device: torch.device) -> float:
    """From launch to result, so that the host's share counts too."""
    times = []
    for _ in range(_TURNS):
        start = now(device)
        step()
        times.append(now(device) - start)
    return min(times)
