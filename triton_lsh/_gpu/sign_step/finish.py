"""Add up the spans' sums, and either pick an item's best or bring a whole row into line with its normaliser."""

import triton
import triton.language as tl

from ...ops import _sign_step
from ..keys import LANES, NOTHING, key_of, place_of, score_of
from ..runtime import INF, split_program
from ..sign.query import FACTS, TOTAL
from .sweep import COMMON_ERROR, FOUND, LEFT, LISTED, REST, SCORED, SPAN, VARIANCE, log_sum

CORRELATION = tl.constexpr(_sign_step.CORRELATION)
SPANS = tl.constexpr(128)


@triton.jit
def _total(sums: tl.tensor, spans: int) -> tl.tensor:
    result = tl.zeros([SPANS], tl.float32)
    for first in range(0, spans, SPANS):
        span = first + tl.arange(0, SPANS)
        result += tl.load(sums + span, mask=span < spans, other=0.0)
    return tl.sum(result)


@triton.jit
def _sum_up(
    sums: tl.tensor, facts: tl.tensor, normaliser: tl.tensor, error: tl.tensor, scored: tl.tensor,
    row: tl.tensor, rows: int, spans: int, CUT: tl.constexpr,
) -> None:  # fmt: skip
    sums += row * spans
    stride = rows * spans
    tl.store(scored + row, _total(sums + SCORED * stride, spans).to(tl.int32))
    mass, deviation = tl.zeros([], tl.float32), tl.zeros([], tl.float32)
    if CUT:
        total = tl.load(facts + row * FACTS + TOTAL)
        mass = total + tl.log(_total(sums + REST * stride, spans))
        for first in range(0, spans, SPANS - 1):
            # The first lane carries the sum so far.
            lane = tl.arange(0, SPANS)
            span = first + lane - 1
            found = tl.load(sums + FOUND * stride + span, mask=(lane > 0) & (span < spans), other=-INF)
            mass = log_sum(tl.where(lane == 0, mass, found))
        common = CORRELATION * _total(sums + COMMON_ERROR * stride, spans)
        deviation = tl.sqrt(_total(sums + VARIANCE * stride, spans) + common * common) * tl.exp(total - mass)
    tl.store(normaliser + row, mass)
    tl.store(error + row, deviation)


@triton.jit
def finish_rows_kernel(
    sums: tl.tensor, facts: tl.tensor, normaliser: tl.tensor, error: tl.tensor, scored: tl.tensor,
    logits: tl.tensor, exact: tl.tensor, floors: tl.tensor,
    rows: int, spans: int, shares: int, columns: int, temperature: float, CUT: tl.constexpr,
) -> None:  # fmt: skip
    row, share = split_program(shares)
    if share == 0:
        _sum_up(sums, facts, normaliser, error, scored, row, rows, spans, CUT)
    if CUT:
        rest = _total(sums + (REST * rows + row) * spans, spans)
        left = _total(sums + (LEFT * rows + row) * spans, spans)
        shift = tl.where(rest < 2.718 * left, tl.log(rest / left), 1.0) * temperature
        word = share * SPAN + tl.arange(0, SPAN)
        estimated = tl.load(exact + row * columns + word, mask=word < columns, other=1) == 0
        estimates = tl.load(logits + row * columns + word, mask=estimated)
        # No estimate may rise to where it could be picked: at most halfway to the floor.
        room = tl.maximum((tl.load(floors + row) - estimates) / 2, 0.0)
        tl.store(logits + row * columns + word, estimates + tl.where(room < shift, room, shift), mask=estimated)


@triton.jit
def _ranked(
    place: tl.tensor, size: tl.tensor, keys: tl.tensor, listed: tl.tensor, normaliser: tl.tensor, offsets: tl.tensor,
    lists: int, stride: int, spans: int, vocabulary: int, temperature: float,
) -> tl.tensor:  # fmt: skip
    """The keys at these places among an item's lists, now by score with the row's offset and normaliser."""
    rank, own = place // lists, place % lists
    real = rank < tl.load(listed + own, mask=place < size, other=0.0).to(tl.int32)
    key, row = tl.load(keys + rank.to(tl.int64) * stride + own, mask=real, other=0), own // spans
    score = score_of(key) - tl.load(normaliser + row, mask=real, other=0.0, volatile=True) * temperature
    if offsets is not None:
        score += tl.load(offsets + row, mask=real, other=0.0)
    return tl.where(real, key_of(score, row * vocabulary + place_of(key)), NOTHING)


@triton.jit(do_not_specialize=["k"])
def pick_kernel(
    sums: tl.tensor, facts: tl.tensor, normaliser: tl.tensor, error: tl.tensor, scored: tl.tensor,
    keys: tl.tensor, offsets: tl.tensor, scores: tl.tensor, best_rows: tl.tensor, best_words: tl.tensor,
    rows: int, spans: int, rows_per_item: int, vocabulary: int, k: int, temperature: float, CUT: tl.constexpr,
) -> None:  # fmt: skip
    """A span lists at most k words. A lane keeps the best of every LANES-th, and only a winner's lane looks again."""
    item = tl.program_id(0).to(tl.int64)
    first_row, lists, stride = item * rows_per_item, rows_per_item * spans, rows * spans
    for row in range(rows_per_item):
        _sum_up(sums, facts, normaliser, error, scored, first_row + row, rows, spans, CUT)
    # No race: an item's normalisers are written and read by this program alone.
    tl.debug_barrier()
    keys, listed = keys + first_row * spans, sums + LISTED * stride + first_row * spans
    normaliser += first_row
    if offsets is not None:
        offsets += first_row

    lane, longest = tl.arange(0, LANES), tl.zeros([LANES], tl.float32)
    for first in range(0, lists, LANES):
        longest = tl.maximum(longest, tl.load(listed + first + lane, mask=first + lane < lists, other=0.0))
    size = tl.max(longest).to(tl.int32) * lists
    best = tl.full([LANES], NOTHING, tl.int64)
    for first in range(0, size, LANES):
        found = _ranked(
            first + lane, size, keys, listed, normaliser, offsets, lists, stride, spans, vocabulary, temperature
        )
        best = tl.maximum(best, found)
    for rank in range(k):
        winner = tl.max(best)
        place = tl.where(winner == NOTHING, rank, place_of(winner))
        tl.store(scores + item * k + rank, tl.where(winner == NOTHING, -INF, score_of(winner)))
        tl.store(best_rows + item * k + rank, place // vocabulary)
        tl.store(best_words + item * k + rank, place % vocabulary)
        runners_up = tl.full([LANES], NOTHING, tl.int64)
        for start in range(tl.max(tl.where(best == winner, lane, 0)), size, LANES * LANES):
            places = start + lane * LANES
            found = _ranked(
                places, size, keys, listed, normaliser, offsets, lists, stride, spans, vocabulary, temperature
            )
            runners_up = tl.maximum(runners_up, tl.where(found < winner, found, NOTHING))
        best = tl.where(best == winner, tl.max(runners_up), best)
