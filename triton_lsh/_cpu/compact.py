import numpy as np
from numba import prange
from torch import Tensor

from ..ops._compact import LEVELS, REQUIRED_LEVEL
from .runtime import array, id_lists, in_pool, kernel, threaded

_TILE = 2048


@kernel
def _best_of_rows(hit_counts: np.ndarray, start: int, levels: np.ndarray) -> None:
    levels[:] = 0
    for row in range(len(hit_counts)):
        counts = hit_counts[row, start : start + len(levels)]
        for word in range(len(levels)):
            levels[word] = max(levels[word], min(counts[word], np.int32(REQUIRED_LEVEL - 1)))


@kernel
def _pick(levels: np.ndarray, required: np.ndarray, threshold: int, minimum: int, ids: np.ndarray) -> int:
    for word in required:
        if 0 <= word < len(levels):
            levels[word] = REQUIRED_LEVEL
    # Hit counts are mostly equal. Four histograms keep neighbouring increments from waiting on each other.
    histograms = np.zeros((LEVELS, 4), np.int32)
    for word in range(len(levels)):
        histograms[np.uint32(levels[word]), word & 3] += 1
    passed = histograms[threshold:].sum()
    room = min(max(passed, minimum), len(ids))
    cut = REQUIRED_LEVEL
    while cut > 0 and histograms[cut].sum() < room:
        room -= histograms[cut].sum()
        cut -= 1
    ids[:] = -1
    count = 0
    for word in range(len(levels)):
        if levels[word] > cut or (room > 0 and levels[word] == cut):
            room -= levels[word] == cut
            ids[count] = word
            count += 1
    return passed


@threaded
def _compact(
    threads: int,
    hit_counts: np.ndarray,
    threshold: int,
    required: np.ndarray,
    minimum: int,
    levels: np.ndarray,
    ids: np.ndarray,
    passed: np.ndarray,
) -> None:
    items, _, vocabulary = hit_counts.shape
    tiles = (vocabulary + _TILE - 1) // _TILE
    for task in prange(items * tiles):
        item, start = np.int64(task) // tiles, np.int64(task) % tiles * _TILE
        _best_of_rows(hit_counts[item], start, levels[item, start : start + _TILE])
    for item in prange(items):
        passed[item] = _pick(levels[item], required[item], threshold, minimum, ids[item])


def launch(
    hit_counts: Tensor,
    threshold: int,
    capacity: int,
    required: Tensor | None,
    minimum: int,
    ids: Tensor,
    passed: Tensor,
) -> None:
    items, _, vocabulary = hit_counts.shape
    levels = np.empty((items, vocabulary), np.int32)
    in_pool(
        _compact, array(hit_counts), threshold, id_lists(required, items), minimum, levels, array(ids), array(passed)
    )
