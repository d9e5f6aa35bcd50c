"""Each program finds and rescores one block of an item's candidates. The last one to finish picks the best."""

import triton
import triton.language as tl

from ..keys import NOTHING, key_of, place_of, score_of
from ..levels import LEVELS, TILE, chosen_in_tile, find_cut
from ..rescore import exact_logits
from ..runtime import INF, ROWS, split_program
from ..sign.words import Rescoring, after_product

BLOCK = tl.constexpr(32)
TILES, CELLS = tl.constexpr(256), tl.constexpr(1024)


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


@triton.jit
def _keys(
    logits: tl.tensor, word: tl.tensor, column: tl.tensor, row: tl.tensor, banned: tl.tensor, sizes: tl.tuple
) -> tl.tensor:
    """By logit within a row, with -inf for padding and banned words."""
    vocabulary, capacity = sizes
    is_out = word < 0
    if banned is not None:
        is_out = is_out | (tl.load(banned + row * vocabulary + word, mask=word >= 0, other=0) != 0)
    return tl.where(column < capacity, key_of(tl.where(is_out, -INF, logits), column), NOTHING)


@triton.jit
def _normalise(masses: tl.tensor, normaliser: tl.tensor, rows: int, blocks: int, temperature: float) -> None:
    for first_row in range(0, rows, ROWS):
        row, total = first_row + tl.arange(0, ROWS), tl.full([ROWS], -INF, tl.float32)
        for first in range(0, blocks, 64):
            block = first + tl.arange(0, 64)[None, :]
            inside = (row < rows)[:, None] & (block < blocks)
            parts = tl.load(masses + row[:, None] * blocks + block, mask=inside, other=-INF, volatile=True)
            peak = tl.maximum(tl.maximum(tl.max(parts, 1), total), -3e38)
            total = peak + tl.log(tl.sum(tl.exp(parts - peak[:, None]), 1) + tl.exp(total - peak))
        tl.store(normaliser + row, tl.where(temperature > 0, total, 0.0), mask=row < rows)


@triton.jit
def _pick(
    peaks: tl.tensor, found: tl.tuple, offsets: tl.tensor, banned: tl.tensor, item: tl.tensor,
    rows: int, blocks: int, sizes: tl.tuple, k: int, temperature: float,
) -> None:  # fmt: skip
    """`peaks` holds each row's best key in each block. A winner's block is read again for its runner-up."""
    capacity = sizes[1]
    for rank in range(k):
        tl.debug_barrier()
        best = tl.full([CELLS], NOTHING, tl.int64)
        for first in range(0, rows * blocks, CELLS):
            cell = first + tl.arange(0, CELLS)
            key = tl.load(peaks + cell, mask=cell < rows * blocks, other=NOTHING, volatile=True)
            own_row, real = cell // blocks, key != NOTHING
            loss = tl.load(found.normaliser + item * rows + own_row, mask=real, other=0.0, volatile=True) * temperature
            score = score_of(key) - loss
            if offsets is not None:
                score += tl.load(offsets + item * rows + own_row, mask=real, other=0.0)
            score = tl.where(score_of(key) == -INF, -INF, score)
            best = tl.maximum(best, tl.where(real, key_of(score, own_row * capacity + place_of(key)), NOTHING))
        winner = tl.max(best)
        row, place = place_of(winner) // capacity, place_of(winner) % capacity
        column = place // BLOCK * BLOCK + tl.arange(0, BLOCK)
        word = tl.load(found.ids + item * capacity + column, mask=column < capacity, other=-1, volatile=True)
        tl.store(found.scores + item * k + rank, score_of(winner))
        tl.store(found.rows + item * k + rank, row)
        tl.store(found.words + item * k + rank, tl.max(tl.where(column == place, word, 0)))
        logits = tl.load(found.logits + (item * rows + row) * capacity + column, mask=column < capacity, volatile=True)
        keys = _keys(logits, word, column, item * rows + row, banned, sizes)
        taken = tl.max(tl.where(column == place, keys, NOTHING))
        tl.store(peaks + row * blocks + place // BLOCK, tl.max(tl.where(keys < taken, keys, NOTHING)))


@triton.jit(do_not_specialize=["k", "threshold", "minimum"])
def shortlist_kernel(
    head: Rescoring, ranked: tl.tuple, summaries: tl.tuple, tickets: tl.tensor, found: tl.tuple,
    offsets: tl.tensor, banned: tl.tensor, rows: int, vocabulary: int, threshold: int, capacity: int, minimum: int,
    k: int, temperature: float,
) -> None:  # fmt: skip
    blocks = tl.cdiv(capacity, BLOCK)
    item, block = split_program(blocks)
    masses, peaks = summaries[0] + item * rows * blocks, summaries[1] + item * rows * blocks
    _, total, cut, ties = find_cut(ranked[2], item, vocabulary, threshold, capacity, minimum)
    low, ids = (block * BLOCK).to(tl.int32), found.ids + item * capacity
    column = low + tl.arange(0, BLOCK)
    tl.store(ids + column, -1, mask=(column >= total) & (column < capacity))
    if low < total:
        _list_block(ranked, ids, item, low, vocabulary, (cut, ties, total))
    # No race: this block of ids is this program's alone until it has taken its ticket.
    tl.debug_barrier()
    word = tl.load(ids + column, mask=column < total, other=-1, volatile=True)

    DEPTH: tl.constexpr = 512 // head.weight.dtype.element_ty.primitive_bitwidth  # type: ignore[attr-defined]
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
        keys = _keys(logits, words, column[None, :], safe_row, banned, (vocabulary, capacity))
        tl.store(peaks + row * blocks + block, tl.max(keys, 1), mask=row < rows)

    # No race: the barrier orders every thread's stores before the ticket, which releases them. The program that gets
    # the last ticket has acquired them all, and reads past its own cache.
    tl.debug_barrier()
    if tl.atomic_add(tickets + item, 1, sem="acq_rel") == blocks - 1:
        tl.debug_barrier()
        tl.store(found.listed + item, total)
        _normalise(masses, found.normaliser + item * rows, rows, blocks, temperature)
        _pick(peaks, found, offsets, banned, item, rows, blocks, (vocabulary, capacity), k, temperature)
