"""One program for each row answers from its list, or leaves the row open. One for each item then picks its best."""

from typing import NamedTuple

import triton
import triton.language as tl

from ...ops import _bounds, _request
from ..keys import kth_best, place_of, score_of
from ..runtime import INF
from .choose import DRAW, LOGITS, floors_of, needs_edited_mass, spread_of
from .groups import Floors, mass_deviation
from .lists import EDITED, KEPT, LANES, RAW, Context, Entries, Pivot, Weighing, first_best, read, sort_best, tally
from .records import (
    EDITED_SUMS,
    MEMBERS,
    OPEN_ROWS,
    RAW_SUMS,
    SCORED,
    Asked,
    Job,
    Lists,
    Rows,
    Source,
    Summaries,
    Work,
)
from .rules import edited, gumbel_bound, settings_of
from .truncation import Known, draw

_SCORES = tl.constexpr(int(_request.ScoreKind.SCORES))
_CHECKED_WORDS, _STALE_SQUARES = tl.constexpr(_bounds.CHECKED_WORDS), tl.constexpr(_bounds.STALE_SQUARES)
_NORMALISER_DEVIATIONS = tl.constexpr(_bounds.NORMALISER_DEVIATIONS)
# The accuracy was aimed at with a sample of the estimates, and all of them are known now.
_ALLOWANCE, _SPANS = tl.constexpr(1.2), tl.constexpr(512)


class Mass(NamedTuple):
    """Relative to `peak`, with its standard deviation."""

    peak: tl.tensor
    total: tl.tensor
    deviation: tl.tensor


class Limits(NamedTuple):
    """Of a row's scores: the best, the lowest that is kept, the one from which all are listed, and their divisor."""

    best: tl.tensor
    edge: tl.tensor
    floor: tl.tensor
    divisor: tl.tensor


@triton.jit
def _start(part: Rows, row: tl.tensor) -> tl.tensor:
    return part.data + row * part.stride


