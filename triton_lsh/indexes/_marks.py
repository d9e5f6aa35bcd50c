"""Turn a caller's edits into one byte for each word."""

import torch
from torch import Tensor

from .._query import Edits, parts_of
from ..ops._sign_layout import padded_columns
from ..ops._sign_step import BANNED, LOWERED, RAISED


def marks_of(edits: Edits | None, hidden: Tensor, vocabulary: int) -> Tensor | None:
    """[items, rows, columns] uint8, as `ops.sign_step` takes them, or None where nothing is edited."""
    marks = None
    for mark, words in zip((LOWERED, RAISED, BANNED), edits or (), strict=False):
        for part in parts_of(words):
            if marks is None:
                marks = hidden.new_zeros((*hidden.shape[:2], padded_columns(vocabulary)), dtype=torch.uint8)
            if part.dtype == torch.bool:
                marks[..., :vocabulary].masked_fill_(part, mark)
            else:
                # Both ends of the clamp land in the padding.
                columns = part.clamp(-1, vocabulary).remainder_(marks.shape[2])
                marks.scatter_(2, columns.expand(*marks.shape[:2], -1), mark)
    return marks
