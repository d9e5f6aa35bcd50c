"""Keep the k best of a stream of (score, place) pairs, in a heap of int64 keys. A heap is given by its address."""

from typing import Any

import numpy as np

from .runtime import kernel
from .simd import LANES, LOWEST, bits_of, float_of, floats, ints, load_all, longs, lowest_bit, not_below, splat

EMPTY = -(2**63)
_HIGHEST_KEY = 2**63 - 1
_LAST_PLACE = 2**32 - 1


@kernel
def ordered(score: float) -> int:
    """An integer that orders as the fp32 does. NaN is above all else, as in torch, and the two zeros are equal."""
    bits = np.int64(bits_of(score + np.float32(0)))
    return bits ^ ((bits >> 31) & 0x7FFFFFFF) if score == score else 0x7FC00000


@kernel
def from_ordered(bits: int) -> Any:
    return float_of(bits ^ ((bits >> 31) & 0x7FFFFFFF))


@kernel
def just_above(score: float) -> Any:
    """The next fp32."""
    return from_ordered(ordered(score) + 1)


@kernel
def score_of(key: int) -> Any:
    return np.float32(-np.inf) if key == EMPTY else from_ordered(key >> 32)


@kernel
def place_of(key: int) -> int:
    return _LAST_PLACE - (key & _LAST_PLACE)


@kernel
def start_heap(heap: int, size: int) -> None:
    for at in range(size):
        longs(heap)[at] = EMPTY


@kernel
def _replace_worst(heap: int, size: int, key: int) -> None:
    keys = longs(heap)
    at = 0
    child = 1
    while child < size:
        child += (child + 1 < size) & (keys[min(child + 1, size - 1)] < keys[child])
        if keys[child] >= key:
            break
        keys[at] = keys[child]
        at = child
        child = 2 * child + 1
    keys[at] = key


@kernel
def pop_worst(heap: int, size: int) -> int:
    """`size` calls give the keys from the worst to the best."""
    key = longs(heap)[0]
    _replace_worst(heap, size, _HIGHEST_KEY)
    return key


@kernel
def entry_score(heap: int) -> Any:
    """No lower score can enter the heap, and -inf never does."""
    worst = score_of(longs(heap)[0])
    return LOWEST if worst < LOWEST else worst


@kernel
def offer(heap: int, size: int, score: float, place: int) -> Any:
    """Of equal scores, the earlier place stays. Returns the new `entry_score`."""
    key = ordered(score) << 32 | (_LAST_PLACE - place)
    if key > longs(heap)[0]:
        _replace_worst(heap, size, key)
    return entry_score(heap)


@kernel
def offer_all(heap: int, size: int, scores: int, count: int, places: int, first_place: int) -> None:
    """scores: fp32, padded with -inf to whole vectors. places: their int32 places, or 0 to count them from 0."""
    entry = entry_score(heap)
    for first in range(0, count, LANES):
        hits = not_below(load_all(floats(scores), first), splat(entry))
        while hits:
            at = first + lowest_bit(hits)
            hits &= hits - 1
            entry = offer(heap, size, floats(scores)[at], first_place + (ints(places)[at] if places else at))


@kernel
def kth_best(heap: int, k: int, scores: int, count: int) -> Any:
    """As `ops._scores.kth_best`, for scores as `offer_all` takes them. The heap needs room for min(k, count) keys."""
    if k == 0 or k > count:
        return np.float32(np.inf if k == 0 else -np.inf)
    start_heap(heap, k)
    offer_all(heap, k, scores, count, 0, 0)
    return score_of(longs(heap)[0])
