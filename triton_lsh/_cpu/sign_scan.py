import numpy as np
from numba import prange
from torch import Tensor

from ..ops._sign_scan import BLOCK_WORDS, PRIOR, QUERY_LIMIT, SCALE
from .code_products import four_rows, one_row, two_rows
from .rescore import rescore
from .runtime import SPARE, aligned, array, driver, floats, in_pool, kernel, threaded
from .simd import LANES, first, fma, larger, largest, load, splat, store, total

_STEP, _ZERO, _CONSTANT = range(3)
# Queries per pass over the codes: few enough to stay in the first two cache levels.
_ROWS_PER_PASS = 64


@kernel
def _quantise(projected: np.ndarray, bits: int, queries: np.ndarray, terms: np.ndarray, spread: np.ndarray) -> None:
    width = queries.shape[1]
    for row in range(len(queries)):
        values, query = projected[row], queries[row]
        sizes, squares = splat(1e-30), splat(0.0)
        for at in range(0, width, LANES):
            part = load(values, at, LANES)
            sizes, squares = larger(part, larger(splat(0.0) - part, sizes)), fma(part, part, squares)
        spread[row] = np.sqrt(total(squares))
        step = largest(sizes) / np.float32(QUERY_LIMIT)
        query_sum = 0
        for at in range(width):
            rounded = np.floor(values[at] / step + np.float32(0.5))
            query[at] = np.int32(rounded if abs(rounded) <= QUERY_LIMIT else np.float32(0))
            query_sum += query[at]
        terms[row, _STEP] = step
        terms[row, _ZERO] = query_sum * ((1 << bits) - 1) / 2
        terms[row, _CONSTANT] = values[width]


@kernel
def _scan_blocks(
    codes: np.ndarray,
    words: np.ndarray,
    queries: np.ndarray,
    terms: np.ndarray,
    low: int,
    high: int,
    estimates: np.ndarray,
    peaks: np.ndarray,
) -> None:
    vocabulary = words.shape[1]
    products = np.empty((4, BLOCK_WORDS), np.int32)
    for start in range(0, len(queries), _ROWS_PER_PASS):
        end = min(start + _ROWS_PER_PASS, len(queries))
        for block in range(low, high):
            done = start
            while done < end:
                if end - done >= 4:
                    four_rows(codes, block, queries, done, products)
                    count = 4
                elif end - done >= 2:
                    two_rows(codes, block, queries, done, products)
                    count = 2
                else:
                    one_row(codes, block, queries, done, products)
                    count = 1
                for row in range(done, done + count):
                    step, zero, constant = (
                        splat(terms[row, _STEP]),
                        splat(terms[row, _ZERO]),
                        splat(terms[row, _CONSTANT]),
                    )
                    peak = load(peaks, row * LANES, LANES)
                    for lane in range(0, min(BLOCK_WORDS, vocabulary - block * BLOCK_WORDS), LANES):
                        word = block * BLOCK_WORDS + lane
                        left = vocabulary - word
                        product = (load(products, (row - done) * BLOCK_WORDS + lane, LANES) - zero) * step
                        scale = load(words, SCALE * vocabulary + word, left)
                        estimate = fma(product, scale, load(words, PRIOR * vocabulary + word, left)) + constant
                        store(estimates, row * vocabulary + word, left, estimate)
                        peak = larger(estimate if left >= LANES else first(left, estimate, peak), peak)
                    store(peaks, row * LANES, LANES, peak)
                done += count


@threaded
def _scan(
    threads: int,
    codes: np.ndarray,
    words: np.ndarray,
    queries: np.ndarray,
    terms: np.ndarray,
    estimates: np.ndarray,
    peak: np.ndarray,
) -> None:
    blocks, rows = len(codes), len(queries)
    peaks = np.empty((threads, rows, LANES), np.float32)
    for thread in prange(threads):
        for row in range(rows):
            store(peaks[thread], row * LANES, LANES, splat(-np.inf))
        low, high = blocks * thread // threads, blocks * (thread + 1) // threads
        _scan_blocks(codes, words, queries, terms, low, high, estimates, peaks[thread])
    for row in range(rows):
        best = splat(-np.inf)
        for part in range(threads):
            best = larger(load(peaks, (part * rows + row) * LANES, LANES), best)
        peak[row] = largest(best)


@driver
def scan(
    threads: int,
    hidden: np.ndarray,
    centre: np.ndarray,
    projection: np.ndarray,
    codes: np.ndarray,
    words: np.ndarray,
    estimates: np.ndarray,
    peak: np.ndarray,
    spread: np.ndarray,
) -> None:
    rows, dim, width = peak.size, len(centre), len(projection) - 1
    centred, states = aligned(np.empty(rows * dim + SPARE, np.float32), rows * dim), hidden.reshape(rows, dim)
    for row in range(rows):
        for at in range(dim):
            centred[row * dim + at] = states[row, at] - centre[at]
    every_row, projected = np.empty((1, width + 1), np.int64), np.empty((1, rows, width + 1), np.float32)
    for at in range(width + 1):
        every_row[0, at] = at
    rescore(threads, centred.reshape(1, rows, dim), projection, centre[:0], every_row, projected)
    queries, terms = np.empty((rows, width), np.int8), np.empty((rows, 3), np.float32)
    _quantise(projected[0], codes.shape[1] * 32 // width, queries, terms, spread.reshape(rows))
    _scan(threads, codes, words, queries.view(np.int32), terms, estimates, peak.reshape(rows))


def launch(hidden: Tensor, *index_and_results: Tensor) -> None:
    in_pool(scan, floats(hidden), *map(array, index_and_results))
