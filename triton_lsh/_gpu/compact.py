import triton
import triton.language as tl
from torch import Tensor

from .levels import (
    LEVELS,
    REQUIRED_LEVEL,
    TILE,
    Levels,
    Required,
    chosen_in_tile,
    count_before,
    count_levels,
    find_cut,
    new_levels,
    required_of,
    write_ids,
)
from .runtime import OPTIONS, launched, split_program


@launched
@triton.jit
def hit_levels_kernel(hit_counts: tl.tensor, required: Required, levels: Levels, rows: int) -> None:
    vocabulary = levels.vocabulary
    item, tile = split_program(tl.cdiv(vocabulary, TILE))
    word = tile * TILE + tl.arange(0, TILE)
    level = tl.zeros([TILE], tl.int32)
    for row in range(rows):
        hits = tl.load(hit_counts + (item * rows + row) * vocabulary + word, mask=word < vocabulary, other=0)
        level = tl.maximum(level, tl.minimum(hits.to(tl.int32), REQUIRED_LEVEL - 1))
    count_levels(level, item, tile, required, levels)


@launched
@triton.jit
def compact_kernel(
    levels: Levels, ids: tl.tensor, passed: tl.tensor, threshold: int, capacity: int, minimum: int
) -> None:
    tiles = tl.cdiv(levels.vocabulary, TILE)
    item, tile = split_program(tiles)
    cut = find_cut(levels, item, threshold, capacity, minimum)
    tl.store(passed + item, cut.passing, mask=tile == 0)
    before = count_before(levels.tile_counts, item, tile, tiles, cut.level)
    tied_before = count_before(levels.tile_counts, item, tile, tiles, tl.maximum(cut.level - 1, 0)) - before
    _, chosen = chosen_in_tile(levels, item, tile, cut.level, cut.ties - tied_before)
    start = before + tl.minimum(tied_before, cut.ties)
    write_ids(ids + item * capacity, chosen, tile, tiles, start, cut.total, capacity)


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
    levels = new_levels(passed.new_zeros((items, LEVELS.value)), vocabulary)
    grid = (items * triton.cdiv(vocabulary, TILE.value),)
    hit_levels_kernel[grid](hit_counts, required_of(required), levels, rows, num_warps=8, **OPTIONS)
    compact_kernel[grid](levels, ids, passed, threshold, capacity, minimum, num_warps=8, **OPTIONS)
