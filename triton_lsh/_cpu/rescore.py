"""Stage 4: a task multiplies a run of an item's listed words by all of the item's rows."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .float_products import ROWS, WORDS, many_rows, one_row
from .records import load_floats, record_tasks, row_of
from .runtime import on_stack
from .simd import floats, lane_of, longs

_COLUMNS = 128
_WORDS_BYTES = 8 * (_COLUMNS + 2 * WORDS)


class _Call(NamedTuple):
    hidden: Tensor
    weight: Tensor
    ids: Tensor | None
    bias: Tensor | None
    logits: Tensor
    items: int
    rows: int
    vocabulary: int


@record_tasks(_Call)
def _rescore(task: int, thread: int, call: Any) -> None:
    """Every sum runs in the same order, so no logit depends on its neighbours."""
    item = task % call.items
    first_row = item * call.rows
    low = task // call.items * _COLUMNS
    high = min(low + _COLUMNS, call.logits.length)
    words = on_stack(_WORDS_BYTES)
    columns = longs(on_stack(_WORDS_BYTES))
    sums = on_stack(64)

    count = 0
    for column in range(low, high):
        word = longs(row_of(call.ids, item))[column] if call.ids.data else column
        if 0 <= word < call.vocabulary:
            longs(words)[count] = word
            columns[count] = column
            count += 1
    # The products take WORDS words at a time, and fetch the next WORDS ahead.
    for place in range(count, count + 2 * WORDS):
        longs(words)[place] = longs(words)[count - 1] if count else 0
    for row in range(first_row, first_row + call.rows):
        logits = floats(row_of(call.logits, row))
        for column in range(low, high):
            logits[column] = -np.inf

    weight = call.weight
    for first in range(0, count, WORDS):
        row = first_row
        while row < first_row + call.rows:
            done = ROWS if first_row + call.rows - row >= ROWS else 1
            if done == ROWS:
                many_rows(weight.data, weight.format, weight.length, words + 8 * first, row_of(call.hidden, row), sums)
            else:
                one_row(weight.data, weight.format, weight.length, words + 8 * first, row_of(call.hidden, row), sums)
            for place in range(first, min(first + WORDS, count)):
                bias = lane_of(load_floats(call.bias, 0, longs(words)[place]), 0) if call.bias.data else np.float32(0)
                for offset in range(done):
                    product = floats(sums)[offset * WORDS + place - first]
                    floats(row_of(call.logits, row + offset))[columns[place]] = product + bias
            row += done


def launch(
    hidden: Tensor, weight: Tensor, ids: Tensor | None, bias: Tensor | None, dtype: torch.dtype, logits: Tensor
) -> None:
    """Without ids, every word is listed."""
    items, rows, columns = logits.shape
    sums = logits if dtype == torch.float32 else torch.empty_like(logits, dtype=torch.float32)
    _rescore(items * -(-columns // _COLUMNS), _Call(hidden.float(), weight, ids, bias, sums, items, rows, len(weight)))
    if sums is not logits:
        logits.copy_(sums)
