"""Where hashing cannot pay, and a clock that waits for the device."""

import time

import torch
from torch import Tensor

from triton_lsh import ops

from .._reasons import Reason

# Below this size the full head costs less than the fixed work of a hashed step.
_SMALL_HEAD = 2**22
_WORDS_PER_RESULT = 16


def now(device: torch.device) -> float:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def is_small(weight: Tensor) -> bool:
    return weight.numel() < _SMALL_HEAD


def is_too_many(results: int, vocabulary: int) -> bool:
    return results * _WORDS_PER_RESULT > vocabulary


def unusable(device: torch.device) -> Reason | None:
    """It has no advice, since `missing_kernels` has warned already."""
    cause = ops.missing_kernels(device)
    return Reason(cause) if cause else None
