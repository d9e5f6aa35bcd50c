"""An item's best continuations, from its blocks' summaries. They lie in the k blocks whose own best are highest."""

import triton
import triton.language as tl

from ..best_keys import LANES, best_keys
from ..keys import NOTHING, key_of, place_of, score_of
from ..runtime import INF, ROWS

BLOCK = tl.constexpr(32)
_BLOCKS = tl.constexpr(128)


@triton.jit
def unbanned(logits: tl.tensor, word: tl.tensor, row: tl.tensor, banned: tl.tensor, vocabulary: int) -> tl.tensor:
    """-inf for a banned word. Padding has that already."""
    if banned is not None:
        logits = tl.where(tl.load(banned + row * vocabulary + word, mask=word >= 0, other=0) != 0, -INF, logits)
    return logits


@triton.jit
def normalise(masses: tl.tensor, normaliser: tl.tensor, rows: int, blocks: int, temperature: float) -> None:
    for first_row in range(0, rows, ROWS):
        row, total = first_row + tl.arange(0, ROWS), tl.full([ROWS], -INF, tl.float32)
        for first in range(0, blocks, _BLOCKS):
            block = first + tl.arange(0, _BLOCKS)[None, :]
            inside = (row < rows)[:, None] & (block < blocks)
            parts = tl.load(masses + row[:, None] * blocks + block, mask=inside, other=-INF, volatile=True)
            peak = tl.maximum(tl.maximum(tl.max(parts, 1), total), -3e38)
            total = peak + tl.log(tl.sum(tl.exp(parts - peak[:, None]), 1) + tl.exp(total - peak))
        tl.store(normaliser + row, tl.where(temperature > 0, total, 0.0), mask=row < rows)


@triton.jit
def _scores(logits: tl.tensor, row: tl.tensor, found: tl.tuple, offsets: tl.tensor, temperature: float) -> tl.tensor:
    scores = logits - tl.load(found.normaliser + row) * temperature
    if offsets is not None:
        scores += tl.load(offsets + row)
    return tl.where(logits == -INF, -INF, scores)


@triton.jit
def pick(
    peaks: tl.tensor, room: int, found: tl.tuple, offsets: tl.tensor, banned: tl.tensor, item: tl.tensor,
    rows: int, vocabulary: int, capacity: int, k: int, temperature: float,
) -> None:  # fmt: skip
    """`peaks` holds each row's best key in each block, with `room` for keys there and as much after it.

    The item's `rows` and `words` hold keys until the last stage.
    """
    blocks, first_row, ids = tl.cdiv(capacity, BLOCK), item * rows, found.ids + item * capacity
    cells, spare = rows * blocks, peaks + room
    best_cells, best = found.rows + item * k, found.words + item * k
    for first in range(0, cells, LANES):
        cell = first + tl.arange(0, LANES)
        key, row = tl.load(peaks + cell, mask=cell < cells, volatile=True), tl.minimum(cell // blocks, rows - 1)
        scores = _scores(score_of(key), first_row + row, found, offsets, temperature)
        tl.store(peaks + cell, key_of(scores, row * capacity + place_of(key)), mask=cell < cells)
    best_keys(peaks, cells, k, spare, best_cells)

    size = tl.minimum(k, cells) * BLOCK
    for first in range(0, size, LANES):
        lane = first + tl.arange(0, LANES)
        place = place_of(tl.load(best_cells + tl.minimum(lane, size - 1) // BLOCK))
        row, column = place // capacity, place % capacity // BLOCK * BLOCK + lane % BLOCK
        word = tl.load(ids + column, mask=column < capacity, other=-1, volatile=True)
        logits = tl.load(found.logits + (first_row + row) * capacity + column, mask=column < capacity, volatile=True)
        logits = unbanned(logits, word, first_row + row, banned, vocabulary)
        key = key_of(_scores(logits, first_row + row, found, offsets, temperature), row * capacity + column)
        tl.store(peaks + lane, tl.where(column < capacity, key, NOTHING), mask=lane < size)
    best_keys(peaks, size, k, spare, best)

    for first in range(0, k, LANES):
        rank = first + tl.arange(0, LANES)
        key = tl.load(best + rank, mask=rank < k)
        word = tl.load(ids + place_of(key) % capacity, mask=rank < k, volatile=True)
        tl.store(found.scores + item * k + rank, score_of(key), mask=rank < k)
        tl.store(best_cells + rank, place_of(key) // capacity, mask=rank < k)
        tl.store(best + rank, tl.maximum(word, 0), mask=rank < k)
