"""Stage 3 in two launches, with no sort and no atomics. Each program has one tile of one item's words.

The first launch counts each tile's words at or above every level. From those counts, the second finds the lowest level
that is listed, and where its own tile's words go.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..contract import _sizes
from .runtime import OPTIONS, ceiling, launched, split_program

_TILE = tl.constexpr(1024)
_ROWS = tl.constexpr(8)
_TILES = tl.constexpr(256)


class Levels(NamedTuple):
    """of_words: [items, tiles * TILE] and counts: [items, tiles, levels], both int16. The highest level is required."""

    of_words: Tensor
    counts: Tensor
    vocabulary: int


@launched
@triton.jit(do_not_specialize=["rows", "required_count"])
def levels_kernel(
    hit_counts: tl.tensor, required: tl.tensor, levels: Levels, rows: int, required_count: int, LEVELS: tl.constexpr
) -> None:
    vocabulary = levels.vocabulary
    program = tl.program_id(0).to(tl.int64)
    item, tile = split_program(tl.cdiv(vocabulary, _TILE))
    lane = tl.arange(0, _TILE)
    word = tile * _TILE + lane
    level = tl.zeros([_TILE], tl.int32)
    for first in range(0, rows, _ROWS):
        for row in tl.static_range(_ROWS):
            inside = word < tl.where(first + row < rows, vocabulary, 0)
            hits = tl.load(hit_counts + (item * rows + first + row) * vocabulary + word, mask=inside, other=0)
            level = tl.maximum(level, hits.to(tl.int32))
    level = tl.where(word < vocabulary, tl.minimum(level, LEVELS - 2), -1)
    # No race: this program alone touches its tile, and barriers order its steps.
    tile_levels = levels.of_words + program * _TILE
    tl.store(tile_levels + lane, level)
    if required is not None:
        tl.debug_barrier()
        for first in range(0, required_count, _TILE):
            wanted = tl.load(required + item * required_count + first + lane, first + lane < required_count, -1)
            is_own = (wanted >= tile * _TILE) & (wanted < tl.minimum((tile + 1) * _TILE, vocabulary))
            # Where an id is required twice, two threads write the same value.
            tl.store(tile_levels + wanted - tile * _TILE, LEVELS - 1, mask=is_own)
        tl.debug_barrier()
        level = tl.load(tile_levels + lane).to(tl.int32)

    # A tile holds only a few different levels, so they are counted one at a time, from the top.
    every_level = tl.arange(0, LEVELS)
    at_or_above = tl.full([LEVELS], tl.minimum(vocabulary - tile * _TILE, _TILE), tl.int32)
    at_or_above = tl.where(every_level == 0, at_or_above, 0)
    current = tl.max(level)
    while current > 0:
        at_or_above += tl.where(
            (every_level > 0) & (every_level <= current), tl.sum((level == current).to(tl.int32)), 0
        )
        current = tl.max(tl.where(level < current, level, 0))
    tl.store(levels.counts + program * LEVELS + every_level, at_or_above)


@triton.jit
def _reaching(counts: tl.tensor, level: tl.tensor, tiles: tl.tensor, LEVELS: tl.constexpr) -> tl.tensor:
    """How many words of an item's first tiles are at or above `level`."""
    total = tl.zeros([_TILES], tl.int32)
    for first in range(0, tiles, _TILES):
        tile = first + tl.arange(0, _TILES)
        total += tl.load(counts + tile * LEVELS + level, mask=tile < tl.where(level < LEVELS, tiles, 0), other=0)
    return tl.sum(total)


@launched
@triton.jit(do_not_specialize=["threshold", "capacity", "minimum"])
def compact_kernel(
    levels: Levels, ids: tl.tensor, passed: tl.tensor, threshold: int, capacity: int, minimum: int, LEVELS: tl.constexpr
) -> None:
    tiles = tl.cdiv(levels.vocabulary, _TILE)
    item, tile = split_program(tiles)
    lane = tl.arange(0, _TILE)
    level = tl.load(levels.of_words + (item * tiles + tile) * _TILE + lane).to(tl.int32)
    counts = levels.counts + item * tiles * LEVELS
    cut = tl.minimum(threshold, LEVELS - 1)
    passing = _reaching(counts, cut, tiles, LEVELS)
    tl.store(passed + item, passing, mask=tile == 0)
    total = tl.minimum(tl.minimum(tl.maximum(passing, minimum), capacity), levels.vocabulary)

    is_listed = level >= cut
    before = _reaching(counts, cut, tile, LEVELS)
    if total != passing:
        # Bisect for the highest level that `total` words reach. Its lowest ids fill the room that those above leave.
        cut = 0
        step = LEVELS // 2
        while step > 0:
            cut += tl.where(_reaching(counts, cut + step, tiles, LEVELS) >= total, step, 0)
            step //= 2
        room = total - _reaching(counts, cut + 1, tiles, LEVELS)
        above = _reaching(counts, cut + 1, tile, LEVELS)
        tied = _reaching(counts, cut, tile, LEVELS) - above
        is_listed = (level > cut) | ((level == cut) & (tied + tl.cumsum((level == cut).to(tl.int32), 0) <= room))
        before = above + tl.minimum(tied, room)

    # No race: `before` gives each tile its own stretch below `total`, and the tiles take turns in the padding above it.
    item_ids = ids + item * capacity
    tl.store(item_ids + before + tl.cumsum(is_listed.to(tl.int32), 0) - 1, tile * _TILE + lane, mask=is_listed)
    for first in range(total + tile * _TILE, capacity, tiles * _TILE):
        tl.store(item_ids + first + lane, -1, mask=first + lane < capacity)


def launch(
    hit_counts: Tensor,
    threshold: int,
    capacity: int,
    required: Tensor | None,
    minimum: int,
    ids: Tensor,
    passed: Tensor,
) -> None:
    items, rows, vocabulary = hit_counts.shape
    tiles = ceiling(vocabulary, _TILE.value)
    # A mask has the levels 0 and 1, and the required words' above them.
    count = 4 if hit_counts.dtype == torch.bool else _sizes.LEVELS
    of_words = ids.new_empty((items, tiles * _TILE.value), dtype=torch.int16)
    levels = Levels(of_words, of_words.new_empty((items, tiles, count)), vocabulary)
    required_count = 0 if required is None else required.shape[1]
    grid = (items * tiles,)
    levels_kernel[grid](
        hit_counts, required if required_count else None, levels, rows, required_count, count, num_warps=8, **OPTIONS
    )
    compact_kernel[grid](levels, ids, passed, threshold, capacity, minimum, count, num_warps=8, **OPTIONS)
