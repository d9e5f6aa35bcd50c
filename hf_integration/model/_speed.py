"""Where hashing cannot pay, and a clock that waits for the device."""

import time

import torch
from torch import Tensor

from triton_lsh import ops

from .._reasons import ONE_TOKEN, SMALL_HEAD, Reason

# Below this size the full head costs less than the fixed work of a hashed step.
_SMALL_HEAD = 2**22
_WORDS_PER_RESULT = 16
# Below this many rows a dense product waits on memory, as the check of the weights does.
_FEW_ROWS = 8


def now(device: torch.device) -> float:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def why_hashing_cannot_pay(
    forced: bool, weight: Tensor | None = None, results: int = 0, rows_of_only_step: int | None = None
) -> Reason | None:
    """As far as the arguments tell. Where only timing can tell, `LSHHead` times both ways by itself.

    results: how many best words a step needs. rows_of_only_step: for a call that generates one token.
    """
    if forced:
        return None
    if rows_of_only_step is not None and rows_of_only_step < _FEW_ROWS:
        return ONE_TOKEN
    if weight is not None and (weight.numel() < _SMALL_HEAD or results * _WORDS_PER_RESULT > len(weight)):
        return SMALL_HEAD
    return None


def unusable(device: torch.device) -> Reason | None:
    """It has no advice, since `missing_kernels` has warned already."""
    cause = ops.missing_kernels(device)
    return Reason(cause) if cause else None
