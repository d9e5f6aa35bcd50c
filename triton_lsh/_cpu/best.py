"""Keep the k best of a stream of (score, place) pairs, in a heap of int64 keys."""

from typing import Any

import numpy as np

from .runtime import kernel
from .simd import bits_of, float_of

EMPTY = -(2**63)
_LAST_PLACE = 2**32 - 1


@kernel
def ordered(score: float) -> Any:
    """An int32 that orders as the fp32 does. NaN is above all else, as in torch, and the two zeros are equal."""
    bits = np.int64(bits_of(score + np.float32(0)))
    return bits ^ ((bits >> 31) & 0x7FFFFFFF) if score == score else 0x7FC00000


@kernel
def key_of(score: float, place: int) -> int:
    """Of equal scores, the earlier place gets the larger key."""
    return ordered(score) << 32 | (_LAST_PLACE - place)


@kernel
def score_of(key: int) -> Any:
    bits = key >> 32
    return np.float32(-np.inf) if key == EMPTY else float_of(bits ^ ((bits >> 31) & 0x7FFFFFFF))


@kernel
def place_of(key: int) -> int:
    return _LAST_PLACE - (key & _LAST_PLACE)


@kernel
def replace_worst(heap: Any, size: int, key: int) -> None:
    """heap[0] is the worst key. A heap starts as `size` times EMPTY."""
    at, child = 0, 1
    while child < size:
        child += child + 1 < size and heap[child + 1] < heap[child]
        if heap[child] >= key:
            break
        heap[at] = heap[child]
        at = child
        child = 2 * child + 1
    heap[at] = key


@kernel
def push(heap: Any, size: int, key: int) -> None:
    """Make a heap of `size` keys one larger."""
    at = size
    while at and heap[(at - 1) >> 1] > key:
        heap[at] = heap[(at - 1) >> 1]
        at = (at - 1) >> 1
    heap[at] = key
