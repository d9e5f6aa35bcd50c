"""List the words of a row that can matter, with their exact scores. Each program takes a few spans of one row."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..keys import NOTHING, fold, kth_best, ordered
from ..runtime import INF, split_program
from ..sign.query import CERTAIN, FACTS, SPREAD
from ..sign.scan import DEVIATIONS
from ..sign.words import WORDS, exact, listed
from ..spans import SPAN, dealt
from .rows import MIN_P, TEMPERATURE, TOP_K, TOP_P, Edits, Row, edited, gumbel, settings_of

# At first, words are listed down to these shares of the best one's: for top_p alone, and for a normaliser.
_TOP_P_DEPTH, _NORMALISER_DEPTH = tl.constexpr(-7.0), tl.constexpr(-10.0)
# The first axis of `sums`, fp32 [SUMS, rows, spans]. The last three are of the unlisted words, relative to the best.
COUNT, MASS, VARIANCE, COMMON_ERROR, SUMS = map(tl.constexpr, range(5))


class Work(NamedTuple):
    """Scratch memory. seeds: fp32 [2, rows, spans * GROUPS], of scores and of score - log(noise).

    keys: int64 [rows, SPAN, spans], a score in the high half and its word in the low. floors: fp32 [rows, 3].
    packed: int64 [rows, spans * SPAN]. It holds each span's words, and later the row's keys side by side.
    GROUPS: a span's words are split into this many, each of which names a score that some word of it surely has.
    """

    seeds: Tensor
    floors: Tensor
    keys: Tensor
    packed: Tensor
    sums: Tensor
    rows: int
    spans: int
    GROUPS: Any


@triton.jit
def _estimates(source: Row, head: tl.tuple, row: tl.tensor, word: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Each word's logit or estimate, its standard deviation, and how far off it can be."""
    real = word < source.vocabulary
    values = tl.load(source.logits + row * source.columns + word, mask=real, other=0.0).to(tl.float32)
    deviation, margin = tl.zeros(word.shape, tl.float32), tl.zeros(word.shape, tl.float32)
    if source.errors is not None:
        error = tl.load(source.errors + word, mask=real, other=0.0)
        deviation = error * tl.load(source.facts + row * FACTS + SPREAD)
        margin = error * tl.load(source.facts + row * FACTS + CERTAIN) if source.CERTIFIED else deviation * DEVIATIONS
        size = tl.abs(values) + margin
        if head.late_bias is not None:
            size += tl.abs(tl.load(head.late_bias + word, mask=real, other=0.0).to(tl.float32)) * head.scale
        margin += size * head.slack
        if head.DROPPED == 13:
            margin = tl.where(size < 65504, margin, INF)
        if head.CAPPED:
            deviation *= 1 - values * values / (head.cap * head.cap)
    return values, deviation, margin


