"""Each program finds and rescores one block of an item's candidates."""

import triton
import triton.language as tl

from ...ops._wta_step import Shortlist
from ..levels import LEVELS, TILE, Cut, Levels, chosen_in_tile, find_cut
from ..rescore import products
from ..rounding import Rescoring, after_product
from ..runtime import INF, ROWS, launched, split_program

BLOCK, TILES = tl.constexpr(32), tl.constexpr(256)


@triton.jit
def _list_block(levels: Levels, ids: tl.tensor, item: tl.tensor, low: tl.tensor, cut: Cut) -> None:
    """Write the ids of the candidates from `low` on. It visits only the tiles that hold them."""
    tiles = tl.cdiv(levels.vocabulary, TILE)
    lane = tl.arange(0, TILES)
    above_so_far, tied_so_far = tl.zeros([], tl.int32), tl.zeros([], tl.int32)
    for first in range(0, tiles, TILES):
        own = levels.tile_counts + (item * tiles + first + lane) * LEVELS
        inside = first + lane < tiles
        above = tl.load(own + cut.level, mask=first + lane < tl.where(cut.level < LEVELS, tiles, 0), other=0).to(
            tl.int32
        )
        tied = tl.load(own + tl.maximum(cut.level - 1, 0), mask=inside, other=0).to(tl.int32) - above
        tied_end = tied_so_far + tl.cumsum(tied, 0)
        above_end = above_so_far + tl.cumsum(above, 0)
        end = above_end + tl.minimum(tied_end, cut.ties)
        start = above_end - above + tl.minimum(tied_end - tied, cut.ties)
        waiting = tl.where((end > start) & (end > low) & (start < low + BLOCK), lane, TILES)
        tile = tl.min(waiting)
        while tile < TILES:
            before = tl.sum(tl.where(lane == tile, start, 0))
            tied_before = tl.sum(tl.where(lane == tile, tied_end - tied, 0))
            word, chosen = chosen_in_tile(levels, item, first + tile, cut.level, cut.ties - tied_before)
            place = before + tl.cumsum(chosen.to(tl.int32), 0) - 1
            tl.store(ids + place, word, mask=chosen & (place >= low) & (place < low + BLOCK))
            tile = tl.min(tl.where(waiting > tile, waiting, TILES))
        above_so_far = above_so_far + tl.sum(above)
        tied_so_far = tied_so_far + tl.sum(tied)


@launched
@triton.jit(do_not_specialize=["threshold", "minimum"])
def shortlist_kernel(
    head: Rescoring, levels: Levels, found: Shortlist, rows: int, threshold: int, capacity: int, minimum: int
) -> None:
    item, block = split_program(tl.cdiv(capacity, BLOCK))
    cut = find_cut(levels, item, threshold, capacity, minimum)
    low = (block * BLOCK).to(tl.int32)
    ids = found.ids + item * capacity
    column = low + tl.arange(0, BLOCK)
    tl.store(ids + column, -1, mask=(column >= cut.total) & (column < capacity))
    if low < cut.total:
        _list_block(levels, ids, item, low, cut)
    # No race: this block of ids is this program's alone.
    tl.debug_barrier()
    word = tl.load(ids + column, mask=column < cut.total, other=-1, volatile=True)

    end = (item + 1) * rows
    for first in range(item * rows, end, ROWS):
        row = first + tl.arange(0, ROWS)
        logits = tl.full([BLOCK, ROWS], -INF, tl.float32)
        if low < cut.total:
            sums = products(head.hidden, tl.minimum(row, end - 1), head.weight, head.bias, word, head.dim)
            logits = tl.where((word >= 0)[:, None], after_product(head, sums, word[:, None]), -INF)
        inside = (row < end)[None, :] & (column < capacity)[:, None]
        tl.store(found.logits + row[None, :] * capacity + column[:, None], logits, mask=inside)
