"""Each program finds and rescores one block of an item's candidates. The last one to finish picks the best."""

import triton
import triton.language as tl

from ..keys import NOTHING, key_of
from ..levels import LEVELS, TILE, chosen_in_tile, find_cut
from ..rescore import exact_logits
from ..runtime import INF, ROWS, split_program
from ..sign.words import Rescoring, after_product
from .pick import BLOCK, normalise, pick, unbanned

TILES = tl.constexpr(256)


@triton.jit
def _list_block(
    ranked: tl.tuple, ids: tl.tensor, item: tl.tensor, low: tl.tensor, vocabulary: int, cuts: tl.tuple
) -> None:
    """Write the ids of the candidates from `low` on. It visits only the tiles that hold them."""
    levels, tile_counts, _ = ranked
    cut, ties, _ = cuts
    tiles, lane = tl.cdiv(vocabulary, TILE), tl.arange(0, TILES)
    above_so_far, tied_so_far = tl.zeros([], tl.int32), tl.zeros([], tl.int32)
    for first in range(0, tiles, TILES):
        own, inside = tile_counts + (item * tiles + first + lane) * LEVELS, first + lane < tiles
        above = tl.load(own + cut, mask=first + lane < tl.where(cut < LEVELS, tiles, 0), other=0).to(tl.int32)
        tied = tl.load(own + tl.maximum(cut - 1, 0), mask=inside, other=0).to(tl.int32) - above
        tied_end = tied_so_far + tl.cumsum(tied, 0)
        above_end = above_so_far + tl.cumsum(above, 0)
        end, start = above_end + tl.minimum(tied_end, ties), above_end - above + tl.minimum(tied_end - tied, ties)
        waiting = tl.where((end > start) & (end > low) & (start < low + BLOCK), lane, TILES)
        tile = tl.min(waiting)
        while tile < TILES:
            before = tl.sum(tl.where(lane == tile, start, 0))
            tied_before = tl.sum(tl.where(lane == tile, tied_end - tied, 0))
            word, chosen = chosen_in_tile(levels, item, first + tile, vocabulary, cut, ties - tied_before)
            place = before + tl.cumsum(chosen.to(tl.int32), 0) - 1
            tl.store(ids + place, word, mask=chosen & (place >= low) & (place < low + BLOCK))
            tile = tl.min(tl.where(waiting > tile, waiting, TILES))
        above_so_far, tied_so_far = above_so_far + tl.sum(above), tied_so_far + tl.sum(tied)


@triton.jit(do_not_specialize=["k", "threshold", "minimum"])
def shortlist_kernel(
    head: Rescoring, ranked: tl.tuple, summaries: tl.tuple, tickets: tl.tensor, found: tl.tuple,
    offsets: tl.tensor, banned: tl.tensor, rows: int, vocabulary: int, threshold: int, capacity: int, minimum: int,
    k: int, temperature: float,
) -> None:  # fmt: skip
    blocks = tl.cdiv(capacity, BLOCK)
    item, block = split_program(blocks)
    masses, peaks, room = summaries
    masses, peaks = masses + item * rows * blocks, peaks + item * 2 * room
    _, total, cut, ties = find_cut(ranked[2], item, vocabulary, threshold, capacity, minimum)
    low, ids = (block * BLOCK).to(tl.int32), found.ids + item * capacity
    column = low + tl.arange(0, BLOCK)
    tl.store(ids + column, -1, mask=(column >= total) & (column < capacity))
    if low < total:
        _list_block(ranked, ids, item, low, vocabulary, (cut, ties, total))
    # No race: this block of ids is this program's alone until it has taken its ticket.
    tl.debug_barrier()
    word = tl.load(ids + column, mask=column < total, other=-1, volatile=True)

    # In fp32, tl.dot holds its operands in registers.
    DEPTH: tl.constexpr = 16 if head.weight.dtype.element_ty == tl.float32 else 64  # type: ignore[attr-defined]
    for first in range(0, rows, ROWS):
        row = first + tl.arange(0, ROWS)
        logits = tl.full([ROWS, BLOCK], -INF, tl.float32)
        if low < total:
            end = (item + 1) * rows
            logits = exact_logits(
                head.hidden, item * rows + row, end, head.weight, head.bias, word, vocabulary, head.dim, DEPTH
            )
            logits = tl.where((word >= 0)[None, :], after_product(head, logits, word[None, :]), -INF)
        inside = (row < rows)[:, None] & (column < capacity)[None, :]
        tl.store(found.logits + (item * rows + row[:, None]) * capacity + column[None, :], logits, mask=inside)
        scaled = logits / tl.where(temperature > 0, temperature, 1.0)
        peak = tl.maximum(tl.max(scaled, 1), -3e38)
        tl.store(
            masses + row * blocks + block, peak + tl.log(tl.sum(tl.exp(scaled - peak[:, None]), 1)), mask=row < rows
        )
        safe_row = item * rows + tl.minimum(row, rows - 1)[:, None]
        words = tl.broadcast_to(word[None, :], [ROWS, BLOCK])
        keys = key_of(unbanned(logits, words, safe_row, banned, vocabulary), column[None, :])
        keys = tl.where((column < capacity)[None, :], keys, NOTHING)
        tl.store(peaks + row * blocks + block, tl.max(keys, 1), mask=row < rows)

    # No race: the barrier orders every thread's stores before the ticket, which releases them. The program that gets
    # the last ticket has acquired them all, and reads past its own cache.
    tl.debug_barrier()
    if tl.atomic_add(tickets + item, 1, sem="acq_rel") == blocks - 1:
        tl.debug_barrier()
        tl.store(found.listed + item, total)
        normalise(masses, found.normaliser + item * rows, rows, blocks, temperature)
        if k > 0:
            tl.debug_barrier()
            pick(peaks, room, found, offsets, banned, item, rows, vocabulary, capacity, k, temperature)