@triton.jit
def _exact_best(guesses: tl.tensor, word: tl.tensor, head: tl.tuple, row: tl.tensor, GROUPS: tl.constexpr) -> tl.tuple:
    """Each group's best word by `guesses`, or -1, and its exact logit."""
    guesses, word = tl.reshape(guesses, [SPAN // GROUPS, GROUPS]), tl.reshape(word, [SPAN // GROUPS, GROUPS])
    best = tl.max(tl.where((guesses == tl.max(guesses, 0)[None, :]) & (guesses > -INF), word, -1), 0)
    return best, exact(head, row, best)


@triton.jit
def _may_draw_any_word(own: tl.tuple) -> tl.tensor:
    return (own[TEMPERATURE] > 0) & (own[TOP_K] == 0)


@triton.jit
def needs_unlisted_mass(own: tl.tuple, edits: Edits) -> tl.tensor:
    return (own[TOP_K] == 0) & ((own[TOP_P] < 1) | edits.WHOLE)


@triton.jit
def seed_kernel(source: Row, head: tl.tuple, per_row: tl.tuple, numbers: tl.tuple, edits: Edits, work: Work) -> None:
    """Neighbouring ids are in different groups."""
    GROUPS: tl.constexpr = work.GROUPS
    row, span = split_program(work.spans)
    own, vocabulary = settings_of(per_row, numbers, edits, row), source.vocabulary
    word = dealt(span, work.spans, SPAN)
    values, _, margin = _estimates(source, head, row, word)
    score_seeds = work.seeds + (row * work.spans + span) * GROUPS + tl.arange(0, GROUPS)
    key_seeds = score_seeds + work.rows * work.spans * GROUPS
    if source.CERTIFIED:
        # A certain bound is too wide to be paid on both sides, so the seeds are exact.
        guesses = edited(values, word, row, vocabulary, edits, own)
        best, logits = _exact_best(guesses, word, head, row, GROUPS)
        tl.store(score_seeds, edited(logits, best, row, vocabulary, edits, own))
        if _may_draw_any_word(own):
            best, logits = _exact_best(guesses + gumbel(word, row, vocabulary, edits), word, head, row, GROUPS)
            tl.store(
                key_seeds, edited(logits, best, row, vocabulary, edits, own) + gumbel(best, row, vocabulary, edits)
            )
    else:
        lower = edited(values - margin, word, row, vocabulary, edits, own)
        tl.store(score_seeds, tl.max(tl.reshape(lower, [SPAN // GROUPS, GROUPS]), 0))
        if _may_draw_any_word(own):
            keys = lower + gumbel(word, row, vocabulary, edits)
            tl.store(key_seeds, tl.max(tl.reshape(keys, [SPAN // GROUPS, GROUPS]), 0))


@triton.jit
def _first_floors(row: tl.tensor, own: tl.tuple, edits: Edits, work: Work) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """A score at or under the best, the floor of the scores to list, and the floor of score - log(noise)."""
    groups = work.spans * work.GROUPS
    seeds, _ = fold(work.seeds + row * groups, groups)
    best, top_k = kth_best(seeds, 1), own[TOP_K]
    floor = kth_best(seeds, tl.maximum(tl.maximum(top_k, edits.best), 1))
    depth = tl.where(own[TOP_P] < 1, _TOP_P_DEPTH, 0.0)
    if edits.WHOLE:
        depth = tl.zeros([], tl.float32) + _NORMALISER_DEPTH
    depth = tl.where(own[MIN_P] > 0, tl.log(own[MIN_P]), depth)
    floor, key_floor = tl.where(top_k > 0, floor, tl.minimum(floor, best + depth)), tl.full([], INF, tl.float32)
    if _may_draw_any_word(own):
        key = kth_best(fold(work.seeds + (work.rows + row) * groups, groups)[0], 1)
        key_floor = key - 1e-6 * tl.abs(key) - 1e-5
    return best, floor, key_floor


@triton.jit
def gather_span(
    source: Row, head: tl.tuple, edits: Edits, work: Work, row: tl.tensor, span: tl.tensor, own: tl.tuple,
    floors: tl.tuple,
) -> None:  # fmt: skip
    """No race: it writes its own span's lists and sums alone."""
    best, floor, key_floor = floors
    vocabulary, word = source.vocabulary, dealt(span, work.spans, SPAN)
    values, deviation, margin = _estimates(source, head, row, word)
    upper = edited(values + margin, word, row, vocabulary, edits, own)
    chosen = ~(upper < floor)
    if _may_draw_any_word(own):
        chosen |= upper + gumbel(word, row, vocabulary, edits) >= key_floor
    chosen &= upper != -INF

    own_sums, stride = work.sums + row * work.spans + span, work.rows * work.spans
    if needs_unlisted_mass(own, edits):
        scores = edited(values, word, row, vocabulary, edits, own)
        left = ~chosen & (upper != -INF)
        deviation = tl.where(left, edited(values + deviation, word, row, vocabulary, edits, own) - scores, 0.0)
        # Listing took the overestimated words away. Counting those within a variance twice undoes the bias.
        times = tl.where(upper + deviation * deviation < floor, 1, 2)
        shares = tl.where(left, tl.exp(scores - best - deviation * deviation / 2) * times, 0.0)
        errors = shares * deviation
        tl.store(own_sums + MASS * stride, tl.sum(shares))
        tl.store(own_sums + VARIANCE * stride, tl.sum(errors * errors))
        if source.CERTIFIED:
            errors = tl.where(left, tl.exp(upper - best), 0.0)
        tl.store(own_sums + COMMON_ERROR * stride, tl.sum(errors))

    keys = work.keys + row * SPAN * work.spans + span
    if source.errors is None:
        count = tl.sum(chosen.to(tl.int32))
        tl.store(keys + (tl.cumsum(chosen.to(tl.int32), 0) - 1) * work.spans, _key(upper, word), mask=chosen)
    else:
        own_list = work.packed + (row * work.spans + span) * SPAN
        count = listed(own_list, word, chosen)
        for first in range(0, count, WORDS):
            place = first + tl.arange(0, WORDS)
            some = tl.load(own_list + place, mask=place < count, other=-1).to(tl.int32)
            found = edited(exact(head, row, some), some, row, vocabulary, edits, own)
            tl.store(keys + place * work.spans, _key(found, some), mask=place < count)
    tl.store(own_sums + COUNT * stride, count.to(tl.float32))


@triton.jit
def _key(score: tl.tensor, word: tl.tensor) -> tl.tensor:
    """Of equal scores the higher id has the higher key, since top_p drops the lower ids first."""
    return tl.where(score == -INF, NOTHING, (ordered(score).to(tl.int64) << 32) | word.to(tl.int64))


@triton.jit(do_not_specialize=["programs"])
def gather_kernel(
    source: Row, head: tl.tuple, per_row: tl.tuple, numbers: tl.tuple, edits: Edits, work: Work, programs: int
) -> None:
    row, program = split_program(programs)
    own = settings_of(per_row, numbers, edits, row)
    floors = _first_floors(row, own, edits, work)
    for field in tl.static_range(3):
        tl.store(work.floors + row * 3 + field, floors[field], mask=program == 0)
    for span in tl.range(program, work.spans, programs, disable_licm=True):
        gather_span(source, head, edits, work, row, span, own, floors)
