"""Weigh a row's words by their estimates, for `threshold`. `ops._mass` is the specification.

Each block keeps its sums, so that only the first pass reads every estimate.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..contract._bounds import (
    CUTS,
    DEEPEST_STEP,
    DEVIATIONS,
    LEAST_MASS,
    ROUGH_DEVIATIONS,
    SPARE_STEP,
    TOP_P_MARGIN,
    TOP_P_SLACK,
    normaliser_variance,
)
from ..contract._sign_codes import BLOCK_WORDS
from ..contract._sizes import FAVOURED_WORDS, most_rescored
from .best import just_above
from .bitmaps import size_of
from .bounds import bounds, reaching
from .noise import gumbel
from .records import dtype_of, record_at
from .runtime import kernel, on_stack
from .scores import edited, is_edited
from .simd import (
    LANES,
    LOWEST,
    at_least,
    exp,
    floats,
    fma,
    if_less,
    lane_of,
    larger,
    largest,
    load_all,
    longs,
    splat,
    total,
    where_set,
)

_variance = kernel(normaliser_variance)
_most_rescored = kernel(most_rescored)


class Weighing(NamedTuple):
    """A row's scores, or its logits. exact: the address of the `count` leaders' own. sums: that of each block's.

    best: the best leader's. known: the leaders' mass, relative to that one's.
    """

    with_edits: bool
    exact: int
    count: int
    sums: int
    temperature: float
    best: float
    known: float


class Sums(NamedTuple):
    """Over a block's words but the `excluded` bits, as `normaliser_variance` takes them. `heaviest` is a score.

    non_leader_mass: the mass of all of the block's words but the leaders.
    """

    excluded: int
    mass: float
    scatter: float
    heaviest: float
    non_leader_mass: float


weighing_at = record_at(Weighing)
_sums_at = record_at(Sums)
WEIGHING_BYTES = dtype_of(Weighing).itemsize
SUMS_BYTES = dtype_of(Sums).itemsize


@kernel
def _leaders_below(weighing: Any, limit: float) -> float:
    """The mass of the leaders whose score is under `limit`."""
    mass = 0.0
    for at in range(weighing.count):
        if LOWEST <= floats(weighing.exact)[at] < limit:
            mass += math.exp((floats(weighing.exact)[at] - weighing.best) / weighing.temperature)
    return mass


@kernel
def start_weighing(weighing: Any, blocks: int) -> None:
    """The caller has set all but `known`. The first `blocks` sums are forgotten."""
    weighing.known = _leaders_below(weighing, np.float32(np.inf))
    for block in range(blocks):
        _sums_at(weighing.sums + block * SUMS_BYTES).heaviest = np.inf


@kernel
def _sum_block(words: Any, row: Any, weighing: Any, block: int, excluded: int, cut: float, sums: Any) -> None:
    """The words that may weigh as much as the score `cut` are excluded too."""
    zero = splat(0.0)
    best = splat(weighing.best)
    inverse = splat(np.float32(1) / weighing.temperature)
    margin = np.float32(DEVIATIONS) * words.spread
    has_edits = (weighing.with_edits != 0) & is_edited(row, block)
    mass = scatter = non_leader_mass = zero
    heaviest = splat(-np.inf)
    for lane in range(0, BLOCK_WORDS, LANES):
        first = block * BLOCK_WORDS + lane
        scores = load_all(floats(words.logits), first)
        highest = bounds(words, row, first, margin)
        if has_edits:
            scores = edited(row, scores, first)
            highest = edited(row, highest, first)
        highest = fma(load_all(floats(words.duplicates), first), splat(weighing.temperature), highest)
        excluded |= at_least(highest, splat(max(cut, LOWEST))) << lane
        gaps = (scores - best) * inverse
        masses = exp(if_less(gaps, zero, gaps, zero))
        non_leader_mass = non_leader_mass + where_set(longs(words.leaders)[block] >> lane, zero, masses)
        masses = where_set(excluded >> lane, zero, masses)
        errors = load_all(floats(words.errors), first)
        mass = mass + masses
        scatter = fma(masses * errors, errors, scatter)
        heaviest = larger(where_set(excluded >> lane, heaviest, highest), heaviest)
    sums.excluded = excluded
    sums.mass = total(mass)
    sums.scatter = total(scatter)
    sums.heaviest = largest(heaviest)
    sums.non_leader_mass = total(non_leader_mass)


@kernel
def _deviation(words: Any, weighing: Any, mass: float, scatter: float, heaviest: float) -> float:
    temperature = np.float64(weighing.temperature)
    rounding = np.float64(words.slack * weighing.best)
    scatter = (scatter * words.spread * words.spread + mass * rounding * rounding / 3) / (temperature * temperature)
    share = math.exp(min((heaviest - weighing.best) / temperature, 0.0))
    return math.sqrt(_variance(mass, scatter, share)) if mass > LEAST_MASS else 0.0


@kernel
def weigh_rest(words: Any, row: Any, weighing: Any, cut: float) -> tuple[float, float, float]:
    """Pass the words that may weigh as much as the score `cut`.

    Returns the mass of the words that have not passed, its standard deviation, and the mass of all but the leaders.
    """
    mass = scatter = non_leader_mass = 0.0
    heaviest = np.float32(-np.inf)
    passed = longs(words.passed)
    for block in range(row.blocks):
        sums = _sums_at(weighing.sums + block * SUMS_BYTES)
        if (sums.heaviest >= cut) | (sums.excluded != passed[block]):
            _sum_block(words, row, weighing, block, passed[block], cut, sums)
            passed[block] = sums.excluded
        mass += sums.mass
        scatter += sums.scatter
        non_leader_mass += sums.non_leader_mass
        heaviest = sums.heaviest if sums.heaviest > heaviest else heaviest
    return mass if mass > LEAST_MASS else 0.0, _deviation(words, weighing, mass, scatter, heaviest), non_leader_mass


@kernel
def pass_heavy_words(words: Any, row: Any, weighing: Any, accuracy: float, share: float) -> float:
    """Returns the score from which all words have passed. It is NaN if that takes so many that all should pass."""
    total = weighing.known + weigh_rest(words, row, weighing, np.float32(np.inf))[2]
    cut = weighing.best + weighing.temperature * math.log(share * total)
    for _ in range(CUTS):
        excess = weigh_rest(words, row, weighing, np.float32(cut))[1] / (accuracy * total)
        if not excess > 1:
            return cut
        if size_of(words.passed, row.blocks) > _most_rescored(row.vocabulary):
            break
        cut -= weighing.temperature * min(math.log(excess) + SPARE_STEP, DEEPEST_STEP)
    return np.nan


@kernel
def range_below(words: Any, row: Any, weighing: Any, limit: float, side: int) -> tuple[float, float]:
    """The least and the most mass of the words whose upper bound, or with side -1 lower bound, is under `limit`.

    Only the leaders have passed so far, and `weigh_rest` has run.
    """
    mass = scatter = 0.0
    heaviest = np.float32(-np.inf)
    margin = np.float32(side * DEVIATIONS) * words.spread
    spare = _sums_at(on_stack(SUMS_BYTES))
    for block in range(row.blocks):
        sums = _sums_at(weighing.sums + block * SUMS_BYTES)
        if sums.heaviest >= limit:
            excluded = sums.excluded | reaching(words, row, block, margin, limit, weighing.with_edits != 0)
            _sum_block(words, row, weighing, block, excluded, np.float32(np.inf), spare)
            sums = spare
        mass += sums.mass
        scatter += sums.scatter
        heaviest = sums.heaviest if sums.heaviest > heaviest else heaviest
    error = ROUGH_DEVIATIONS * _deviation(words, weighing, mass, scatter, heaviest)
    known = _leaders_below(weighing, limit)
    return known + max(mass - error, 0.0), known + mass + error


@kernel
def highest_key(keys: int, weighing: Any, lowest: float) -> int:
    """The place of the leader with the highest key, among those that score at least `lowest`."""
    winner = 0
    highest = np.float32(-np.inf)
    for at in range(weighing.count):
        if (floats(keys)[at] > highest) & (floats(weighing.exact)[at] >= lowest):
            winner = at
            highest = floats(keys)[at]
    return winner


@kernel
def likely_winner(row: Any, weighing: Any, keys: int, kth: float) -> int:
    """The winner's place among the leaders, or -1. keys: the address of their scores plus their noise."""
    winner = highest_key(keys, weighing, kth)
    score = floats(weighing.exact)[winner]
    winner_mass = math.exp((score - weighing.best) / weighing.temperature)
    before = weighing.known - _leaders_below(weighing, score) - winner_mass
    is_kept = before <= (row.top_p - TOP_P_MARGIN) * (weighing.known - _leaders_below(weighing, just_above(kth)))
    return winner if (is_kept | (row.top_p == 1)) & (winner_mass >= row.min_p * (1 + TOP_P_MARGIN)) else -1


