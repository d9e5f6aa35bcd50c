from typing import NamedTuple

import numpy as np
from torch import Tensor

from .float_products import FORMATS, ROWS, WORDS, many_rows, one_row
from .runtime import array, on_stack, tasks
from .simd import floats, longs

_COLUMNS = 128


class Weights(NamedTuple):
    """The matrix's address, its entry in FORMATS, and its number of rows."""

    address: int
    format: int
    vocabulary: int


@tasks
def _rescore(
    task: int, hidden: np.ndarray, weights: Weights, bias: np.ndarray, ids: np.ndarray, logits: np.ndarray
) -> None:
    """Every sum runs in the same order, so no logit depends on its neighbours."""
    (items, rows, dim) = hidden.shape
    item = task % len(hidden)
    low = task // items * _COLUMNS
    high = min(low + _COLUMNS, ids.shape[1])
    words, sums = on_stack(64), on_stack(64)
    for column in range(low, high, WORDS):
        count = min(WORDS, high - column)
        real = 0
        for place in range(2 * WORDS):
            wanted = ids[item, min(column + place, high - 1)]
            longs(words)[place] = min(max(wanted, 0), weights.vocabulary - 1)
            real += place < count and 0 <= wanted < weights.vocabulary
        row = 0
        while row < rows:
            done = ROWS if rows - row >= ROWS else 1
            states = np.int64(hidden.ctypes.data) + 4 * (item * rows + row) * dim
            if real and done == ROWS:
                many_rows(weights.address, weights.format, dim, words, states, sums)
            elif real:
                one_row(weights.address, weights.format, dim, words, states, sums)
            for place in range(count):
                word = longs(words)[place]
                shift = bias[word] if len(bias) else np.float32(0)
                for offset in range(done):
                    logit = floats(sums)[offset * WORDS + place] + shift
                    logits[item, row + offset, column + place] = logit if word == ids[item, column + place] else -np.inf
            row += done


def launch(hidden: Tensor, weight: Tensor, ids: Tensor, bias: Tensor | None, logits: Tensor) -> None:
    biases = np.empty(0, np.float32) if bias is None else array(bias.float())
    weights = Weights(weight.data_ptr(), FORMATS[weight.dtype], len(weight))
    _rescore(len(ids) * -(-ids.shape[1] // _COLUMNS), array(hidden.float()), weights, biases, array(ids), array(logits))
