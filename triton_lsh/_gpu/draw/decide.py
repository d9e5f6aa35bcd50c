"""Truncate and draw from a row's listed words. One program takes a row, and lists more where they do not decide it."""

import triton
import triton.language as tl

from ...ops import _draw, _sign_step
from ..keys import NOTHING, place_of, score_of
from ..runtime import INF
from ..sign.words import WORDS, exact
from .gather import COMMON_ERROR, COUNT, MASS, SPAN, VARIANCE, Work, first_floors, gather_span
from .lists import HIGHEST, LOWEST, best_draw, key_from, last_kept, next_best, split, with_ties, word_of
from .rows import MIN_P, TEMPERATURE, TOP_K, TOP_P, Edits, Row, settings_of

SLACK, TOLERANCE = tl.constexpr(_draw.TOP_P_SLACK), tl.constexpr(_draw.NORMALISER_TOLERANCE)
CORRELATION, DEVIATIONS = tl.constexpr(_sign_step.CORRELATION), tl.constexpr(4.5)
SPANS = tl.constexpr(128)


@triton.jit
def _over_spans(work: Work, row: tl.tensor, FIELD: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """One field's sum, and its largest."""
    total, most = tl.zeros([SPANS], tl.float32), tl.zeros([SPANS], tl.float32)
    for first in range(0, work.spans, SPANS):
        span = first + tl.arange(0, SPANS)
        place = (FIELD * work.rows + row) * work.spans + span
        values = tl.load(work.sums + place, mask=span < work.spans, other=0.0, volatile=True)
        total, most = total + values, tl.maximum(most, values)
    return tl.sum(total), tl.max(most)


@triton.jit
def _lists(work: Work, row: tl.tensor) -> tl.tuple:
    _, longest = _over_spans(work, row, COUNT)
    counts = work.sums + (COUNT * work.rows + row) * work.spans
    return work.keys + row * SPAN * work.spans, counts, work.spans, longest.to(tl.int32) * work.spans


@triton.jit
def _unlisted(source: Row, work: Work, row: tl.tensor, floors: tl.tuple, best: tl.tensor) -> tl.tuple:
    """The unlisted words' mass relative to the best word's: its estimate, and the least and most that it can be."""
    factor = tl.exp(floors[0] - best)
    mass, common = _over_spans(work, row, MASS)[0] * factor, _over_spans(work, row, COMMON_ERROR)[0] * factor
    mass = tl.where(floors[1] > -INF, mass, 0.0)
    least, most = mass, mass
    if source.CERTIFIED:
        least, most = tl.zeros([], tl.float32), tl.where(mass > 0, common, 0.0)
    elif source.errors is not None:
        variance = _over_spans(work, row, VARIANCE)[0] * factor * factor + CORRELATION * CORRELATION * common * common
        # Any one word may lie anywhere under the floor.
        error = tl.where(mass > 0, DEVIATIONS * tl.sqrt(variance) + tl.exp(floors[1] - best), 0.0)
        least, most = tl.maximum(mass - error, 0.0), mass + error
    return mass, least, most


@triton.jit
def _surely_kept(lists: tl.tuple, key: tl.tensor, best: tl.tensor, limit: tl.tensor) -> tl.tensor:
    """By top_p, even if it is the last of its equals."""
    mass, last, _ = split(lists, key, with_ties(key), best, True)
    above = mass - tl.exp(score_of(last) - best)
    return (above < limit) | (above == 0)


@triton.jit
def _attempt(
    source: Row, edits: Edits, work: Work, row: tl.tensor, own: tl.tuple, floors: tl.tuple, top: tl.tensor
) -> tl.tuple:
    """Whether the list decides the row; the winner's key; the lowest key kept; the log of their mass; and closeness."""
    lists, best, top_p = _lists(work, row), score_of(top), own[TOP_P]
    nothing = tl.full([], LOWEST, tl.int64)
    known, closed = tl.where(floors[1] > -INF, key_from(floors[1]), nothing), floors[1] == -INF
    rest, least, most = _unlisted(source, work, row, floors, best)
    if own[TOP_K] > 0:
        known = with_ties(last_kept(lists, nothing, top, own[TOP_K].to(tl.float32), False))
        zero = tl.zeros([], tl.float32)
        rest, least, most, closed = zero, zero, zero, own[TOP_K] > 0
    listed, _, _ = split(lists, nothing, tl.where(own[TOP_K] > 0, known, nothing), best, True)
    least, most = listed + least, listed + most
    lowest = tl.where(own[MIN_P] > 0, key_from(best + tl.log(own[MIN_P])), nothing)
    closed |= lowest >= known
    if (top_p < 1) & ~closed:
        closed = split(lists, nothing, known, best, True)[0] >= (top_p + SLACK) * most
    lowest = tl.maximum(lowest, known)

    kept = tl.where(closed, lowest, nothing)
    if (top_p < 1) & closed:
        kept = with_ties(last_kept(lists, lowest, top, (top_p + SLACK) * most, True))
    winner = best_draw(lists, kept, best, row, source.vocabulary, edits)
    truncated = (own[TOP_K] > 0) | (top_p < 1) | (own[MIN_P] > 0)
    done, close = ~truncated | (winner >= lowest), tl.zeros([], tl.int1)
    if edits.WHOLE:
        done = tl.where(truncated, closed, most - least <= 2 * TOLERANCE * (listed + rest))
    if (top_p < 1) & done:
        close = ~_surely_kept(lists, winner, best, (top_p - SLACK) * least)
        done = ~close
        if edits.WHOLE:
            done = tl.zeros([], tl.int1)
            if edits.best > 0:
                close |= ~_surely_kept(lists, kept, best, (top_p - SLACK) * least)
        if closed & ~done:
            kept = last_kept(lists, lowest, top, top_p * least, True)
            done = kept == last_kept(lists, lowest, top, top_p * most, True)
            winner = best_draw(lists, kept, best, row, source.vocabulary, edits)
    mass = listed + rest
    if edits.WHOLE:
        mass = tl.where(truncated, split(lists, nothing, kept, best, True)[0], mass)
    return done, winner, kept, best + tl.log(mass), close


@triton.jit
def decide_kernel(
    source: Row,
    head: tl.tuple,
    per_row: tl.tuple,
    numbers: tl.tuple,
    edits: Edits,
    work: Work,
    drawn: tl.tuple,
    RAW: tl.constexpr,
) -> None:
    """RAW: the tokens are drawn already, and this reports on the logits."""
    row = tl.program_id(0).to(tl.int64)
    own, nothing = settings_of(per_row, numbers, edits, row), tl.full([], LOWEST, tl.int64)
    reference, floor, key_floor = first_floors(row, own, edits, work)
    _, _, top = split(_lists(work, row), nothing, tl.full([], HIGHEST, tl.int64), reference, False)
    finite = tl.abs(score_of(top)) < INF
    done, close, stride = ~finite, ~finite, tl.full([], 2.0, tl.float32)
    winner, kept, normaliser = top, nothing, score_of(top) - score_of(top)
    while ~done:
        done, winner, kept, normaliser, close = _attempt(
            source, edits, work, row, own, (reference, floor, key_floor), top
        )
        done |= floor == -INF
        if ~done:
            floor, stride = tl.where(stride < 50, floor - stride, -INF), stride * 1.5
            # No race: the lists are this program's alone now, and barriers keep its reads from its writes.
            tl.debug_barrier()
            for span in range(work.spans):
                own_span = tl.zeros([], tl.int32) + span
                gather_span(source, head, edits, work, row, own_span, own, (reference, floor, key_floor))
            tl.debug_barrier()

    lists, scored = _lists(work, row), _over_spans(work, row, COUNT)[0].to(tl.int32)
    scored = scored if source.errors is not None else source.vocabulary
    if RAW:
        token = tl.load(drawn.tokens + row)
        if source.errors is not None:
            place = tl.arange(0, WORDS)
            score = tl.sum(tl.where(place == 0, exact(head, row, tl.where(place == 0, token, -1)), 0.0))
        else:
            score = tl.load(source.logits + row * source.columns + token).to(tl.float32)
    else:
        if (own[TEMPERATURE] == 0) | ~finite:
            first = next_best(lists, nothing, tl.full([], HIGHEST, tl.int64))
            winner = tl.where(first == NOTHING, key_from(tl.full([], -INF, tl.float32)), first ^ 0x7FFFFFFF)
        score = score_of(winner)
        tl.store(drawn.tokens + row, word_of(winner))
        tl.store(drawn.close + row, close)
    tl.store(drawn.scores + row, score)
    tl.store(drawn.normalisers + row, normaliser if edits.WHOLE else 0.0)
    tl.store(drawn.scored + row, scored)

    previous = tl.full([], HIGHEST, tl.int64)
    for rank in range(edits.best):
        previous = next_best(lists, kept if edits.WHOLE else nothing, previous)
        tl.store(drawn.best_words + row * edits.best + rank, tl.where(previous == NOTHING, -1, place_of(previous)))
        tl.store(drawn.best_scores + row * edits.best + rank, tl.where(previous == NOTHING, -INF, score_of(previous)))