@triton.jit
def _is_stale(listed: Entries, at: Context, kept: Summaries, work: Work, floor: tl.tensor) -> tl.tensor:
    """Do the best leaders' exact logits lie further from their estimates than a fresh index's would?"""
    squares, count = tl.zeros([LANES], tl.float32), tl.zeros([LANES], tl.int32)
    spread = spread_of(at.source, work, at.row)
    for first in range(0, listed.size, LANES):
        logits, word = read(listed, at, first, RAW)
        place = at.row * kept.groups + word % kept.groups
        leader = tl.load(kept.leader + place, mask=word >= 0, other=0) & (MEMBERS - 1)
        counts = (word >= 0) & (leader == word // kept.groups)
        counts &= tl.load(kept.score + place, mask=word >= 0, other=-INF) >= floor
        error = logits - tl.load(kept.logit + place, mask=word >= 0, other=0.0)
        deviation = tl.load(at.source.errors + word, mask=word >= 0, other=0.0) * spread
        rounding = at.source.head.slack * logits
        counts &= tl.abs(logits) < INF
        squares += tl.where(counts, error * error / (deviation * deviation + rounding * rounding / 3 + 1e-20), 0.0)
        count += counts.to(tl.int32)
    return tl.sum(squares) > _STALE_SQUARES * tl.maximum(tl.sum(count) / _CHECKED_WORDS, 1.0)


@triton.jit
def _keep(listed: Entries, at: Context, lists: Lists, floor: tl.tensor, key_floor: tl.tensor) -> Entries:
    """Edit the listed words, and pack those that reach a floor. No race: the row's lists are this program's alone."""
    words = _start(lists.kept_words, at.row)
    scores = _start(lists.kept_scores, at.row)
    size = tl.zeros([], tl.int32)
    for first in range(0, listed.size, LANES):
        values, word = read(listed, at, first, EDITED)
        stays = values >= floor
        if at.rules.noise.table is not None or at.rules.noise.seeds is not None:
            stays |= values + gumbel_bound(at.rules, at.row, word) * at.own.divisor >= key_floor
        stays &= values > -INF
        place = size + tl.cumsum(stays.to(tl.int32), 0) - 1
        tl.store(words + place, word, mask=stays)
        tl.store(scores + place, values, mask=stays)
        size += tl.sum(stays.to(tl.int32))
    tl.debug_barrier()
    return Entries(words, scores, size, listed.in_row)


@triton.jit
def _floor_of_list(listed: Entries, at: Context, asked: Asked) -> tl.tensor:
    """For a list that was given whole: a score that no word of the answer lies under."""
    own = at.own
    lanes = tl.full([LANES], -INF, tl.float32)
    for first in range(0, listed.size, LANES):
        lanes = tl.maximum(lanes, read(listed, at, first, EDITED).numbers)
    floor = kth_best(lanes, tl.maximum(tl.maximum(own.top_k, asked.best), 1))
    return tl.where(own.samples & (own.top_k == 0), -INF, floor)


@triton.jit
def _sum_of_spans(work: Work, row: tl.tensor, FIELD: tl.constexpr) -> tl.tensor:
    lanes = tl.zeros([_SPANS], tl.float32)
    for first in range(0, work.spans, _SPANS):
        span = first + tl.arange(0, _SPANS)
        lanes += tl.load(work.sums + (row + work.rows * FIELD) * work.spans + span, mask=span < work.spans, other=0.0)
    return tl.sum(lanes)


@triton.jit
def _mass(
    listed: Entries, at: Context, work: Work, floors: Floors, peak: tl.tensor, VIEW: tl.constexpr, SUMMED: tl.constexpr
) -> Mass:
    """Of all words: the listed ones, and if SUMMED those that the spans have summed."""
    FIRST: tl.constexpr = RAW_SUMS if VIEW == RAW else EDITED_SUMS
    divisor = at.own.raw_divisor if VIEW == RAW else at.own.divisor
    floor = floors.logit if VIEW == RAW else floors.score
    total = tally(listed, at, Pivot(tl.full([], -INF, tl.float32), 0), Weighing(peak, divisor), VIEW).mass
    deviation = tl.zeros([], tl.float32)
    if SUMMED:
        factor = tl.where(floor > -INF, tl.exp((floor - peak) / divisor), 0.0)
        rest = _sum_of_spans(work, at.row, FIRST + 1) * factor
        total += _sum_of_spans(work, at.row, FIRST) * factor + rest
        if at.source.errors is not None:
            scatter = _sum_of_spans(work, at.row, FIRST + 2) * factor
            deviation = mass_deviation(at.source, rest, scatter, floors.mass, peak, divisor)
    return Mass(peak, total, deviation)


@triton.jit
def _logit_of(listed: Entries, at: Context, token: tl.tensor) -> tl.tensor:
    if at.source.logits is not None:
        real = (token >= 0) & (token < at.rules.vocabulary)
        return tl.load(_start(at.source.logits, at.row) + token, mask=real, other=-INF).to(tl.float32)
    else:
        places = tl.full([LANES], -1, tl.int32)
        for first in range(0, listed.size, LANES):
            word = read(listed, at, first, RAW).word
            places = tl.where((word == token) & (word >= 0), first + tl.arange(0, LANES), places)
        return tl.load(listed.numbers + tl.max(places), mask=tl.max(places) >= 0, other=-INF).to(tl.float32)


@triton.jit
def _reported(values: tl.tensor, asked: Asked, mass: Mass, divisor: tl.tensor, row: tl.tensor) -> tl.tensor:
    if asked.REPORT == _SCORES:
        scores = values
        if asked.NORMALISED:
            scores -= divisor * (mass.peak / divisor + tl.log(mass.total))
        if asked.offsets is not None:
            scores += tl.load(asked.offsets + row)
    else:
        scores = (values - mass.peak) / divisor - tl.log(mass.total)
    return scores


@triton.jit
def _write_best(job: Job, item: tl.tensor, rank: tl.tensor, scores: tl.tensor, place: tl.tensor) -> None:
    """place: among the item's rows and words."""
    words = job.rules.vocabulary
    place = tl.where(scores == -INF, 0, place)
    at = item * job.asked.best + rank
    tl.store(job.out.best_scores + at, scores, mask=rank < job.asked.best)
    tl.store(job.out.best_rows + at, place // words, mask=rank < job.asked.best)
    tl.store(
        job.out.best_words + at,
        tl.where((scores == -INF) & job.asked.DRAWS, -1, place % words),
        mask=rank < job.asked.best,
    )


@triton.jit
def _list_best(job: Job, entries: Entries, at: Context, mass: Mass, limits: Limits) -> tl.tensor:
    """Write the row's best words. Returns whether they are known to be that: none lies under the floor."""
    VIEW: tl.constexpr = RAW if job.asked.REPORT == LOGITS else KEPT
    spare = _start(job.work.spare, at.row)
    row = at.row
    words = at.rules.vocabulary
    count = sort_best(entries, at, job.asked.best, spare, limits.best, VIEW)
    for first in range(0, job.asked.best, LANES):
        rank = first + tl.arange(0, LANES)
        key = tl.load(spare + rank, mask=rank < count, other=0)
        scores = tl.where(
            (rank < count) & (score_of(key) >= limits.edge),
            _reported(score_of(key), job.asked, mass, limits.divisor, row),
            -INF,
        )
        if job.asked.SHARED:
            tl.store(job.work.offered_scores + row * job.asked.best + rank, scores, mask=rank < job.asked.best)
            place = tl.where(rank < count, row % job.asked.beams * words + place_of(key), -1)
            tl.store(job.work.offered_places + row * job.asked.best + rank, place, mask=rank < job.asked.best)
        else:
            _write_best(job, row, rank, scores, place_of(key))
    last = score_of(tl.load(spare + count - 1, mask=count > 0, other=0))
    return (limits.floor == -INF) | (limits.edge >= limits.floor) | ((count == job.asked.best) & (last >= limits.floor))


@triton.jit
def _answer(job: Job, listed: Entries, at: Context, floors: Floors) -> tl.tensor:
    """Write the row's results, and return whether its list was enough for them."""
    own = at.own
    row = at.row
    zero = tl.zeros([], tl.float32)
    floor = floors.score
    key_floor = floors.key if job.kept.luckiest is not None else zero + INF
    kept = _keep(listed, at, job.lists, floor, key_floor)
    best, token = first_best(kept, at, KEPT)
    is_finite = tl.abs(best) < INF
    decided = best >= floor
    close = ~is_finite & job.asked.DRAWS
    score = best
    edge = zero - INF
    if at.source.errors is not None:
        # A logit that overflows can come from any estimate near the limit.
        decided &= best < INF

    mass = Mass(best, zero + 1, zero)
    if job.asked.DRAWS:
        if needs_edited_mass(own, job.asked):
            mass = _mass(listed, at, job.work, floors, best, EDITED, job.kept.edited_rest is not None)
        if own.samples & is_finite & decided:
            doubt = _NORMALISER_DEVIATIONS * mass.deviation
            known = Known(floor, key_floor, best, mass.total - doubt, mass.total + doubt)
            drawn = draw(kept, at, known, job.asked.REPORT == DRAW, job.asked.LISTS)
            decided = drawn.decided
            token = drawn.word
            score = drawn.score
            close = drawn.close
            if job.asked.REPORT == DRAW:
                is_truncated = (own.top_k > 0) | (own.top_p < 1) | (own.min_p > 0)
                mass = Mass(best, drawn.mass, tl.where(is_truncated, 0.0, mass.deviation))
                edge = drawn.edge
    divisor = own.divisor
    if job.asked.NORMALISED:
        divisor = own.raw_divisor
        mass = _mass(
            listed, at, job.work, floors, first_best(listed, at, RAW).score, RAW, job.kept.raw_rest is not None
        )
        decided &= mass.peak >= floors.logit
        if at.source.errors is not None:
            decided &= (job.asked.cut == 0) | (mass.peak + divisor * tl.log(job.asked.cut) >= floors.logit)
    normaliser, error = zero, zero
    if job.asked.NORMALISED or job.asked.REPORT == DRAW:
        normaliser = mass.peak / divisor + tl.log(mass.total)
        error = mass.deviation / mass.total
        decided &= (error <= job.asked.accuracy * _ALLOWANCE) | (mass.deviation == 0)

    if job.asked.tokens is not None:
        token = tl.load(job.asked.tokens + row)
        score = _logit_of(listed, at, token)
        if job.asked.REPORT != LOGITS:
            word = tl.where((token >= 0) & (token < at.rules.vocabulary), token, -1)
            score = edited(score, at.rules, own, row, word)
    elif job.asked.DRAWS and job.asked.REPORT == LOGITS:
        score = _logit_of(listed, at, token)
    if job.asked.DRAWS or job.asked.tokens is not None:
        has_token = own.is_valid
        if job.asked.DRAWS:  # noqa: SIM102  The outer test is settled while compiling.
            if ~is_finite:
                # NaN was read as infinity.
                has_token &= edited(_logit_of(listed, at, token), at.rules, own, row, token) == INF
        reported = _reported(score, job.asked, mass, divisor, row)
        tl.store(job.out.tokens + row, tl.where(has_token, token, -1))
        tl.store(job.out.scores + row, tl.where(has_token & (score != -INF), reported, -INF))
    else:
        tl.store(job.out.tokens + row, tl.where(own.is_valid, 0, -1))
        tl.store(job.out.scores + row, 0.0)
    if job.asked.LISTS:
        if job.asked.REPORT == LOGITS:
            decided &= _list_best(job, listed, at, mass, Limits(mass.peak, edge, floors.logit, divisor))
        else:
            decided &= _list_best(job, kept, at, mass, Limits(best, edge, floor, divisor))
    tl.store(job.out.close + row, close)
    tl.store(job.out.normaliser + row, normaliser)
    tl.store(job.out.normaliser_error + row, error)
    return decided


@triton.jit
def _answer_from_logits(job: Job, listed: Entries, at: Context, floors: Floors, is_listed: tl.tensor) -> None:
    """Where the list is too long or too short, the whole row is the list."""
    in_row, turns = ~is_listed, 2
    while turns > 0:
        tl.debug_barrier()
        entries = Entries(listed.words, listed.numbers, tl.where(in_row, 0, listed.size), in_row)
        score, logit = tl.where(in_row, -INF, floors.score), tl.where(in_row, -INF, floors.logit)
        own_floors = Floors(score, logit, floors.key, floors.mass, floors.checked)
        turns = tl.where(_answer(job, entries, at, own_floors) | in_row, 0, turns - 1)
        in_row = turns > 0


@triton.jit
def _report_list(listed: Entries, at: Context, asked: Asked, out: _request.Found) -> tl.tensor:
    """Scatter the listed logits into a whole row, if one is asked for, and count them."""
    count = tl.zeros([LANES], tl.int32)
    for first in range(0, listed.size, LANES):
        word = read(listed, at, first, RAW).word
        count += (word >= 0).to(tl.int32)
        if asked.WHOLE_ROW:
            logits = tl.load(listed.numbers + first + tl.arange(0, LANES), mask=word >= 0)
            tl.store(out.logits + at.row * at.rules.vocabulary + word, logits, mask=word >= 0)
    return tl.sum(count)


@triton.jit
def decide_row(job: Job, row: tl.tensor) -> None:
    """No race: a row's results are this program's alone in its round."""
    at = Context(job.source, job.rules, settings_of(job.rules, job.asked, row), row)
    no = row < 0
    never = tl.full([], INF, tl.float32)
    logits = _start(job.lists.logits, row)
    floor = -never
    stale = no

    if job.lists.sharing is not None:
        words = job.lists.words.data + row // job.lists.sharing * job.lists.words.stride
        listed = Entries(words, logits, tl.zeros([], tl.int32) + job.lists.words.length, no)
        floors = Floors(_floor_of_list(listed, at, job.asked), -never, never, never, never)
        _answer(job, listed, at, floors)
        scored = _report_list(listed, at, job.asked, job.out)
    else:
        floors = floors_of(job.work, row)
        size = tl.load(job.work.sizes + row)
        is_listed = (size <= job.lists.words.length) & (floors.score < INF)
        listed = Entries(_start(job.lists.words, row), logits, tl.where(is_listed, size, 0), no)
        if job.source.errors is None:
            _answer_from_logits(job, listed, at, floors, is_listed)
            scored = tl.zeros([], tl.int32) + job.rules.vocabulary
        else:
            stale = _is_stale(listed, at, job.kept, job.work, floors.checked)
            is_open = stale | ~is_listed | ~_answer(job, listed, at, floors)
            tl.store(job.work.is_open + row, is_open.to(tl.int32))
            # No race: additions commute, and only the next launch reads the count.
            tl.atomic_add(job.work.counters + OPEN_ROWS, 1, mask=is_open, sem="relaxed")
            if job.asked.WHOLE_ROW:
                _report_list(listed, at, job.asked, job.out)
            floor = floors.score
            scored = tl.minimum(_sum_of_spans(job.work, row, SCORED).to(tl.int32), job.rules.vocabulary)
    tl.store(job.out.scored + row, scored)
    tl.store(job.out.floor + row, floor)
    # The second round leaves what the first has found.
    if not job.source.SECOND:
        tl.store(job.out.stale + row, stale)


@triton.jit
def pick_item(job: Job, item: tl.tensor) -> None:
    """The best of what the item's rows offer. It uses the first one's spare room."""
    row = item * job.asked.beams
    size = tl.zeros([], tl.int32) + job.asked.beams * job.asked.best
    at = Context(Source(None, None, None, False), job.rules, settings_of(job.rules, job.asked, row), row)
    offers = Entries(
        job.work.offered_places + row * job.asked.best, job.work.offered_scores + row * job.asked.best, size, row < 0
    )
    spare = _start(job.work.spare, row)
    count = sort_best(offers, at, job.asked.best, spare, first_best(offers, at, KEPT).score, KEPT)
    for first in range(0, job.asked.best, LANES):
        rank = first + tl.arange(0, LANES)
        key = tl.load(spare + rank, mask=rank < count, other=0)
        scores = tl.where(rank < count, score_of(key), -INF)
        if job.asked.NORMALISED:
            # No log-probability is infinite, so this was NaN.
            scores = tl.where(scores == INF, INF - INF, scores)
        _write_best(job, item, rank, scores, place_of(key))
