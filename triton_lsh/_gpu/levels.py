"""Compaction by level, in two launches and with no sort. Each program has one tile of one item's words.

The first launch counts each tile's words at or above every level, in `tile_counts`, and each item's at it, in `counts`.
The second reads the cut from `counts`, and its own place in the output from the earlier tiles' `tile_counts`.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..ops import _compact

TILE = tl.constexpr(1024)
LEVELS = tl.constexpr(_compact.LEVELS)
REQUIRED_LEVEL = tl.constexpr(_compact.REQUIRED_LEVEL)


class Levels(NamedTuple):
    """of_words: [items, vocabulary] and tile_counts: [items, tiles, LEVELS], both int16. counts: [items, LEVELS]."""

    of_words: Tensor
    tile_counts: Tensor
    counts: Tensor
    vocabulary: int


class Required(NamedTuple):
    """ids: [items, length], the words that are listed whatever their hits."""

    ids: Tensor | None
    length: int


class Cut(NamedTuple):
    """How many words pass, and how many are listed; the lowest level that fits whole, and the room left under it."""

    passing: tl.tensor
    total: tl.tensor
    level: tl.tensor
    ties: tl.tensor


def new_levels(counts: Tensor, vocabulary: int) -> Levels:
    """counts: [items, LEVELS] int32, which must be zero by the first launch."""
    items = counts.shape[0]
    of_words = counts.new_empty((items, vocabulary), dtype=torch.int16)
    tile_counts = of_words.new_empty((items, triton.cdiv(vocabulary, TILE.value), LEVELS.value))
    return Levels(of_words, tile_counts, counts, vocabulary)


def required_of(ids: Tensor | None) -> Required:
    return Required(None, 0) if ids is None or not ids.numel() else Required(ids, ids.shape[1])


@triton.jit
def count_levels(level: tl.tensor, item: tl.tensor, tile: tl.tensor, required: Required, levels: Levels) -> None:
    vocabulary = levels.vocabulary
    word = tile * TILE + tl.arange(0, TILE)
    of_words = levels.of_words + item * vocabulary
    every_level = tl.arange(0, LEVELS)
    own = levels.tile_counts + (item * tl.cdiv(vocabulary, TILE) + tile) * LEVELS
    # No race: this program alone touches its tile of `of_words` and its row of `tile_counts`; barriers order its steps.
    tl.store(of_words + word, level, mask=word < vocabulary)
    if required.ids is not None:
        tl.debug_barrier()
        for first in range(0, required.length, TILE):
            place = first + tl.arange(0, TILE)
            wanted = tl.load(required.ids + item * required.length + place, mask=place < required.length, other=-1)
            mine = (wanted >= tile * TILE) & (wanted < tl.minimum((tile + 1) * TILE, vocabulary))
            tl.store(of_words + wanted, REQUIRED_LEVEL, mask=mine)
        tl.debug_barrier()
        level = tl.load(of_words + word, mask=word < vocabulary, other=0, volatile=True).to(tl.int32)
    # A tile holds only a few different levels, so they are counted one at a time, from the top.
    level = tl.where(word < vocabulary, level, -1)
    at_or_above = tl.zeros([LEVELS], tl.int32)
    current = tl.max(level)
    while current >= 0:
        count = tl.sum((level == current).to(tl.int32))
        at_or_above += tl.where(every_level <= current, count, 0)
        # No race: integer additions commute, and `counts` is read by the next launch only.
        tl.atomic_add(levels.counts + item * LEVELS + current, count, sem="relaxed")
        current = tl.max(tl.where(level < current, level, -1))
    tl.store(own + every_level, at_or_above)


@triton.jit
def find_cut(levels: Levels, item: tl.tensor, threshold: int, capacity: int, minimum: int) -> Cut:
    every_level = tl.arange(0, LEVELS)
    at_or_above = tl.cumsum(tl.load(levels.counts + item * LEVELS + every_level), 0, reverse=True)
    passing = tl.sum(tl.where(every_level == threshold, at_or_above, 0))
    total = tl.minimum(tl.minimum(tl.maximum(passing, minimum), capacity), levels.vocabulary)
    cut = tl.sum((at_or_above > total).to(tl.int32))
    whole = tl.max(tl.where(at_or_above <= total, at_or_above, 0))
    return Cut(passing, total, cut, total - whole)


@triton.jit
def chosen_in_tile(
    levels: Levels, item: tl.tensor, tile: tl.tensor, cut: tl.tensor, room: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The tile's words, and which are listed. The level under the cut fills `room`, lowest ids first."""
    word = tile * TILE + tl.arange(0, TILE)
    vocabulary = levels.vocabulary
    level = tl.load(levels.of_words + item * vocabulary + word, mask=word < vocabulary, other=-2).to(tl.int32)
    tied = level == cut - 1
    return word, (level >= cut) | (tied & (tl.cumsum(tied.to(tl.int32), 0) <= room))


@triton.jit
def count_before(tile_counts: tl.tensor, item: tl.tensor, tile: tl.tensor, tiles: int, level: tl.tensor) -> tl.tensor:
    """The words at or above `level` in the earlier tiles."""
    total = tl.zeros([256], tl.int32)
    for first in range(0, tile, 256):
        earlier = first + tl.arange(0, 256)
        place = (item * tiles + earlier) * LEVELS + level
        total += tl.load(tile_counts + place, mask=earlier < tl.where(level < LEVELS, tile, 0), other=0).to(tl.int32)
    return tl.sum(total)


@triton.jit
def write_ids(
    ids: tl.tensor, chosen: tl.tensor, tile: tl.tensor, tiles: int, before: tl.tensor, total: tl.tensor, capacity: int
) -> None:
    # No race: `before` gives each tile its own stretch below `total`, and the tiles take turns in the padding above it.
    lane = tl.arange(0, TILE)
    tl.store(ids + before + tl.cumsum(chosen.to(tl.int32), 0) - 1, tile * TILE + lane, mask=chosen)
    for first in range(total + tile * TILE, capacity, tiles * TILE):
        tl.store(ids + first + lane, -1, mask=first + lane < capacity)
