import numpy as np
from numba import prange
from torch import Tensor

from .runtime import array, floats, in_pool, kernel, threaded
from .simd import LANES, if_less, larger, load, splat, store


@kernel
def _hash_rows(vectors: np.ndarray, permutations: np.ndarray, low: int, high: int, band_codes: np.ndarray) -> None:
    """Hash up to LANES rows side by side, in bands low to high."""
    rows, dim = vectors.shape
    _, hashes_per_band, window = permutations.shape
    columns = np.zeros((dim, LANES), np.float32)
    for row in range(rows):
        for coordinate in range(dim):
            value = vectors[row, coordinate]
            columns[coordinate, row] = value if value == value else np.inf
    winners = np.empty(LANES, np.float32)
    for band in range(low, high):
        for row in range(rows):
            band_codes[row, band] = 0
        for digit in range(hashes_per_band):
            best, winner = splat(-np.inf), splat(0.0)
            for position in range(window):
                values = load(columns, min(max(permutations[band, digit, position], 0), dim - 1) * LANES, LANES)
                winner = if_less(best, values, splat(position), winner)
                best = larger(values, best)
            store(winners, 0, LANES, winner)
            for row in range(rows):
                band_codes[row, band] = band_codes[row, band] * window + np.int32(winners[row])


@threaded
def _hash(threads: int, vectors: np.ndarray, permutations: np.ndarray, band_codes: np.ndarray) -> None:
    bands = len(permutations)
    for thread in prange(threads):
        low, high = bands * thread // threads, bands * (thread + 1) // threads
        for row in range(0, len(vectors), LANES):
            _hash_rows(vectors[row : row + LANES], permutations, low, high, band_codes[row : row + LANES])


def launch(vectors: Tensor, permutations: Tensor, band_codes: Tensor) -> None:
    in_pool(_hash, floats(vectors), array(permutations), array(band_codes))
