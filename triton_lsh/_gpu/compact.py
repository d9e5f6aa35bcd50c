import triton
import triton.language as tl
from torch import Tensor

from .levels import (
    LEVELS,
    REQUIRED_LEVEL,
    TILE,
    chosen_in_tile,
    count_before,
    count_levels,
    find_cut,
    scratch,
    write_ids,
)
from .runtime import OPTIONS, launched, split_program


@launched
@triton.jit
def hit_levels_kernel(
    hit_counts: tl.tensor, required: tl.tensor, levels: tl.tensor, tile_counts: tl.tensor, counts: tl.tensor,
    rows: int, vocabulary: int, required_count: int,
) -> None:  # fmt: skip
    item, tile = split_program(tl.cdiv(vocabulary, TILE))
    word = tile * TILE + tl.arange(0, TILE)
    level = tl.zeros([TILE], tl.int32)
    for row in range(rows):
        hits = tl.load(hit_counts + (item * rows + row) * vocabulary + word, mask=word < vocabulary, other=0)
        level = tl.maximum(level, tl.minimum(hits, REQUIRED_LEVEL - 1))
    count_levels(level, item, tile, vocabulary, required, required_count, levels, tile_counts, counts)


@launched
@triton.jit
def compact_kernel(
    levels: tl.tensor, tile_counts: tl.tensor, counts: tl.tensor, ids: tl.tensor, passed: tl.tensor,
    vocabulary: int, threshold: int, capacity: int, minimum: int,
) -> None:  # fmt: skip
    tiles = tl.cdiv(vocabulary, TILE)
    item, tile = split_program(tiles)
    passing, total, cut, ties = find_cut(counts, item, vocabulary, threshold, capacity, minimum)
    tl.store(passed + item, passing, mask=tile == 0)
    before = count_before(tile_counts, item, tile, tiles, cut)
    tied_before = count_before(tile_counts, item, tile, tiles, tl.maximum(cut - 1, 0)) - before
    _, chosen = chosen_in_tile(levels, item, tile, vocabulary, cut, ties - tied_before)
    write_ids(ids + item * capacity, chosen, tile, tiles, before + tl.minimum(tied_before, ties), total, capacity)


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
    tiles, levels, tile_counts = scratch(items, vocabulary, ids.device)
    counted = levels, tile_counts, hit_counts.new_zeros((items, LEVELS.value))
    required_count = 0 if required is None else required.shape[1]
    hit_levels_kernel[(items * tiles,)](
        hit_counts,
        required if required_count else None,
        *counted,
        rows,
        vocabulary,
        required_count,
        num_warps=8,
        **OPTIONS,
    )
    compact_kernel[(items * tiles,)](
        *counted, ids, passed, vocabulary, threshold, capacity, minimum, num_warps=8, **OPTIONS
    )
