"""Where hashing cannot pay."""

import torch
from torch import Tensor

from triton_lsh import ops

from .._reasons import ONE_TOKEN, RETURNED, SMALL_HEAD, Reason

# Below this size the full head costs less than the fixed work of a hashed step.
_SMALL_HEAD = 2**22
_WORDS_PER_RESULT = 16
# Below this many rows a dense product waits on memory, as the check of the weights does.
_FEW_ROWS = 8
# From this many rows it no longer does. If every score is returned, hashing first would then only add to the product.
_MANY_ROWS = 24


def why_hashing_cannot_pay(
    forced: bool, weight: Tensor | None = None, results: int = 0, rows_of_only_step: int = 0, rows_returned: int = 0
) -> Reason | None:
    """As far as the arguments tell. Where only timing can tell, `LSHHead` times both ways by itself.

    results: how many best words a step needs. rows_of_only_step: for a call that generates one token.
    rows_returned: for a call that returns every word's score.
    """
    if forced:
        return None
    if 0 < rows_of_only_step < _FEW_ROWS:
        return ONE_TOKEN
    if rows_returned >= _MANY_ROWS:
        return RETURNED
    if weight is not None and (weight.numel() < _SMALL_HEAD or results * _WORDS_PER_RESULT > len(weight)):
        return SMALL_HEAD
    return None


def unusable(device: torch.device) -> Reason | None:
    """Why the device has no kernels. The reason carries no advice, since `missing_kernels` has warned already."""
    cause = ops.missing_kernels(device)
    return Reason(cause) if cause else None
