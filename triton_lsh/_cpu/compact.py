from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..ops._compact import LEVELS, REQUIRED_LEVEL
from .runtime import array, tasks

_TILE = 2048


class Wanted(NamedTuple):
    """The words that have `threshold` hits, or else the `minimum` best ones."""

    threshold: int
    minimum: int


@tasks
def _best_of_rows(task: int, hit_counts: np.ndarray, is_frequent: np.ndarray, levels: np.ndarray) -> None:
    item = task % len(levels)
    start = task // len(levels) * _TILE
    best = levels[item, start : start + _TILE]
    for row in range(hit_counts.shape[1]):
        counts = hit_counts[item, row, start : start + _TILE]
        for word in range(len(best)):
            best[word] = max(best[word], min(counts[word], np.int32(REQUIRED_LEVEL - 1)))
    for word, marked in enumerate(is_frequent[start : start + _TILE]):
        best[word] = REQUIRED_LEVEL if marked else best[word]


@tasks
def _pick(
    item: int, every_level: np.ndarray, required: np.ndarray, wanted: Wanted, histograms: np.ndarray, ids: np.ndarray,
    passed: np.ndarray,
) -> None:  # fmt: skip
    levels = every_level[item]
    counts = histograms[item]
    for word in required[item]:
        if 0 <= word < len(levels):
            levels[word] = REQUIRED_LEVEL
    # Hit counts are mostly equal. Four histograms keep neighbouring increments from waiting on each other.
    for word in range(len(levels)):
        counts[np.uint32(levels[word]), word & 3] += 1
    passed[item] = 0
    for level in range(LEVELS):
        counts[level, 0] += counts[level, 1] + counts[level, 2] + counts[level, 3]
        passed[item] += counts[level, 0] if level >= wanted.threshold else 0
    room = min(max(passed[item], wanted.minimum), ids.shape[1])
    cut = REQUIRED_LEVEL
    while cut > 0 and counts[cut, 0] < room:
        room -= counts[cut, 0]
        cut -= 1
    count = 0
    for word in range(len(levels)):
        if levels[word] > cut or (room > 0 and levels[word] == cut):
            room -= levels[word] == cut
            ids[item, count] = word
            count += 1
    for place in range(count, ids.shape[1]):
        ids[item, place] = -1


def launch(
    hit_counts: Tensor,
    threshold: int,
    capacity: int,
    required: Tensor | None,
    minimum: int,
    ids: Tensor,
    passed: Tensor,
) -> None:
    choose(array(hit_counts), np.empty(0, np.uint8), required, threshold, minimum, array(ids), array(passed))


def choose(
    hit_counts: np.ndarray, is_frequent: np.ndarray, required: Tensor | None, threshold: int, minimum: int,
    ids: np.ndarray, passed: np.ndarray,
) -> None:  # fmt: skip
    """is_frequent: a mask of more required words, which may be empty."""
    items, _, vocabulary = hit_counts.shape
    levels, histograms = np.zeros((items, vocabulary), np.int32), np.zeros((items, LEVELS, 4), np.int32)
    listed = np.empty((items, 0), np.int64) if required is None else array(required)
    _best_of_rows(items * -(-vocabulary // _TILE), hit_counts, is_frequent, levels)
    _pick(items, levels, listed, Wanted(threshold, minimum), histograms, ids, passed)
