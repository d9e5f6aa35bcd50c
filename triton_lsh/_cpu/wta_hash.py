import numpy as np
import torch
from torch import Tensor

from .runtime import array, kernel, on_stack, tasks
from .simd import LANES, floats, if_less, larger, load_all, splat, store_all


@kernel
def _hash_rows(
    vectors: np.ndarray, permutations: np.ndarray, low: int, high: int, columns: np.ndarray, band_codes: np.ndarray
) -> None:
    """Hash up to LANES rows side by side, in bands low to high."""
    rows, dim = vectors.shape
    _, hashes_per_band, window = permutations.shape
    for row in range(rows):
        for coordinate in range(dim):
            value = vectors[row, coordinate]
            columns[coordinate, row] = value if value == value else np.inf
    winners = floats(on_stack(64))
    for band in range(low, high):
        for row in range(rows):
            band_codes[row, band] = 0
        for digit in range(hashes_per_band):
            best = splat(-np.inf)
            winner = splat(0.0)
            for position in range(window):
                values = load_all(columns, min(max(permutations[band, digit, position], 0), dim - 1) * LANES)
                winner = if_less(best, values, splat(position), winner)
                best = larger(values, best)
            store_all(winners, 0, winner)
            for row in range(rows):
                band_codes[row, band] = band_codes[row, band] * window + np.int32(winners[row])


@tasks
def _hash(
    share: int, thread: int, vectors: np.ndarray, permutations: np.ndarray, columns: np.ndarray, codes: np.ndarray
) -> None:
    low = len(permutations) * share // len(columns)
    high = len(permutations) * (share + 1) // len(columns)
    for row in range(0, len(vectors), LANES):
        _hash_rows(vectors[row : row + LANES], permutations, low, high, columns[share], codes[row : row + LANES])


def launch(vectors: Tensor, permutations: Tensor, band_codes: Tensor) -> None:
    columns = np.zeros((torch.get_num_threads(), vectors.shape[1], LANES), np.float32)
    _hash(len(columns), array(vectors.float()), array(permutations), columns, array(band_codes))
