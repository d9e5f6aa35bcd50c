"""The k best (row, column) pairs of one item, found by a single program."""

import triton
import triton.language as tl

LANES = tl.constexpr(512)
NOTHING = tl.constexpr(-(2**63))


@triton.jit
def _flip(bits: tl.tensor) -> tl.tensor:
    """Maps a float's bits to an integer of the same order, and back."""
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


@triton.jit
def _keys(
    logits: tl.tensor, shifts: tl.tensor, offsets: tl.tensor, place: tl.tensor, rows: int, columns: int
) -> tl.tensor:
    """Distinct int64 keys that order by score, NaN first as in torch, and then by earlier place."""
    real = place < rows * columns
    score = tl.load(logits + place, mask=real, other=0.0, cache_modifier=".cg")
    score -= tl.load(shifts + place // columns, mask=real, other=0.0, cache_modifier=".cg")
    if offsets is not None:
        score += tl.load(offsets + place // columns, mask=real, other=0.0)
    ordered = tl.where(score == score, _flip(score.to(tl.int32, bitcast=True)), 0x7FC00000)
    return tl.where(real, (ordered.to(tl.int64) << 32) | (0x7FFFFFFF - place).to(tl.int64), NOTHING)


@triton.jit
def write_best(
    logits: tl.tensor, shifts: tl.tensor, offsets: tl.tensor, ids: tl.tensor, scores: tl.tensor, places: tl.tensor,
    item: tl.tensor, rows: int, columns: int, vocabulary: int, k: int,
) -> tl.tensor:  # fmt: skip
    """Rank logits - shifts + offsets, and return the last score. Without `ids`, columns are words.

    Each lane keeps the best of every LANES-th pair. Taking a winner means searching again in its lane only.
    """
    logits += item * rows * columns
    shifts += item * rows
    if offsets is not None:
        offsets += item * rows
    lane = tl.arange(0, LANES)
    best = tl.full([LANES], NOTHING, tl.int64)
    for first in range(0, rows * columns, LANES):
        best = tl.maximum(best, _keys(logits, shifts, offsets, first + lane, rows, columns))
    score = tl.zeros([], tl.float32)
    for rank in range(k):
        winner = tl.max(best)
        place = 0x7FFFFFFF - (winner & 0x7FFFFFFF).to(tl.int32)
        score = _flip((winner >> 32).to(tl.int32)).to(tl.float32, bitcast=True)
        word = (place % columns).to(tl.int64)
        if ids is not None:
            word = tl.load(ids + item * columns + word)
        tl.store(scores + item * k + rank, score)
        tl.store(places + item * k + rank, place // columns * vocabulary + word)
        runners_up = tl.full([LANES], NOTHING, tl.int64)
        for start in range(place % LANES, rows * columns, LANES * LANES):
            keys = _keys(logits, shifts, offsets, start + lane * LANES, rows, columns)
            runners_up = tl.maximum(runners_up, tl.where(keys < winner, keys, NOTHING))
        best = tl.where(best == winner, tl.max(runners_up), best)
    return score
