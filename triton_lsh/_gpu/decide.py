"""Stage 5 in up to three launches: score the words, answer for each row, and rank an item's best pairs."""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..contract._request import Found, Request, ScoreKind
from ..contract._stages import AppliedSettings, Passed
from .draw import NOWHERE, draw, mass_from, nucleus_of, truncate
from .noise import Noise, gumbel, noise_of
from .ranking import Picks, Ranked, pick, rank
from .runtime import INF, LARGE_OPTIONS, launched
from .scores import LISTED, TILE_FIELDS, TOKEN_PLACE, Listed, Scored, Values, has_ids, score
from .scores import TILE as SCORED_TILE
from .selection import GROUP, NOTHING, TILE, Row, Scale, kth_best, narrow, ordered, read, unordered
from .settings import GivenSettings, applied_settings, given_settings, of_row

_SCORES, _LOGITS, _DRAW = (tl.constexpr(int(kind)) for kind in ScoreKind)
_FEW = tl.constexpr(512)


class RequestFields(NamedTuple):
    """The parts of a `Request` that are left after scoring. `unit` is that of a `Scale`."""

    tokens: Tensor | None
    offsets: Tensor | None
    unit: float
    DRAWS: Any
    REPORT: Any


class Scratch(NamedTuple):
    """int32, for `narrow`. places: [rows, capacity]. groups: [rows, capacity / GROUP]."""

    places: Tensor
    groups: Tensor


class Words(NamedTuple):
    """A row's list is `length` of the ids, from `first` on. Without ids, a word's place is its id."""

    row: tl.tensor
    ids: tl.tensor
    first: tl.tensor
    length: tl.tensor


class Report(NamedTuple):
    """A value is reported as (value - peak) * factor - shift + offset."""

    peak: tl.tensor
    factor: tl.tensor
    shift: tl.tensor
    offset: tl.tensor


