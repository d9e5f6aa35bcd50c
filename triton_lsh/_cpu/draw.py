"""Truncate a row's listed scores and draw from them, for `decide`. Nothing is sorted.

Each rule keeps a prefix of the words, best first, so a word's fate depends only on the mass above it. The winner among
all words is tried first. If top_p drops it, the draw is repeated among the words above it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..contract._bounds import NORMALISER_DEVIATIONS, TOP_P_SLACK
from .best import from_ordered, just_above, kth_best, ordered
from .noise import gumbel, gumbel_bounds
from .records import dtype_of, record_at
from .runtime import kernel
from .simd import (
    LANES,
    LOWEST,
    exp,
    floats,
    if_less,
    ints,
    lane_of,
    load_all,
    lowest_bit,
    not_below,
    splat,
    total,
)

# Sums in fp32 are moved to fp64 after this many words.
_RUN = 1024


class Listed(NamedTuple):
    """A row's `count` words. The addresses are of int32 ids, ascending, and of fp32 that are padded with -inf.

    best: the highest score. floor, rest, rest_error, dropped: as `Passed` has them for the scores.
    """

    count: int
    words: int
    logits: int
    scores: int
    best: float
    floor: float
    rest: float
    rest_error: float
    dropped: float


class Truncation(NamedTuple):
    """lowest: top_k and min_p keep the scores from this on.

    limit, slack: top_p keeps a word with less than `limit` of mass above it. That may be off by `slack`.
    is_short: the list's floor lies above its k-th score, so it can only confirm its first winner.
    """

    is_short: bool
    lowest: float
    limit: float
    slack: float


listed_at = record_at(Listed)
truncation_at = record_at(Truncation)
LISTED_BYTES = dtype_of(Listed).itemsize
TRUNCATION_BYTES = dtype_of(Truncation).itemsize


@kernel
def mass_from(scores: int, count: int, lowest: float, best: float, temperature: float) -> float:
    """The sum of exp((score - best) / temperature) over the scores from `lowest` on."""
    edge = splat(max(lowest, LOWEST))
    inverse = splat(np.float32(1) / temperature)
    mass = 0.0
    for run in range(0, count, _RUN):
        masses = splat(0.0)
        for first in range(run, min(run + _RUN, count), LANES):
            values = load_all(floats(scores), first)
            if not_below(values, edge):
                masses = masses + if_less(values, edge, splat(0.0), exp((values - splat(best)) * inverse))
        mass += total(masses)
    return mass


@kernel
def _mass_of(listed: Any, row: Any, score: float) -> float:
    return math.exp((np.float64(score) - listed.best) / row.temperature)


@kernel
def _mass_above(listed: Any, row: Any, score: float) -> float:
    return mass_from(listed.scores, listed.count, just_above(score), listed.best, row.temperature)


@kernel
def _count_between(listed: Any, first: int, low: float, high: float) -> int:
    """How many of the scores from place `first` on are at least `low` and at most `high`."""
    scores = floats(listed.scores)
    count = 0
    for at in range(first, listed.count):
        count += (scores[at] >= low) & (scores[at] <= high)
    return count


@kernel
def _is_within(above: float, limit: float) -> bool:
    return (above < limit) | (above == 0)


@kernel
def start_truncation(truncation: Any, listed: Any, row: Any, heap: int) -> None:
    kth = kth_best(heap, row.top_k, listed.scores, listed.count) if row.top_k else np.float32(-np.inf)
    edge = np.float32(listed.best + row.temperature * math.log(np.float64(row.min_p)))
    truncation.is_short = (row.top_k > 0) & (kth < listed.floor)
    truncation.lowest = max(kth, edge, just_above(listed.dropped))
    truncation.limit = np.inf
    truncation.slack = 0
    if row.top_p < 1:
        rest = _mass_of(listed, row, listed.rest)
        counted = just_above(kth) if truncation.is_short else kth
        mass = mass_from(listed.scores, listed.count, counted, listed.best, row.temperature) + rest
        truncation.limit = row.top_p * mass
        truncation.slack = TOP_P_SLACK * mass + NORMALISER_DEVIATIONS * listed.rest_error * rest


@kernel
def _winner(listed: Any, row: Any, noise: Any, lowest: float, first_tie: int) -> int:
    """The place of the highest key among the scores from `lowest` on. Ties with it count from `first_tie` on."""
    scores = floats(listed.scores)
    words = ints(listed.words)
    inverse = splat(np.float32(1) / row.temperature)
    winner = -1
    best_key = -np.inf
    for first in range(0, listed.count, LANES):
        values = load_all(scores, first)
        hits = not_below(values, splat(lowest))
        gaps = (values - splat(listed.best)) * inverse
        # Where every word is listed, a vector of scores has a vector of noise.
        if (hits != 0) & (listed.count == row.vocabulary):
            hits &= not_below(gaps + gumbel_bounds(noise, first), splat(best_key))
        while hits:
            at = first + lowest_bit(hits)
            hits &= hits - 1
            is_open = (scores[at] > lowest) | (at >= first_tie)
            if is_open and not lane_of(gaps, at - first) + lane_of(gumbel_bounds(noise, words[at]), 0) < best_key:
                key = (np.float64(scores[at]) - listed.best) / row.temperature + gumbel(noise, words[at])
                if (key > best_key) | (winner < 0):
                    winner = at
                    best_key = key
    return winner


@kernel
def draw(listed: Any, row: Any, noise: Any, truncation: Any) -> tuple[int, bool]:
    """The winner's place, or -1 if a short list cannot confirm it, and whether the draw was close.

    Of equal scores, top_p keeps the higher ids first.
    """
    lowest = truncation.lowest
    first_tie = 0
    is_close = False
    while True:
        winner = _winner(listed, row, noise, lowest, first_tie)
        score = floats(listed.scores)[max(winner, 0)]
        if (truncation.is_short != 0) & ((score < listed.floor) | (first_tie > 0)):
            return -1, False
        if (row.top_p >= 1) | (winner < 0):
            return winner, False
        above = _mass_above(listed, row, score)
        word_mass = _mass_of(listed, row, score)
        if _is_within(above, truncation.limit + truncation.slack):
            ties = _count_between(listed, 0, score, score)
            is_close |= not _is_within(above + (ties - 1) * word_mass, truncation.limit - truncation.slack)
            if _is_within(above + _count_between(listed, winner + 1, score, score) * word_mass, truncation.limit):
                return (-1, False) if is_close & (truncation.is_short != 0) else (winner, is_close)
        lowest = score
        first_tie = winner + 1


@kernel
def must_defer(listed: Any, row: Any, truncation: Any, is_in_doubt: bool) -> bool:
    """For a row that may be deferred: does a draw without top_k depend on words that are not listed?"""
    if row.top_p == 1:
        return (row.top_k == 0) & (row.min_p > 0) & (listed.best > listed.floor) & (listed.floor > truncation.lowest)
    above_floor = mass_from(listed.scores, listed.count, listed.floor, listed.best, row.temperature)
    return (listed.rest_error > 0) & (is_in_doubt | (above_floor < truncation.limit + truncation.slack))


@kernel
def drop_truncated(listed: Any, row: Any, truncation: Any) -> bool:
    """Set the scores that truncation drops to -inf. Returns whether top_p's edge is in doubt."""
    low = ordered(truncation.lowest)
    high = ordered(listed.best)
    while (low < high) & (row.top_p < 1):
        middle = (low + high) >> 1
        if _is_within(_mass_above(listed, row, from_ordered(middle)), truncation.limit):
            high = middle
        else:
            low = middle + 1
    edge = from_ordered(low)

    above = _mass_above(listed, row, edge)
    word_mass = _mass_of(listed, row, edge)
    ties = _count_between(listed, 0, edge, edge)
    has_more = _count_between(listed, 0, truncation.lowest, edge) > ties
    is_in_doubt = has_more & (above + ties * word_mass < truncation.limit + truncation.slack)
    is_in_doubt |= not _is_within(above + (ties - 1) * word_mass, truncation.limit - truncation.slack)
    scores = floats(listed.scores)
    for at in range(listed.count - 1, -1, -1):
        is_tie = scores[at] == edge
        if (scores[at] < edge) | (is_tie & ~_is_within(above, truncation.limit)):
            scores[at] = -np.inf
        above += word_mass if is_tie else 0.0
    return is_in_doubt
