import numpy as np
from torch import Tensor

from .best import EMPTY, key_of, place_of, replace_worst, score_of
from .runtime import array, tasks
from .simd import LANES, load, lowest_bit, not_below, splat


@tasks
def _best_words(row: int, scores: np.ndarray, best: np.ndarray, words: np.ndarray) -> None:
    """The row of `words` holds the heap, until each key gives way to its word."""
    length, k, heap = scores.shape[1], words.shape[1], words[row]
    for place in range(k):
        heap[place] = EMPTY
    for first in range(0, length, LANES):
        lanes = not_below(load(scores, row * length + first, length - first), splat(score_of(heap[0])))
        while lanes:
            word = first + lowest_bit(lanes)
            lanes &= lanes - 1
            if word < length and key_of(scores[row, word], word) > heap[0]:
                replace_worst(heap, k, key_of(scores[row, word], word))
    for rank in range(k - 1, -1, -1):
        key = heap[0]
        replace_worst(heap, rank, heap[rank])
        best[row, rank], heap[rank] = score_of(key), place_of(key)


def launch(scores: Tensor, k: int, best: Tensor, words: Tensor) -> None:
    _best_words(len(scores), array(scores), array(best), array(words))
