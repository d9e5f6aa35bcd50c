import numpy as np
import torch
from numba import prange
from torch import Tensor

from .runtime import array, in_pool, kernel, threaded
from .simd import prefetch

_BANDS_AHEAD = 4


@kernel
def _walk(spans: np.ndarray, word_ids: np.ndarray, share: int, shares: int, counts: np.ndarray) -> None:
    """Count one share of every span of a row."""
    bands, vocabulary = word_ids.shape
    counts[:] = 0
    for band in range(bands):
        if band + _BANDS_AHEAD < bands:
            upcoming = spans[band + _BANDS_AHEAD]
            ahead = (band + _BANDS_AHEAD) * vocabulary + upcoming[0] + np.int64(upcoming[1]) * share // shares
            for line in range(0, min(upcoming[1], 128), 16):
                prefetch(word_ids, ahead + line)
        start = min(max(spans[band, 0], 0), vocabulary)
        length = max(min(np.int64(spans[band, 0]) + spans[band, 1], vocabulary) - start, 0)
        for word in word_ids[band, start + length * share // shares : start + length * (share + 1) // shares]:
            if np.uint32(word) < vocabulary:
                counts[np.uint32(word)] += 1


@threaded
def _count(threads: int, spans: np.ndarray, word_ids: np.ndarray, counts: np.ndarray) -> None:
    shares, rows, _ = counts.shape
    for task in prange(shares * rows):
        share, row = np.int64(task) // rows, np.int64(task) % rows
        _walk(spans[row], word_ids, share, shares, counts[share, row])


def launch(spans: Tensor, word_ids: Tensor, hit_counts: Tensor) -> None:
    # With fewer rows than threads, the threads split every span evenly, each into counters of its own.
    shares = max(1, torch.get_num_threads() // len(spans))
    counts = hit_counts[None] if shares == 1 else hit_counts.new_empty((shares, *hit_counts.shape))
    in_pool(_count, array(spans), array(word_ids), array(counts))
    if shares > 1:
        np.sum(array(counts), axis=0, dtype=np.int32, out=array(hit_counts))
