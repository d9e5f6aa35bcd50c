"""Bans, biases and penalties, checked, and in the form that the step takes."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._query import Words, parts_of
from ..contract._request import WordEdits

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
    return rows.contiguous()


def _ids(name: str, ids: Tensor, like: Tensor) -> Tensor:
    return _by_row(name, ids, like, getattr(ids, "dtype", None) == torch.int64, "int64 ids")


def _values(name: str, values: Tensor, like: Tensor, columns: int) -> Tensor:
    fits = torch.is_tensor(values) and values.is_floating_point()
    return _by_row(name, values, like, fits, "floats", columns).detach().float()


def ids_and_mask(name: str, words: Words, like: Tensor, vocabulary: int) -> tuple[Tensor | None, Tensor | None]:
    """All of the lists of ids as one, and all of the masks as one. `like` has the rows."""
    ids = []
    mask = None
    for part in parts_of(words):
        if getattr(part, "dtype", None) == torch.bool:
            part = _by_row(name, part, like, True, "a mask", vocabulary)
            mask = part if mask is None else mask | part
        else:
            ids.append(_ids(name, part, like))
    if len(ids) < 2:
        return ids[0] if ids else None, mask
    rows = like.shape[0] if any(part.shape[0] != 1 for part in ids) else 1
    return torch.cat([part.expand(rows, -1) for part in ids], 1), mask


def word_edits(banned: Words, bias: Bias, penalties: Penalties | None, like: Tensor, vocabulary: int) -> WordEdits:
    edits = WordEdits(*ids_and_mask("banned", banned, like, vocabulary))
    if isinstance(bias, tuple):
        given_ids, values = bias
        ids = _ids("the ids of bias", given_ids, like)
        edits = edits._replace(bias_ids=ids, bias_values=_values("the values of bias", values, like, ids.shape[1]))
    elif bias is not None:
        edits = edits._replace(bias=_values("bias", bias, like, vocabulary))
    if penalties is not None:
        prompt = None if penalties.prompt is None else _ids("the prompt of penalties", penalties.prompt, like)
        edits = edits._replace(generated=_ids("the tokens of penalties", penalties.tokens, like), prompt=prompt)
    return edits
