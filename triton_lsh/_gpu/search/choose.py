"""One program for each row sets its floors, from its leaders and from a sample of its groups.

The floors are guesses, from estimates. `decide` checks them against exact scores, so a bad guess costs only time.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ...ops import _bounds, _request
from ..keys import kth_best
from ..runtime import INF
from .groups import (
    DEVIATIONS,
    Chosen,
    Floors,
    Groups,
    estimated_mass,
    leaders,
    mass_deviation,
    opened,
    read_groups,
    share,
)
from .records import FACTS, FLOORS, HUGE, SPREAD, Asked, Job, Rules, Source, Summaries, Work
from .rules import Own, gumbel_bound, settings_of

LOGITS, DRAW = tl.constexpr(int(_request.ScoreKind.LOGITS)), tl.constexpr(int(_request.ScoreKind.DRAW))
_CHECKED_WORDS = tl.constexpr(_bounds.CHECKED_WORDS)
# A rougher mass leaves more draws of top_p open, and any of those costs a dense product. This is for one row.
_TOP_P_ACCURACY = tl.constexpr(2e-3)
_LANES, _RUN = tl.constexpr(1024), tl.constexpr(16)
# At first, in nats under the whole mass: the words that are exact for the mass, and those listed for top_p alone.
_MASS_DEPTH = tl.constexpr(9.5)
_TOP_P_DEPTH = tl.constexpr(7.0)
_ATTEMPTS = tl.constexpr(8)
# Where every logit is known, a nucleus is not listed whole: only this many best words are, and this many lucky ones.
_BEST_OF_NUCLEUS, _LUCKY_OF_NUCLEUS = tl.constexpr(384), tl.constexpr(32)


class Lanes(NamedTuple):
    """Each has the best estimate among every _LANES-th leader: as it is, edited, and with its noise."""

    logits: tl.tensor
    scores: tl.tensor
    keys: tl.tensor


@triton.jit
def needs_edited_mass(own: Own, asked: Asked) -> tl.tensor:
    is_whole = (own.top_p >= 1) & (own.min_p == 0) & (asked.REPORT == DRAW)
    return (own.top_k == 0) & ((own.top_p < 1) | is_whole)


@triton.jit
def _fold(kept: Summaries, rules: Rules, own: Own, row: tl.tensor) -> Lanes:
    logits = tl.full([_LANES], -HUGE, tl.float32)
    scores, keys = logits, logits
    for first in range(0, kept.groups, 8 * _LANES):
        for part in tl.static_range(8):
            group = tl.arange(0, _LANES) + first + part * _LANES
            place = row * kept.groups + group
            real = group < kept.groups
            score = tl.load(kept.score + place, mask=real, other=-HUGE)
            logits = tl.maximum(logits, tl.load(kept.logit + place, mask=real, other=-HUGE) if rules.EDITED else score)
            scores = tl.maximum(scores, score)
            if kept.luckiest is not None:
                word, _ = leaders(kept, rules, row, group, real)
                luck = gumbel_bound(rules, row, word)
                # The bound is at most this much too high, unless the noise is so large that the word hardly wins.
                keys = tl.maximum(keys, score + (luck - 0.1 - 2 * tl.exp(-2 * luck)) * own.divisor)
    return Lanes(logits, scores, keys)


@triton.jit
def _under_kth(lanes: tl.tensor, count: tl.tensor, deviation: tl.tensor) -> tl.tensor:
    """A score that the `count`-th best word reaches. The more words there are, the better their errors cancel."""
    return kth_best(lanes, count) - deviation * (1 + tl.rsqrt(tl.cast(count, tl.float32)) * (DEVIATIONS - 1))


@triton.jit
def _log_total(lanes: tl.tensor, divisor: tl.tensor) -> tl.tensor:
    """As a score. It is a little low, since it leaves out all but the lanes' best."""
    best = tl.max(lanes)
    return best + divisor * tl.log(tl.sum(share(lanes, best, divisor)))


