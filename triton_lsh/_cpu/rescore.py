import numpy as np
from numba import prange
from torch import Tensor

from .runtime import array, floats, kernel, threaded
from .simd import LANES, fma, load, prefetch, splat, total


@kernel
def _rescore_part(
    hidden: np.ndarray, weight: np.ndarray, bias: np.ndarray, ids: np.ndarray, low: int, high: int, logits: np.ndarray
) -> None:
    """One item's columns low to high, in tiles of two words by up to four rows.

    Every product is summed in the same order wherever it lies in a tile, so no logit depends on its neighbours.
    """
    rows, dim = hidden.shape
    last = len(weight) - 1
    for column in range(low, high, 2):
        other = min(column + 1, high - 1)
        word_a, word_b = min(max(ids[column], 0), last), min(max(ids[other], 0), last)
        if word_a != ids[column] and word_b != ids[other]:
            for row in range(rows):
                logits[row, column] = logits[row, other] = -np.inf
            continue
        next_a, next_b = ids[min(column + 2, high - 1)] * dim, ids[min(column + 3, high - 1)] * dim
        bias_a = bias_b = np.float32(0)
        if len(bias):
            bias_a, bias_b = total(load(bias, word_a, 1)), total(load(bias, word_b, 1))
        for row in range(0, rows, 4):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
            row1, row2, row3 = min(row + 1, rows - 1), min(row + 2, rows - 1), min(row + 3, rows - 1)
            for at in range(0, dim, LANES):
                left = dim - at
                a, b = load(weight, word_a * dim + at, left), load(weight, word_b * dim + at, left)
                if row == 0:
                    prefetch(weight, next_a + at)
                    prefetch(weight, next_b + at)
                state = load(hidden, row * dim + at, left)
                a0, b0 = fma(a, state, a0), fma(b, state, b0)
                if row1 > row:
                    state = load(hidden, row1 * dim + at, left)
                    a1, b1 = fma(a, state, a1), fma(b, state, b1)
                    state = load(hidden, row2 * dim + at, left)
                    a2, b2 = fma(a, state, a2), fma(b, state, b2)
                    state = load(hidden, row3 * dim + at, left)
                    a3, b3 = fma(a, state, a3), fma(b, state, b3)
            # Rows past the end repeat the last one, so the real rows are written last.
            logits[row3, column], logits[row3, other] = total(a3) + bias_a, total(b3) + bias_b
            logits[row2, column], logits[row2, other] = total(a2) + bias_a, total(b2) + bias_b
            logits[row1, column], logits[row1, other] = total(a1) + bias_a, total(b1) + bias_b
            logits[row, column], logits[row, other] = total(a0) + bias_a, total(b0) + bias_b
        for row in range(rows):
            if word_a != ids[column]:
                logits[row, column] = -np.inf
            if word_b != ids[other]:
                logits[row, other] = -np.inf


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
    rescore(floats(hidden), *head_arrays(weight, bias), array(ids), array(logits))
