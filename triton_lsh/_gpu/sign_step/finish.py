"""Add up the spans' sums, and either pick an item's best or bring a whole row into line with its normaliser."""

import triton
import triton.language as tl

from ...ops import _sign_step
from ..best_keys import LANES, best_keys
from ..keys import NOTHING, key_of, place_of, score_of
from ..runtime import INF, split_program
from ..sign.query import FACTS, TOTAL
from ..spans import SPAN
from .sweep import COMMON_ERROR, FOUND, LEFT, LISTED, REST, SCORED, VARIANCE, Work

CORRELATION = tl.constexpr(_sign_step.CORRELATION)
SPANS, ROWS = tl.constexpr(128), tl.constexpr(16)


@triton.jit
def _field(work: Work, row: tl.tensor, first: int, FIELD: tl.constexpr, other: float) -> tl.tensor:
    """[rows, SPANS]."""
    span = first + tl.arange(0, SPANS)[None, :]
    place = (FIELD * work.rows + row[:, None]) * work.spans + span
    return tl.load(work.sums + place, mask=span < work.spans, other=other)


@triton.jit
def _total(work: Work, row: tl.tensor, FIELD: tl.constexpr) -> tl.tensor:
    total = tl.zeros(row.shape, tl.float32)
    for first in range(0, work.spans, SPANS):
        total += tl.sum(_field(work, row, first, FIELD, 0.0), 1)
    return total


@triton.jit
def _sum_up(work: Work, out: tl.tuple, row: tl.tensor, CUT: tl.constexpr) -> None:
    """For several rows at once. One that is given twice is written twice, with the same values."""
    tl.store(out.scored + row, _total(work, row, SCORED).to(tl.int32))
    mass, deviation = tl.zeros(row.shape, tl.float32), tl.zeros(row.shape, tl.float32)
    if CUT:
        total = tl.load(work.facts + row * FACTS + TOTAL)
        mass = total + tl.log(_total(work, row, REST))
        for first in range(0, work.spans, SPANS):
            found = _field(work, row, first, FOUND, -INF)
            peak = tl.maximum(tl.maximum(tl.max(found, 1), mass), -3e38)
            mass = peak + tl.log(tl.sum(tl.exp(found - peak[:, None]), 1) + tl.exp(mass - peak))
        common = CORRELATION * _total(work, row, COMMON_ERROR)
        deviation = tl.sqrt(_total(work, row, VARIANCE) + common * common) * tl.exp(total - mass)
    tl.store(out.normaliser + row, mass)
    tl.store(out.normaliser_error + row, deviation)


@triton.jit
def finish_rows_kernel(work: Work, out: tl.tuple, shares: int, temperature: float, CUT: tl.constexpr) -> None:
    row, share = split_program(shares)
    one_row = row + tl.zeros([1], tl.int64)
    if share == 0:
        _sum_up(work, out, one_row, CUT)
    if CUT:
        rest, left = tl.sum(_total(work, one_row, REST)), tl.sum(_total(work, one_row, LEFT))
        shift = tl.where(rest < 2.718 * left, tl.log(rest / left), 1.0) * temperature
        word = share * SPAN + tl.arange(0, SPAN)
        place = row * work.columns + word
        estimated = tl.load(work.is_exact + place, mask=word < work.columns, other=1) == 0
        estimates = tl.load(work.logits + place, mask=estimated)
        # No estimate may rise to where it could be picked: at most halfway to the floor.
        room = tl.maximum((tl.load(out.floor + row) - estimates) / 2, 0.0)
        tl.store(work.logits + place, estimates + tl.where(room < shift, room, shift), mask=estimated)


@triton.jit(do_not_specialize=["k", "picks"])
def pick_kernel(
    work: Work, out: tl.tuple, offsets: tl.tensor, k: int, picks: int, temperature: float, CUT: tl.constexpr
) -> None:
    """Rank the spans' keys again, now with each row's offset and normaliser. `out.words` holds keys until the end."""
    item, lane = tl.program_id(0).to(tl.int64), tl.arange(0, LANES)
    first_row, lists = item * work.rows_per_item, work.rows_per_item * work.spans
    for first in range(0, work.rows_per_item, ROWS):
        _sum_up(work, out, first_row + tl.minimum(first + tl.arange(0, ROWS), work.rows_per_item - 1), CUT)
    # No race: an item's normalisers and keys are this program's alone.
    tl.debug_barrier()

    keys, counts = work.keys + item * 2 * picks * lists, work.sums + (LISTED * work.rows + first_row) * work.spans
    longest = tl.zeros([LANES], tl.float32)
    for first in range(0, lists, LANES):
        longest = tl.maximum(longest, tl.load(counts + first + lane, mask=first + lane < lists, other=0.0))
    size = tl.max(longest).to(tl.int32) * lists
    for first in range(0, size, LANES):
        place = first + lane
        key, row = tl.load(keys + place, mask=place < size), place % lists // work.spans
        score = score_of(key) - tl.load(out.normaliser + first_row + row) * temperature
        if offsets is not None:
            score += tl.load(offsets + first_row + row)
        real = place // lists < tl.load(counts + place % lists).to(tl.int32)
        key = tl.where(real, key_of(score, row * work.vocabulary + place_of(key)), NOTHING)
        tl.store(keys + place, key, mask=place < size)
    best_keys(keys, size, k, keys + picks * lists, out.words + item * k)

    for first in range(0, k, LANES):
        rank = first + lane
        key = tl.load(out.words + item * k + rank, mask=rank < k)
        place = tl.where(key == NOTHING, rank, place_of(key))
        tl.store(out.scores + item * k + rank, tl.where(key == NOTHING, -INF, score_of(key)), mask=rank < k)
        tl.store(out.rows + item * k + rank, place // work.vocabulary, mask=rank < k)
        tl.store(out.words + item * k + rank, place % work.vocabulary, mask=rank < k)