@triton.jit
def _first_floors(source: Source, asked: Asked, own: Own, lanes: Lanes, deviation: tl.tensor) -> Floors:
    never = tl.full([], INF, tl.float32)
    is_truncated = (own.top_k > 0) | (own.top_p < 1) | (own.min_p > 0)
    count = tl.maximum(own.top_k, 1)
    if asked.REPORT != LOGITS:
        count = tl.where(is_truncated & (asked.REPORT == DRAW), count, tl.maximum(count, asked.best))
    score = _under_kth(lanes.scores, count, deviation)
    key = never

    if own.samples & (own.top_k == 0):
        lowest_best = tl.max(lanes.scores) - deviation * DEVIATIONS
        edge = tl.where(own.min_p > 0, lowest_best + own.divisor * tl.log(own.min_p), -INF)
        if source.errors is None:
            edge = tl.maximum(edge, kth_best(lanes.scores, _BEST_OF_NUCLEUS))
            key = kth_best(lanes.keys, tl.where(is_truncated, _LUCKY_OF_NUCLEUS, 1))
        else:
            edge = tl.where(own.min_p > 0, edge, _log_total(lanes.scores, own.divisor) - own.divisor * _TOP_P_DEPTH)
            key = tl.where(is_truncated, INF, tl.max(lanes.keys) - deviation * DEVIATIONS)
        score = tl.where(is_truncated, tl.minimum(score, edge), score)

    logit = never
    checked = never
    slack = 1e-6
    if asked.NORMALISED:
        logit = _under_kth(lanes.logits, tl.maximum(asked.best if asked.REPORT == LOGITS else 1, 1), deviation)
    if source.errors is not None:
        slack = source.head.slack
        checked = tl.min(tl.max(tl.reshape(lanes.scores, [_LANES // _CHECKED_WORDS, _CHECKED_WORDS]), 0))
        if asked.NORMALISED and asked.WHOLE_ROW:
            # The normaliser is no lower than the best logit.
            logit = tl.where(asked.cut > 0, logit + own.raw_divisor * tl.log(asked.cut), logit)
    return Floors(_lowered(score, slack), _lowered(logit, slack), _lowered(key, slack), never, checked)


@triton.jit
def _lowered(floor: tl.tensor, slack: float) -> tl.tensor:
    return tl.where(floor < INF, floor - slack * tl.abs(floor), floor)


@triton.jit
def _deeper(excess: tl.tensor) -> tl.tensor:
    """In nats, for something that is `excess` times too large, and that about halves for each nat."""
    return tl.where(excess > 1, tl.minimum(1.2 * tl.log(excess) + 0.15, 4.0), 0.0)


@triton.jit
def _for_accuracy(
    source: Source, sample: Groups, rest: tl.tensor, floor: tl.tensor, total: tl.tensor, divisor: tl.tensor,
    accuracy: float,
) -> tl.tensor:  # fmt: skip
    """How far the floor of the mass should fall. `rest` is relative to `total`."""
    scatter = tl.sum(rest * sample.deviation * sample.deviation)
    return _deeper(mass_deviation(source, tl.sum(rest), scatter, floor, total, divisor) / accuracy) * divisor


@triton.jit
def _with_mass(job: Job, row: tl.tensor, lanes: Lanes, sample: Groups, first: Floors, accuracy: tl.tensor) -> Floors:
    """Lower the floors until the sample says that the mass is accurate enough, and that a nucleus is listed whole."""
    own = settings_of(job.rules, job.asked, row)
    weight = tl.maximum(job.kept.groups / _LANES, 1.0)
    raw_total, total = _log_total(lanes.logits, own.raw_divisor), _log_total(lanes.scores, own.divisor)
    is_needed = needs_edited_mass(own, job.asked)
    is_nucleus = (own.top_k == 0) & (own.top_p < 1) & (own.min_p == 0)
    mass = tl.where(is_needed, total - own.divisor * _MASS_DEPTH, INF)
    score = first.score
    if job.asked.NORMALISED:
        mass = tl.minimum(mass, raw_total - own.raw_divisor * _MASS_DEPTH)
    attempts = tl.full([], _ATTEMPTS, tl.int32)
    while attempts > 0:
        chosen = opened(
            sample, job.kept, job.rules, own, row, Floors(score, first.logit, first.key, mass, first.checked)
        )
        for_mass, for_top_p = tl.zeros([], tl.float32), tl.zeros([], tl.float32)
        if job.asked.NORMALISED:
            rest = estimated_mass(sample, chosen, raw_total, own.raw_divisor, True) * weight
            for_mass = _for_accuracy(job.source, sample, rest, mass, raw_total, own.raw_divisor, job.asked.accuracy)
        if job.kept.edited_rest is not None:
            rest = estimated_mass(sample, chosen, total, own.divisor, False) * weight
            deeper = _for_accuracy(job.source, sample, rest, mass, total, own.divisor, accuracy)
            for_mass = tl.where(is_needed, tl.maximum(for_mass, deeper), for_mass)
            above = Chosen(sample.score >= score, sample.heaviest - sample.deviation * DEVIATIONS >= score)
            beneath = tl.sum(estimated_mass(sample, above, total, own.divisor, False)) * weight
            for_top_p = tl.where(is_nucleus, _deeper(beneath / (0.7 * (1 - own.top_p))) * own.divisor, 0.0)
        mass -= for_mass
        score -= for_top_p
        attempts = tl.where(for_mass + for_top_p > 0, attempts - 1, 0)
    return Floors(score, first.logit, first.key, mass, first.checked)


@triton.jit
def choose_floors(job: Job, row: tl.tensor) -> None:
    """No race: the row's floors and its list's size are this program's alone in this phase."""
    own = settings_of(job.rules, job.asked, row)
    spread = spread_of(job.source, job.work, row)
    lanes = _fold(job.kept, job.rules, own, row)
    lane = tl.arange(0, _LANES)
    group = lane // _RUN * tl.maximum(job.kept.groups // _RUN, _LANES // _RUN) // (_LANES // _RUN) * _RUN + lane % _RUN
    sample = read_groups(job.source, job.kept, job.rules, row, group, group < job.kept.groups, spread)
    deviation = tl.zeros([], tl.float32)
    if job.source.errors is not None:
        # The best words tend to have somewhat larger errors than the others.
        deviation = 1.2 * tl.sqrt(tl.sum(sample.deviation * sample.deviation) / tl.minimum(job.kept.groups, _LANES))
    floors = _first_floors(job.source, job.asked, own, lanes, deviation)
    if job.kept.heaviest is not None:
        accuracy = (
            job.asked.accuracy
            if job.asked.REPORT == DRAW
            else tl.rsqrt(tl.cast(job.work.rows, tl.float32)) * _TOP_P_ACCURACY
        )
        floors = _with_mass(job, row, lanes, sample, floors, accuracy)

    # A state that is not finite has no estimates, and no floor tells words apart that all tie. Then nothing is listed.
    has_floors = (spread < 1e18) & ~own.is_flat & (floors.score < INF)
    for field in tl.static_range(5):
        tl.store(job.work.facts + row * FACTS + FLOORS + field, tl.where(has_floors, floors[field], INF))
    tl.store(job.work.sizes + row, 0)


@triton.jit
def spread_of(source: Source, work: Work, row: tl.tensor) -> tl.tensor:
    """What turns a word's error into the deviation of its estimate."""
    if source.errors is not None:
        return tl.load(work.facts + row * FACTS + SPREAD)
    else:
        return (row * 0).to(tl.float32)


@triton.jit
def floors_of(work: Work, row: tl.tensor) -> Floors:
    start = work.facts + row * FACTS + FLOORS
    return Floors(tl.load(start), tl.load(start + 1), tl.load(start + 2), tl.load(start + 3), tl.load(start + 4))
