"""Passes over one row's listed words. `lists` is (their keys, how many)."""

import triton
import triton.language as tl

from ..keys import HIGHEST, LOWEST, NOTHING, ordered, score_of
from ..runtime import INF, INTERPRETED
from .rows import Edits, gumbel

LANES = tl.constexpr(512)
# The interpreter calls a reduction's own function once for each element.
_JOINT_REDUCTION = tl.constexpr(not INTERPRETED)


@triton.jit
def _keys(lists: tl.tuple, first: int) -> tl.tensor:
    place = first + tl.arange(0, LANES)
    return tl.load(lists[0] + place, mask=place < lists[1], other=NOTHING)


@triton.jit
def _joined(
    weight: tl.tensor, above: tl.tensor, below: tl.tensor, more: tl.tensor, higher: tl.tensor, lower: tl.tensor
) -> tl.tuple:
    return weight + more, tl.minimum(above, higher), tl.maximum(below, lower)


@triton.jit
def word_of(key: tl.tensor) -> tl.tensor:
    return (key & 0x7FFFFFFF).to(tl.int32)


@triton.jit
def with_ties(key: tl.tensor) -> tl.tensor:
    """The lowest key of the same score."""
    return tl.maximum(key >> 32 << 32, LOWEST)


@triton.jit
def key_from(score: tl.tensor) -> tl.tensor:
    return ordered(score).to(tl.int64) << 32


@triton.jit
def split(lists: tl.tuple, lowest: tl.tensor, edge: tl.tensor, best: tl.tensor, BY_MASS: tl.constexpr) -> tl.tuple:
    """The number or mass of the keys from `edge` up; the lowest of them; and the next below, down to `lowest`."""
    weight, above = tl.zeros([LANES], tl.float32), tl.full([LANES], HIGHEST, tl.int64)
    below = tl.full([LANES], NOTHING, tl.int64)
    for first in range(0, lists[1], LANES):
        keys = _keys(lists, first)
        weight += tl.where(keys >= edge, tl.exp(score_of(keys) - best) if BY_MASS else 1.0, 0.0)
        above = tl.minimum(above, tl.where(keys >= edge, keys, HIGHEST))
        below = tl.maximum(below, tl.where((keys < edge) & (keys >= lowest), keys, NOTHING))
    if _JOINT_REDUCTION:
        return tl.reduce((weight, above, below), 0, _joined)
    else:
        return tl.sum(weight), tl.min(above), tl.max(below)


@triton.jit
def last_kept(lists: tl.tuple, lowest: tl.tensor, top: tl.tensor, limit: tl.tensor, BY_MASS: tl.constexpr) -> tl.tensor:
    """The lowest key from `lowest` with less than `limit` above it, by bisection. `top`, the best key, always stays."""
    low, high = lowest, top
    while low < high:
        middle = (low >> 1) + (high >> 1) + ((low | high) & 1)
        weight, above, below = split(lists, low, middle, score_of(top), BY_MASS)
        stays = (weight < limit) & (below != NOTHING)
        low, high = tl.where(stays, low, above), tl.where(stays, below, high)
    return high


@triton.jit
def best_draw(
    lists: tl.tuple, lowest: tl.tensor, best: tl.tensor, row: tl.tensor, vocabulary: int, edits: Edits
) -> tl.tensor:
    """The key, from `lowest`, of the word with the largest score - log(noise)."""
    values, winners = tl.full([LANES], -INF, tl.float32), tl.full([LANES], NOTHING, tl.int64)
    for first in range(0, lists[1], LANES):
        keys = _keys(lists, first)
        value = score_of(keys) - best + gumbel(tl.where(keys >= lowest, word_of(keys), -1), row, vocabulary, edits)
        wins = (keys >= lowest) & (value > values)
        values, winners = tl.where(wins, value, values), tl.where(wins, keys, winners)
    return tl.max(tl.where(values == tl.max(values), winners, NOTHING))


@triton.jit
def flip_ids(lists: tl.tuple, lowest: tl.tensor) -> tl.tensor:
    """Keep the keys from `lowest`, now with the lowest id of equal scores best, and return the best of all."""
    best = tl.full([LANES], NOTHING, tl.int64)
    tl.debug_barrier()
    for first in range(0, lists[1], LANES):
        keys, place = _keys(lists, first), first + tl.arange(0, LANES)
        keys = tl.where(keys >= lowest, keys ^ 0x7FFFFFFF, NOTHING)
        tl.store(lists[0] + place, keys, mask=place < lists[1])
        best = tl.maximum(best, keys)
    return tl.max(best)