@kernel
def try_top_p(words: Any, row: Any, weighing: Any, noise: Any, leaders: int, keys: int) -> tuple[float, float]:
    """leaders: the address of their ids. keys: that of their scores plus their noise, which it uses up."""
    weigh_rest(words, row, weighing, np.float32(np.inf))
    least, most = range_below(words, row, weighing, np.float32(np.inf), 1)
    key = np.float32(np.nan)
    dropped = np.float32(-np.inf)
    for _ in range(weighing.count):
        winner = highest_key(keys, weighing, np.float32(-np.inf))
        score = floats(weighing.exact)[winner]
        if score > dropped:
            winner_mass = math.exp((score - weighing.best) / weighing.temperature)
            if range_below(words, row, weighing, score, 1)[0] + winner_mass > (1 - row.top_p + TOP_P_SLACK) * most:
                key = floats(keys)[winner]
                break
            if range_below(words, row, weighing, just_above(score), -1)[1] > (1 - row.top_p - TOP_P_SLACK) * least:
                break
            dropped = score
        floats(keys)[winner] = -np.inf

    rivals = 0
    for at in range(weighing.count):
        word = longs(leaders)[at]
        if 0 <= word < row.vocabulary:
            first = word - word % LANES
            highest = edited(row, bounds(words, row, first, np.float32(DEVIATIONS) * words.spread), first)
            rivals += lane_of(highest, word - first) + row.temperature * gumbel(noise, word) >= key
    return key if rivals < FAVOURED_WORDS else np.float32(np.nan), dropped
