import numpy as np
from numba import prange
from torch import Tensor

from .float_products import ROWS, WORDS, many_rows, one_row
from .runtime import array, floats, in_pool, kernel, threaded
from .simd import load, total


@kernel
def _rescore_part(
    hidden: np.ndarray, weight: np.ndarray, bias: np.ndarray, ids: np.ndarray, low: int, high: int, logits: np.ndarray
) -> None:
    """One item's columns low to high. Every sum runs in the same order, so no logit depends on its neighbours."""
    rows, vocabulary = len(hidden), len(weight)
    words, sums, biases = (
        np.empty(2 * WORDS, np.int64),
        np.zeros((ROWS, WORDS), np.float32),
        np.zeros(WORDS, np.float32),
    )
    for column in range(low, high, WORDS):
        count, real = min(WORDS, high - column), 0
        for place in range(2 * WORDS):
            words[place] = min(max(ids[min(column + place, high - 1)], 0), vocabulary - 1)
        for place in range(count):
            real += words[place] == ids[column + place]
            if len(bias):
                biases[place] = total(load(bias, words[place], 1))
        row = 0
        while real and row < rows:
            done = ROWS if rows - row >= ROWS else 1
            if done == ROWS:
                many_rows(weight, words, hidden, row, sums)
            else:
                one_row(weight, words, hidden, row, sums)
            for offset in range(done):
                for place in range(count):
                    logits[row + offset, np.uint64(column + place)] = sums[offset, place] + biases[place]
            row += done
        for place in range(count):
            if words[place] != ids[column + place]:
                for row in range(rows):
                    logits[row, column + place] = -np.inf


@threaded
def rescore(
    threads: int, hidden: np.ndarray, weight: np.ndarray, bias: np.ndarray, ids: np.ndarray, logits: np.ndarray
) -> None:
    for thread in prange(threads):
        for item in range(len(ids)):
            # Padding is at the end and costs nothing: share the real columns evenly.
            real = columns = ids.shape[1]
            while real > 0 and ids[item, real - 1] < 0:
                real -= 1
            high = columns if thread == threads - 1 else real * (thread + 1) // threads
            _rescore_part(hidden[item], weight, bias, ids[item], real * thread // threads, high, logits[item])


def head_arrays(weight: Tensor, bias: Tensor | None) -> tuple[np.ndarray, np.ndarray]:
    matrix = array(weight)
    return matrix, np.empty(0, matrix.dtype) if bias is None else array(bias)


def launch(hidden: Tensor, weight: Tensor, ids: Tensor, bias: Tensor | None, logits: Tensor) -> None:
    in_pool(rescore, floats(hidden), *head_arrays(weight, bias), array(ids), array(logits))