@triton.jit
def _read_tiles(scored: Scored, words: Words, tokens: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The places up to the list's padding, how many words the row lists, and the place of its given token."""
    tiles = scored.capacity // SCORED_TILE
    end = tl.full([_FEW], tiles, tl.int32)
    listed = tl.zeros([_FEW], tl.int32)
    token_place = -1
    for first in range(0, tiles, _FEW):
        tile = first + tl.arange(0, _FEW)
        summary = scored.tiles + (words.row * tiles + tile) * TILE_FIELDS
        is_scored = tile < tiles if words.ids is None else has_ids(words.ids + words.first, tile, words.length)
        end = tl.where(is_scored, end, tl.minimum(end, tile))
        listed += tl.load(summary + LISTED, mask=is_scored, other=0)
        if tokens is not None:
            token_place = tl.maximum(token_place, tl.max(tl.load(summary + TOKEN_PLACE, mask=is_scored, other=-1)))
    return tl.min(end) * SCORED_TILE, tl.sum(listed), token_place


@triton.jit
def _best_of(row_values: Values, length: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """A row's highest value, and its first place."""
    highest = tl.full([TILE], NOTHING, tl.int32)
    group = tl.zeros([TILE], tl.int32)
    for first in range(0, length // GROUP, TILE):
        at = first + tl.arange(0, TILE)
        peaks = tl.load(row_values.peaks + at, mask=at < length // GROUP, other=NOTHING)
        group = tl.where(peaks > highest, at, group)
        highest = tl.maximum(highest, peaks)
    best = tl.max(highest)
    places = tl.min(tl.where(highest == best, group, NOWHERE)) * GROUP + tl.arange(0, GROUP)
    values = tl.load(row_values.data + places, mask=places < length, other=-INF)
    return unordered(best), tl.min(tl.where(ordered(values) == best, places, NOWHERE))


@triton.jit
def _of_row(every: Values, start: tl.tensor) -> Values:
    return Values(every.data + start, every.peaks + start // GROUP)


@triton.jit
def _word_at(words: Words, place: tl.tensor, inside: tl.tensor) -> tl.tensor:
    if words.ids is None:
        return tl.where(inside, place, -1)
    else:
        return tl.load(words.ids + words.first + place, mask=inside, other=-1).to(tl.int32)


@triton.jit
def _reported(values: tl.tensor, place: tl.tensor, inside: tl.tensor, report: Report) -> tl.tensor:
    value = tl.load(values + place, mask=inside, other=-INF)
    return tl.where(value == -INF, -INF, (value - report.peak) * report.factor - report.shift + report.offset)


@triton.jit
def _normalise(summed: Row, scale: Scale, rest: tl.tensor, error: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The log of the mass, relative to the best value's, and its standard deviation."""
    rest_mass = tl.exp((rest - scale.best) * scale.inverse_temperature)
    mass = mass_from(summed, scale, -INF) / scale.unit + rest_mass
    # As in a softmax, a best value that is not finite gives NaN.
    return tl.log(mass) + (scale.best - scale.best), tl.where(rest_mass > 0, error * rest_mass / mass, 0.0)


@triton.jit
def _write_noise(row: Row, words: Words, source: Noise, noise: tl.tensor) -> None:
    for first in range(0, row.count, _FEW):
        at = first + tl.arange(0, _FEW)
        places, _ = read(row, at)
        inside = at < row.count
        tl.store(noise + places, gumbel(source, words.row, _word_at(words, places, inside), inside), mask=inside)
    tl.debug_barrier()


@triton.jit
def _sample(
    scores: Row, peaks: tl.tensor, groups: tl.tensor, words: Words, source: Noise, noise: tl.tensor, scale: Scale,
    settings: AppliedSettings, rest: tl.tensor, error: tl.tensor, TRUNCATES: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:  # fmt: skip
    """The token's place, whether the draw was close, whether top_p's edge is in doubt, and the narrowed count."""
    count, kth = scores.count, -INF
    if settings.top_k > 0:
        count = narrow(scores, peaks, groups, settings.top_k)
        narrowed = Row(scores.data, scores.places, count, settings.top_k > 0)
        kth = kth_best(narrowed, settings.top_k)
        _write_noise(narrowed, words, source, noise)
    kept = Row(scores.data, scores.places, count, settings.top_k > 0)
    nucleus = nucleus_of(kept, scale, kth, settings.top_p, rest, error)
    place, is_close = draw(kept, noise, scale, settings, kth, nucleus)
    return place, is_close, truncate(kept, scale, settings, kth, nucleus) if TRUNCATES else is_close, count


@launched
@triton.jit(do_not_specialize=["list_length", "sharing", "per_row"])
def decide_kernel(
    scored: Scored, ids: tl.tensor, given: GivenSettings, noise: Noise, fields: RequestFields, passed: Passed,
    scratch: Scratch, picks: Picks, found: Found, list_length: int, sharing: int, per_row: int,
) -> None:  # fmt: skip
    """One program for each row. The numbered steps are those of the twin."""
    row = tl.program_id(0).to(tl.int64)
    start = row * scored.capacity
    words = Words(row, ids, row // sharing * list_length, list_length)
    settings = applied_settings(given, row)
    length, listed, place = _read_tiles(scored, words, fields.tokens)
    places = scratch.places + start
    groups = scratch.groups + start // GROUP
    scores = _of_row(scored.scores, start)
    best, best_place = _best_of(scores, length)
    scale = Scale(best, 1 / settings.temperature, fields.unit)
    rest = of_row(passed.score_rest, -INF, row)
    error = of_row(passed.score_error, 0.0, row)

    # 1. Truncate and draw.
    count = length
    is_narrowed = length < 0
    is_close = length < 0
    if fields.DRAWS:
        place = tl.where(best > -INF, best_place, -1)
        is_close = ~(tl.abs(best) < INF)
        if noise.IS_GIVEN:  # noqa: SIM102  The outer test is settled while compiling.
            if settings.samples & ~is_close:
                whole = Row(scores.data, places, length, is_narrowed)
                place, is_close, is_rough, count = _sample(
                    whole, scores.peaks, groups, words, noise, scored.noise + start, scale, settings, rest, error,
                    fields.REPORT == _DRAW,
                )  # fmt: skip
                # Where the kept words are listed, any doubt about the edge shows.
                is_close |= is_rough & (per_row > 0)
                is_narrowed = settings.top_k > 0
    place = tl.where(settings.is_valid, place, -1)
    token = _word_at(words, place, place >= 0)
    if not fields.DRAWS:
        token = tl.where(settings.is_valid, 0 if fields.tokens is None else tl.load(fields.tokens + row), -1)

    # 2. Normalise.
    reported = scores
    log_mass = 0.0
    normaliser = 0.0
    deviation = 0.0
    if fields.REPORT == _DRAW:
        kept = Row(scores.data, places, count, is_narrowed)
        log_mass, deviation = _normalise(kept, scale, tl.where(settings.top_p == 1, rest, -INF), error)
        normaliser = best / settings.temperature + log_mass
    else:
        count = length
        is_narrowed = length < 0
    if scored.logits is not None:
        logits = _of_row(scored.logits, start)
        temperature = tl.where(settings.samples, 1.0, settings.temperature)
        scale = Scale(_best_of(logits, length)[0], 1 / temperature, fields.unit)
        rest = of_row(passed.logit_rest, -INF, row)
        error = of_row(passed.logit_error, 0.0, row)
        log_mass, deviation = _normalise(Row(logits.data, places, length, is_narrowed), scale, rest, error)
        normaliser = scale.best / temperature + log_mass
        reported = logits if fields.REPORT == _LOGITS else scores

    # 3. Report.
    if fields.REPORT == _SCORES:
        shift = tl.where(settings.samples, 1.0, settings.temperature) * normaliser
        report = Report(0.0, 1.0, shift, of_row(fields.offsets, 0.0, row))
    else:
        report = Report(scale.best, scale.inverse_temperature, log_mass, 0.0)
    has_token: tl.constexpr = fields.DRAWS or fields.tokens is not None
    tl.store(found.tokens + row, token)
    tl.store(found.scores + row, _reported(reported.data, place, place >= 0, report) if has_token else 0.0)
    tl.store(found.close + row, is_close)
    tl.store(found.normaliser + row, normaliser)
    tl.store(found.normaliser_error + row, deviation)
    tl.store(found.floor + row, of_row(passed.floor, -INF, row))
    tl.store(found.scored + row, listed)
    if picks is not None:
        if not is_narrowed:
            count = narrow(Row(reported.data, places, length, is_narrowed), reported.peaks, groups, per_row)
        own_picks = picks.words + row * per_row
        picked = pick(Row(reported.data, places, count, length >= 0), per_row, own_picks)
        for first in range(0, per_row, _FEW):
            at = first + tl.arange(0, _FEW)
            picked_places = tl.load(own_picks + at, mask=at < picked, other=0)
            # Several threads may hold one place, and all have to read it before its word replaces it.
            tl.debug_barrier()
            tl.store(
                picks.scores + row * per_row + at,
                _reported(reported.data, picked_places, at < picked, report),
                at < per_row,
            )
            tl.store(own_picks + at, _word_at(words, picked_places, at < picked), mask=at < per_row)


def launch(
    logits: Tensor, ids: Tensor | None, vocabulary: int, request: Request, passed: Passed, *results: Tensor
) -> None:
    """No row is deferred, since `threshold`'s kernel here makes no short lists."""
    found = Found(*results)
    rows, length = logits.shape
    sharing = 1 if ids is None else rows // ids.shape[0]
    given = given_settings(request, vocabulary)
    listed = Listed(logits, ids, passed.mask, None if request.draws else request.tokens, length)
    noise = noise_of(request, vocabulary)
    scored = score(listed, given, noise, request, found.logits, sharing)

    # The whole vocabulary's mass has to fit in an int64.
    unit = 2.0 ** (62 - vocabulary.bit_length())
    fields = RequestFields(
        listed.tokens, request.offsets, unit, tl.constexpr(request.draws), tl.constexpr(request.report)
    )
    scratch = Scratch(torch.empty_like(scored.scores.data, dtype=torch.int32), torch.empty_like(scored.scores.peaks))
    per_row = min(request.best, vocabulary)
    picks = Picks(found.scores.new_empty((rows, per_row)), found.scored.new_empty((rows, per_row))) if per_row else None
    decide_kernel[(rows,)](
        scored, ids, given, noise, fields, passed, scratch, picks, found, length, sharing, per_row,
        num_warps=16, **LARGE_OPTIONS,
    )  # fmt: skip
    if picks is not None:
        rank(picks, Ranked(found.best_scores, found.best_rows, found.best_words), -1 if request.draws else 0)
