"""Bans, biases and penalties, as the two rows of numbers that a draw reads."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._query import Words, parts_of
from ..ops._draw import ONLY_IN_PROMPT

# [rows, vocabulary], or a pair of ids and values, each [rows, any]. The first axis may be 1, or absent.
Bias = Tensor | tuple[Tensor, Tensor] | None


class Penalties(NamedTuple):
    """tokens: [rows, any] int64, each row's text so far, padded with -1. The settings are numbers, or tensors [rows].

    repetition divides a seen word's positive logit, and multiplies a negative one, as in transformers. Then frequency
    is subtracted for each time that it was seen, and presence once. `prompt` is like `tokens`, for repetition alone.
    """

    tokens: Tensor
    repetition: float | Tensor = 1.0
    frequency: float | Tensor = 0.0
    presence: float | Tensor = 0.0
    prompt: Tensor | None = None


def _by_row(name: str, part: Tensor, like: Tensor, fits: bool, kind: str, columns: int | None = None) -> Tensor:
    if not (isinstance(part, Tensor) and fits):
        raise TypeError(f"{name} must be {kind}, not {getattr(part, 'dtype', type(part).__name__)}")
    rows = part[None] if part.ndim == 1 else part
    if rows.ndim != 2 or rows.shape[0] not in (1, like.shape[0]) or columns not in (None, rows.shape[1]):
        raise ValueError(f"{name} must have shape [{like.shape[0]}, {columns or 'any'}], not {list(part.shape)}")
    if part.device != like.device:
        raise ValueError(f"{name} is on {part.device}, but the other tensors are on {like.device}")
    return rows


def _ids(name: str, ids: Tensor, like: Tensor) -> Tensor:
    return _by_row(name, ids, like, getattr(ids, "dtype", None) == torch.int64, "int64 ids")


def _values(name: str, values: Tensor, like: Tensor, columns: int) -> Tensor:
    return _by_row(name, values, like, torch.is_tensor(values) and values.is_floating_point(), "floats", columns)


def _add(table: Tensor, ids: Tensor, values: Tensor | float) -> None:
    """An id out of range adds 0 to the nearest word."""
    inside = ids.clamp(0, table.shape[1] - 1)
    added = torch.where(inside == ids, values, 0.0).to(table.dtype)
    table.scatter_add_(1, inside.expand(table.shape[0], -1), added.expand(table.shape[0], -1))


def shift_of(banned: Words, bias: Bias, like: Tensor, vocabulary: int) -> Tensor | None:
    """[rows or 1, vocabulary] fp32, or None where there is nothing to add."""
    masks, added = [], []
    for part in parts_of(banned):
        if getattr(part, "dtype", None) == torch.bool:
            masks.append(_by_row("banned", part, like, True, "a mask", vocabulary))
        else:
            added.append((_ids("banned", part, like), -torch.inf))
    dense = None
    if isinstance(bias, tuple):
        ids = _ids("the ids of bias", bias[0], like)
        added.insert(0, (ids, _values("the values of bias", bias[1], like, ids.shape[1])))  # type: ignore[arg-type]
    elif bias is not None:
        dense = _values("bias", bias, like, vocabulary).float()
    if not (masks or added):
        return dense

    parts = [*masks, dense, *(part for pair in added for part in pair)]
    rows = like.shape[0] if any(isinstance(part, Tensor) and part.shape[0] != 1 for part in parts) else 1
    shift = like.new_zeros((rows, vocabulary), dtype=torch.float32) if dense is None else dense.expand(rows, -1).clone()
    for ids, values in added:
        _add(shift, ids, values)
    for mask in masks:
        shift.masked_fill_(mask, -torch.inf)
    return shift


def counts_of(penalties: Penalties | None, like: Tensor, vocabulary: int) -> Tensor | None:
    if penalties is None:
        return None
    if not isinstance(penalties, Penalties):
        raise TypeError(f"penalties must be Penalties, not {type(penalties).__name__}")
    counts = like.new_zeros((like.shape[0], vocabulary), dtype=torch.float32)
    _add(counts, _ids("the tokens of penalties", penalties.tokens, like), 1.0)
    if penalties.prompt is not None:
        _add(counts, _ids("the prompt of penalties", penalties.prompt, like), ONLY_IN_PROMPT)
    return counts
