"""Read the summaries of groups of words, and tell which of their words a row's floors ask for."""

from typing import NamedTuple

import triton
import triton.language as tl

from ...ops import _bounds
from ..keys import unordered
from .records import HUGE, MEMBERS, Rules, Source, Summaries
from .rules import Own, gumbel_bound

DEVIATIONS = tl.constexpr(_bounds.DEVIATIONS)
_OWN_ERROR, _COMMON_ERROR, _BIAS = map(tl.constexpr, _bounds.VARIANCE_FACTORS)
# A whole group costs 16 words, so for the mass it waits for a word that is this many nats higher than a leader need be.
_FOR_A_GROUP = tl.constexpr(2.0)


class Groups(NamedTuple):
    """As in `Summaries`. word, bound, deviation: the leader's. The fields that a path does not keep are -HUGE or 0."""

    word: tl.tensor
    bound: tl.tensor
    deviation: tl.tensor
    logit: tl.tensor
    score: tl.tensor
    others: tl.tensor
    raw_rest: tl.tensor
    edited_rest: tl.tensor
    heaviest: tl.tensor
    luckiest: tl.tensor


class Floors(NamedTuple):
    """A word is listed if its score reaches `score`, or `key` with its noise, or if its logit reaches `logit`.

    It is made exact if its bound does, or if its weight reaches `mass`. The leaders whose estimates reach `checked` are
    listed too, to tell whether the index is stale.
    """

    score: tl.tensor
    logit: tl.tensor
    key: tl.tensor
    mass: tl.tensor
    checked: tl.tensor


class Chosen(NamedTuple):
    """Whether each group's leader is made exact, and whether all of its words are."""

    leads: tl.tensor
    whole: tl.tensor


@triton.jit
def _field(field: tl.tensor, place: tl.tensor, real: tl.tensor, other: float) -> tl.tensor:
    if field is not None:
        return tl.load(field + place, mask=real, other=other)
    else:
        return tl.zeros(place.shape, tl.float32) + other


@triton.jit
def leaders(
    kept: Summaries, rules: Rules, row: tl.tensor, group: tl.tensor, real: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Their ids, or -1, and their bounds."""
    tagged = tl.load(kept.leader + row * kept.groups + group, mask=real, other=0)
    word = (tagged & (MEMBERS - 1)) * kept.groups + group
    # Setting the member's bits rounds the bound up.
    bound = tl.where(real, unordered(tagged | (MEMBERS - 1)), -HUGE)
    return tl.where(real & (word < rules.vocabulary), word, -1).to(tl.int32), bound


@triton.jit
def read_groups(
    source: Source, kept: Summaries, rules: Rules, row: tl.tensor, group: tl.tensor, real: tl.tensor, spread: tl.tensor
) -> Groups:
    place = row * kept.groups + group
    word, bound = leaders(kept, rules, row, group, real)
    return Groups(
        word,
        bound,
        _field(source.errors, word, word >= 0, 0.0) * spread,
        _field(kept.logit, place, real, -HUGE),
        _field(kept.score, place, real, -HUGE),
        _field(kept.others, place, real, -HUGE),
        _field(kept.raw_rest, place, real, 0.0),
        _field(kept.edited_rest, place, real, 0.0),
        _field(kept.heaviest, place, real, -HUGE),
        _field(kept.luckiest, place, real, -HUGE),
    )


@triton.jit
def opened(some: Groups, kept: Summaries, rules: Rules, own: Own, row: tl.tensor, floors: Floors) -> Chosen:
    floor = tl.minimum(floors.score, floors.logit)
    leads = (some.bound >= floor) | (some.score >= floors.checked)
    whole = some.others >= floor
    if kept.heaviest is not None:
        weight = tl.maximum(some.score, some.logit) if kept.raw_rest is not None else some.score
        leads |= weight + some.deviation * DEVIATIONS >= floors.mass
        whole |= some.heaviest >= floors.mass + tl.minimum(own.divisor, own.raw_divisor) * _FOR_A_GROUP
    if kept.luckiest is not None:
        leads |= some.bound + gumbel_bound(rules, row, some.word) * own.divisor >= floors.key
        whole |= some.luckiest >= floors.key
    # A banned word or one past the end is never made exact for its own sake.
    whole &= some.others > -HUGE / 2
    return Chosen((leads | whole) & (some.bound > -HUGE / 2), whole)


@triton.jit
def share(values: tl.tensor, reference: tl.tensor, divisor: tl.tensor) -> tl.tensor:
    """exp((values - reference) / divisor), which is 0 for no value, and finite for any."""
    return tl.where(values > -HUGE / 2, tl.exp(tl.minimum((values - reference) / divisor, 60.0)), 0.0)


@triton.jit
def estimated_mass(
    some: Groups, chosen: Chosen, reference: tl.tensor, divisor: tl.tensor, RAW: tl.constexpr
) -> tl.tensor:
    """Of each group's words that `opened` did not choose, relative to `reference`."""
    leader = share(some.logit if RAW else some.score, reference, divisor)
    rest = (some.raw_rest if RAW else some.edited_rest) * share(some.others, reference, divisor)
    return tl.where(chosen.leads, 0.0, leader) + tl.where(chosen.whole | ~(rest > 0), 0.0, rest)


@triton.jit
def mass_deviation(
    source: Source, rest: tl.tensor, scatter: tl.tensor, floor: tl.tensor, reference: tl.tensor, divisor: tl.tensor
) -> tl.tensor:
    """By `ops._bounds.normaliser_variance`. `floor` is that of the mass, and all is relative to `reference`."""
    # Exact logits are rounded, and estimates are not.
    rounding = source.head.slack * tl.abs(reference)
    scatter = (scatter + rest * rounding * rounding / 3) / divisor / divisor
    cut = tl.exp(tl.minimum((floor - reference) / divisor + _FOR_A_GROUP / 2, 0.0))
    return tl.where(rest > 0, tl.sqrt(scatter * (cut * _OWN_ERROR + rest * _COMMON_ERROR + scatter * _BIAS)), 0.0)
