import numpy as np
import torch
from torch import Tensor

from .runtime import array, tasks
from .simd import prefetch

_BANDS_AHEAD = 4


@tasks
def _walk(task: int, thread: int, every_span: np.ndarray, word_ids: np.ndarray, every_count: np.ndarray) -> None:
    """Count one share of every span of a row."""
    shares, rows, vocabulary = every_count.shape
    share = task // rows
    bands = len(word_ids)
    spans = every_span[task % rows]
    counts = every_count[share, task % rows]
    for word in range(vocabulary):
        counts[word] = 0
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


def launch(spans: Tensor, word_ids: Tensor, hit_counts: Tensor) -> None:
    # With fewer rows than threads, the threads split every span evenly, each into counters of its own.
    shares = max(1, torch.get_num_threads() // len(spans))
    counts = hit_counts[None] if shares == 1 else hit_counts.new_empty((shares, *hit_counts.shape))
    _walk(shares * len(spans), array(spans), array(word_ids), array(counts))
    if shares > 1:
        np.sum(array(counts), axis=0, dtype=np.int32, out=array(hit_counts))
