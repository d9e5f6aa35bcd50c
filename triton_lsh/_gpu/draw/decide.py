"""Truncate and draw from a row's listed words. One program takes a row, and lists more where they do not decide it."""

import triton
import triton.language as tl

from ...ops import _draw, _sign_step
from ..best_keys import LANES, best_keys
from ..keys import HIGHEST, LOWEST, NOTHING, place_of, score_of
from ..runtime import INF
from ..sign.words import WORDS, exact
from ..spans import SPAN
from .gather import COMMON_ERROR, COUNT, MASS, VARIANCE, Work, gather_span, needs_unlisted_mass
from .lists import best_draw, flip_ids, key_from, last_kept, split, with_ties, word_of
from .rows import MIN_P, TEMPERATURE, TOP_K, TOP_P, Edits, Row, settings_of

SLACK, TOLERANCE = tl.constexpr(_draw.TOP_P_SLACK), tl.constexpr(_draw.NORMALISER_TOLERANCE)
CORRELATION, DEVIATIONS = tl.constexpr(_sign_step.CORRELATION), tl.constexpr(4.5)
SPANS, RANKS = tl.constexpr(128), tl.constexpr(16)


@triton.jit
def _total(work: Work, row: tl.tensor, FIELD: tl.constexpr) -> tl.tensor:
    total = tl.zeros([SPANS], tl.float32)
    for first in range(0, work.spans, SPANS):
        span = first + tl.arange(0, SPANS)
        total += tl.load(work.sums + (FIELD * work.rows + row) * work.spans + span, mask=span < work.spans, other=0.0)
    return tl.sum(total)


@triton.jit
def _pack(work: Work, row: tl.tensor) -> tl.tensor:
    """Put the spans' keys side by side, and count them. No race: the row is this program's alone now."""
    keys, packed = work.keys + row * SPAN * work.spans, work.packed + row * SPAN * work.spans
    size = tl.zeros([], tl.int32)
    tl.debug_barrier()
    for first in range(0, work.spans, SPANS):
        span = first + tl.arange(0, SPANS)
        count = tl.load(work.sums + (COUNT * work.rows + row) * work.spans + span, mask=span < work.spans, other=0.0)
        count = count.to(tl.int32)
        start = size + tl.cumsum(count, 0) - count
        for low in range(0, tl.max(count), RANKS):
            rank = low + tl.arange(0, RANKS)[:, None]
            real = rank < count[None, :]
            tl.store(packed + start[None, :] + rank, tl.load(keys + rank * work.spans + span[None, :], mask=real), real)
        size += tl.sum(count)
    tl.debug_barrier()
    return size


@triton.jit
def _unlisted(source: Row, work: Work, row: tl.tensor, floors: tl.tuple, best: tl.tensor) -> tl.tuple:
    """The unlisted words' mass relative to the best word's: its estimate, and the least and most that it can be."""
    factor = tl.exp(floors[0] - best)
    mass, common = _total(work, row, MASS) * factor, _total(work, row, COMMON_ERROR) * factor
    mass = tl.where(floors[1] > -INF, mass, 0.0)
    least, most = mass, mass
    if source.CERTIFIED:
        least, most = tl.zeros([], tl.float32), tl.where(mass > 0, common, 0.0)
    elif source.errors is not None:
        variance = _total(work, row, VARIANCE) * factor * factor + CORRELATION * CORRELATION * common * common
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
    source: Row, edits: Edits, work: Work, row: tl.tensor, own: tl.tuple, floors: tl.tuple, lists: tl.tuple,
    top: tl.tensor,
) -> tl.tuple:  # fmt: skip
    """Whether the list decides the row; the winner's key; the lowest key kept; the log of their mass; and closeness."""
    best, top_p, nothing, zero = score_of(top), own[TOP_P], tl.full([], LOWEST, tl.int64), tl.zeros([], tl.float32)
    known, closed = tl.where(floors[1] > -INF, key_from(floors[1]), nothing), floors[1] == -INF
    rest, least, most = zero, zero, zero
    if needs_unlisted_mass(own, edits):
        rest, least, most = _unlisted(source, work, row, floors, best)
    if own[TOP_K] > 0:
        known, closed = with_ties(last_kept(lists, nothing, top, own[TOP_K].to(tl.float32), False)), own[TOP_K] > 0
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
    source: Row, head: tl.tuple, per_row: tl.tuple, numbers: tl.tuple, edits: Edits, work: Work, drawn: tl.tuple,
    RAW: tl.constexpr,
) -> None:  # fmt: skip
    """RAW: the tokens are drawn already, and this reports on the logits."""
    row = tl.program_id(0).to(tl.int64)
    own, nothing = settings_of(per_row, numbers, edits, row), tl.full([], LOWEST, tl.int64)
    first_floors = work.floors + row * 3
    reference, floor, key_floor = tl.load(first_floors), tl.load(first_floors + 1), tl.load(first_floors + 2)
    packed, size = work.packed + row * SPAN * work.spans, _pack(work, row)
    _, _, top = split((packed, size), nothing, tl.full([], HIGHEST, tl.int64), reference, False)
    finite = tl.abs(score_of(top)) < INF
    done, close, stride = ~finite, ~finite, tl.full([], 2.0, tl.float32)
    winner, kept, normaliser = top, nothing, score_of(top) - score_of(top)
    while ~done:
        done, winner, kept, normaliser, close = _attempt(
            source, edits, work, row, own, (reference, floor, key_floor), (packed, size), top
        )
        done |= floor == -INF
        if ~done:
            floor, stride = tl.where(stride < 50, floor - stride, -INF), stride * 1.5
            tl.debug_barrier()
            for span in range(work.spans):
                gather_span(source, head, edits, work, row, span, own, (reference, floor, key_floor))
            size = _pack(work, row)

    first = flip_ids((packed, size), kept if edits.WHOLE else nothing)
    if RAW:
        token = tl.load(drawn.tokens + row)
        if source.errors is not None:
            place = tl.arange(0, WORDS)
            score = tl.sum(tl.where(place == 0, exact(head, row, tl.where(place == 0, token, -1)), 0.0))
        else:
            score = tl.load(source.logits + row * source.columns + token).to(tl.float32)
    else:
        if (own[TEMPERATURE] == 0) | ~finite:
            winner = tl.where(first == NOTHING, key_from(tl.full([], -INF, tl.float32)), first ^ 0x7FFFFFFF)
        score = score_of(winner)
        tl.store(drawn.tokens + row, word_of(winner))
        tl.store(drawn.close + row, close)
    tl.store(drawn.scores + row, score)
    tl.store(drawn.normalisers + row, normaliser if edits.WHOLE else 0.0)
    tl.store(drawn.scored + row, size if source.errors is not None else source.vocabulary)

    if edits.best > 0:
        words, scores = drawn.best_words + row * edits.best, drawn.best_scores + row * edits.best
        best_keys(packed, size, edits.best, work.keys + row * SPAN * work.spans, words)
        for start in range(0, edits.best, LANES):
            rank = start + tl.arange(0, LANES)
            key = tl.load(words + rank, mask=rank < edits.best)
            tl.store(words + rank, tl.where(key == NOTHING, -1, place_of(key)), mask=rank < edits.best)
            tl.store(scores + rank, tl.where(key == NOTHING, -INF, score_of(key)), mask=rank < edits.best)
