"""Hit counting and compaction as one would first write them: no splitting of spans, no prefetching, no tiles."""

import numba
import numpy as np
import torch
from torch import Tensor


@numba.njit(parallel=True)
def _count(spans: np.ndarray, word_ids: np.ndarray, counts: np.ndarray) -> None:
    for row in numba.prange(len(spans)):
        for band in range(len(word_ids)):
            for place in range(spans[row, band, 0], spans[row, band, 0] + spans[row, band, 1]):
                counts[row, word_ids[band, place]] += 1


@numba.njit
def _append(hit_counts: np.ndarray, threshold: int, required: np.ndarray, ids: np.ndarray) -> None:
    count = 0
    for word in range(len(ids)):
        passes = required[word]
        for row in range(len(hit_counts)):
            passes |= hit_counts[row, word] >= threshold
        if passes:
            ids[count] = word
            count += 1


def count_hits(spans: Tensor, word_ids: Tensor) -> Tensor:
    counts = spans.new_zeros((len(spans), word_ids.shape[1]))
    _count(spans.numpy(), word_ids.numpy(), counts.numpy())
    return counts


def compact(hit_counts: Tensor, threshold: int, required: Tensor) -> Tensor:
    """hit_counts: [rows, vocabulary] -> ids: [vocabulary], padded with -1. It has no capacity, so it ranks nothing."""
    ids = torch.full(hit_counts.shape[1:], -1)
    marks = torch.zeros_like(ids, dtype=torch.bool).index_fill_(0, required, True)
    _append(hit_counts.numpy(), threshold, marks.numpy(), ids.numpy())
    return ids
