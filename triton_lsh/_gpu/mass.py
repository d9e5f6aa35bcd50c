"""Weigh a row's words by their estimates, for `threshold`. `ops._mass` is the specification.

The twin lowers its cut over several passes through the row. Here a sample of the words gives the cut, and one pass
sums what is left. If that turns out too rough, which is rare, every word passes.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ..contract import _bounds
from .runtime import INF

_OWN_ERROR, _COMMON_ERROR, _BIAS = map(tl.constexpr, _bounds.VARIANCE_FACTORS)
_CUTS, _SPARE_STEP, _DEEPEST_STEP = map(tl.constexpr, (_bounds.CUTS, _bounds.SPARE_STEP, _bounds.DEEPEST_STEP))
_LEAST_MASS = tl.constexpr(_bounds.LEAST_MASS)
SAMPLE = tl.constexpr(4096)
# The sample aims at this share of the accuracy, which allows for its own error.
_AIM = tl.constexpr(0.6)
# A sampled word stands for many, but for no more than this share of the leaders' mass.
_MOST_SHARE = tl.constexpr(0.02)
_FEW = tl.constexpr(128)


class Weighing(NamedTuple):
    """Of a row's scores, or of its logits. A mass is exp((value - best) / temperature).

    known: the leaders' mass. accuracy: what the rest's deviation may be as a share of the total, or inf.
    rounding: the variance of an exact logit's rounding. cut: a word passes if it may weigh as much as this value.
    """

    best: tl.tensor
    temperature: tl.tensor
    known: tl.tensor
    accuracy: tl.tensor
    rounding: tl.tensor
    cut: tl.tensor


class Weighed(NamedTuple):
    """Some words' estimates, the upper bounds of those, the estimates' variances, and `layout.duplicates`."""

    estimates: tl.tensor
    upper: tl.tensor
    variances: tl.tensor
    duplicates: tl.tensor


WEIGHING_FIELDS = tl.constexpr(len(Weighing._fields))
# A tile's sums: the estimated mass of all words, and the three arguments of `normaliser_variance` for the rest.
_TOTAL, _REST, _SCATTER, _HEAVIEST, SUMS = map(tl.constexpr, range(5))


@triton.jit
def save(fields: tl.tensor, record: tl.tuple) -> None:
    for field in tl.static_range(len(record)):
        tl.store(fields + field, record[field])


@triton.jit
def load_weighing(fields: tl.tensor) -> Weighing:
    return Weighing(
        tl.load(fields), tl.load(fields + 1), tl.load(fields + 2), tl.load(fields + 3), tl.load(fields + 4),
        tl.load(fields + 5),
    )  # fmt: skip


@triton.jit
def mass_of(values: tl.tensor, best: tl.tensor, temperature: tl.tensor) -> tl.tensor:
    return tl.exp(tl.minimum((values - best) * (1 / temperature), 0.0))


@triton.jit
def with_duplicates(words: Weighed, weighing: Weighing) -> tl.tensor:
    return words.upper + weighing.temperature * words.duplicates


@triton.jit
def _deviation(weighing: Weighing, rest: tl.tensor, scatter: tl.tensor, heaviest: tl.tensor) -> tl.tensor:
    scatter = (scatter + rest * weighing.rounding) / weighing.temperature / weighing.temperature
    heaviest = mass_of(heaviest, weighing.best, weighing.temperature)
    variance = scatter * (_OWN_ERROR * heaviest + _COMMON_ERROR * rest + _BIAS * scatter)
    return tl.where(rest > _LEAST_MASS, tl.sqrt(variance), 0.0)


@triton.jit
def with_cut(weighing: Weighing, sample: Weighed, stride: tl.tensor, share: tl.tensor) -> Weighing:
    """sample: one word in `stride`. share: of the total. Words that may have as much always pass."""
    best, temperature = weighing.best, weighing.temperature
    masses = mass_of(sample.estimates, best, temperature) * stride
    highest = with_duplicates(sample, weighing)
    total = tl.maximum(weighing.known, 1.0)
    total += tl.sum(tl.minimum(masses, _MOST_SHARE * total))
    cut = best + temperature * tl.log(share * total)
    turn, excess = 0, INF
    while (turn < _CUTS) & (excess > 1):
        rest = tl.where(highest < cut, masses, 0.0)
        deviation = _deviation(weighing, tl.sum(rest), tl.sum(rest * sample.variances), cut)
        excess = deviation / (_AIM * weighing.accuracy * total)
        cut -= temperature * tl.where(excess > 1, tl.minimum(tl.log(excess) + _SPARE_STEP, _DEEPEST_STEP), 0.0)
        turn += 1
    cut = tl.where(weighing.accuracy < INF, cut, INF)
    return Weighing(best, temperature, weighing.known, weighing.accuracy, weighing.rounding, cut)


@triton.jit
def sum_tile(sums: tl.tensor, weighing: Weighing, words: Weighed, passes: tl.tensor) -> None:
    masses = mass_of(words.estimates, weighing.best, weighing.temperature)
    rest = tl.where(passes, 0.0, masses)
    tl.store(sums + _TOTAL, tl.sum(masses))
    tl.store(sums + _REST, tl.sum(rest))
    tl.store(sums + _SCATTER, tl.sum(rest * words.variances))
    tl.store(sums + _HEAVIEST, tl.max(tl.where(passes, -INF, with_duplicates(words, weighing))))


@triton.jit
def sum_rest(sums: tl.tensor, tiles: int, weighing: Weighing) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The rest as one word, its deviation as a share of its mass, and whether that is accurate enough."""
    added = tl.zeros([_FEW, SUMS], tl.float32)
    highest = tl.full([_FEW, SUMS], -INF, tl.float32)
    field = tl.arange(0, SUMS)
    for first in range(0, tiles, _FEW):
        tile = first + tl.arange(0, _FEW)[:, None]
        tile_sums = tl.load(sums + tile * SUMS + field[None, :], mask=tile < tiles, other=0.0)
        added += tile_sums
        highest = tl.maximum(highest, tl.where(tile < tiles, tile_sums, -INF))
    totals = tl.sum(added, 0)
    rest = tl.sum(tl.where(field == _REST, totals, 0.0))
    scatter = tl.sum(tl.where(field == _SCATTER, totals, 0.0))
    total = tl.sum(tl.where(field == _TOTAL, totals, 0.0))
    deviation = _deviation(weighing, rest, scatter, tl.max(tl.where(field == _HEAVIEST, tl.max(highest, 0), -INF)))
    has_rest = (weighing.accuracy < INF) & (rest > _LEAST_MASS)
    as_one = tl.where(has_rest, weighing.best + weighing.temperature * tl.log(rest), -INF)
    is_accurate = (weighing.accuracy == INF) | (deviation <= weighing.accuracy * total)
    return as_one, tl.where(has_rest, deviation / rest, 0.0), is_accurate
