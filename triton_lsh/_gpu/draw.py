"""Draw from a row of scores by rejection, so that top_p needs no sort.

The word with the highest key, which is score / temperature + noise, is a sample of the softmax (Gumbel-max). If top_p
drops that word, it drops all words behind it too, and the draw is repeated among those ahead of it. Words are in the
order of their scores, and of equal scores, the later place is ahead.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ..contract import _bounds
from ..contract._stages import AppliedSettings
from .runtime import INF
from .selection import TILE, Row, Scale, masses, radix_search, read

_TOP_P_SLACK = tl.constexpr(_bounds.TOP_P_SLACK)
_NORMALISER_DEVIATIONS = tl.constexpr(_bounds.NORMALISER_DEVIATIONS)
NOWHERE = tl.constexpr(2**31 - 1)


class Standing(NamedTuple):
    """Of one word: the mass of the higher scores, its own, how many words have its score, and how many are ahead."""

    higher: tl.tensor
    word_mass: tl.tensor
    ties: tl.tensor
    ties_ahead: tl.tensor


class Nucleus(NamedTuple):
    """top_p keeps a word if the mass ahead of it is under `limit`. Rounding and estimates may move that by `slack`."""

    limit: tl.tensor
    slack: tl.tensor


@triton.jit
def standing(row: Row, scale: Scale, score: tl.tensor, place: tl.tensor) -> Standing:
    higher = tl.zeros([TILE], tl.int64)
    ties = tl.zeros([TILE], tl.int64)
    for first in range(0, row.count, TILE):
        places, scores = read(row, first + tl.arange(0, TILE))
        higher += tl.where(scores > score, masses(scores, scale), 0)
        # One sum holds both counts.
        ties += tl.where(scores == score, tl.where(places > place, 2**32 + 1, 1), 0)
    both = tl.sum(ties)
    return Standing(tl.sum(higher), masses(score, scale), both & (2**32 - 1), both >> 32)


@triton.jit
def mass_from(row: Row, scale: Scale, lowest: tl.tensor) -> tl.tensor:
    """The mass of the scores that reach `lowest`, in fp32 and in the scale's units."""
    mass = tl.zeros([TILE], tl.int64)
    for first in range(0, row.count, TILE):
        _, scores = read(row, first + tl.arange(0, TILE))
        mass += tl.where(scores >= lowest, masses(scores, scale), 0)
    return tl.sum(mass).to(tl.float32)


@triton.jit
def nucleus_of(row: Row, scale: Scale, kth: tl.tensor, top_p: tl.tensor, rest: tl.tensor, error: tl.tensor) -> Nucleus:
    """rest, error: `Passed.score_rest` and `Passed.score_error`."""
    limit, slack = INF, 0.0
    if top_p < 1:
        rest_mass = tl.exp((rest - scale.best) * scale.inverse_temperature) * scale.unit
        total = mass_from(row, scale, kth) + rest_mass
        limit = top_p * total
        slack = _TOP_P_SLACK * total + _NORMALISER_DEVIATIONS * error * rest_mass
    return Nucleus(limit, slack)


@triton.jit
def _is_within(ahead: tl.tensor, limit: tl.tensor) -> tl.tensor:
    return (ahead == 0) | (ahead.to(tl.float32) < limit)


@triton.jit
def _is_surely_kept(word: Standing, nucleus: Nucleus) -> tl.tensor:
    """In any order of its ties."""
    return _is_within(word.higher + word.word_mass * (word.ties - 1), nucleus.limit - nucleus.slack)


@triton.jit
def _highest_key(
    row: Row, noise: tl.tensor, scale: Scale, min_p: tl.tensor, score: tl.tensor, place: tl.tensor
) -> tl.tensor:
    """The winner's place, among the words that min_p keeps and that are ahead of (score, place)."""
    highest = tl.full([TILE], -INF, tl.float32)
    winner = tl.full([TILE], NOWHERE, tl.int32)
    for first in range(0, row.count, TILE):
        places, scores = read(row, first + tl.arange(0, TILE))
        gaps = (scores - scale.best) * scale.inverse_temperature
        is_ahead = (scores > score) | ((scores == score) & (places > place))
        is_open = is_ahead & (scores > -INF) & (tl.exp(gaps) >= min_p)
        # A finite key makes sure that some word wins.
        keys = tl.maximum(gaps + tl.load(noise + places, mask=is_open, other=0.0), -3e38)
        is_higher = is_open & (keys > highest)
        highest = tl.where(is_higher, keys, highest)
        winner = tl.where(is_higher, places, winner)
    return tl.min(tl.where(highest == tl.max(highest), winner, NOWHERE))


@triton.jit
def draw(
    row: Row, noise: tl.tensor, scale: Scale, settings: AppliedSettings, lowest: tl.tensor, nucleus: Nucleus
) -> tuple[tl.tensor, tl.tensor]:
    """The token's place, and whether the draw was close. The best score is finite, and reaches `lowest`."""
    score, place = lowest, -1
    is_kept, is_close = False, False
    while not is_kept:
        place = _highest_key(row, noise, scale, settings.min_p, score, place)
        is_kept = settings.top_p == 1
        if not is_kept:
            score = tl.load(row.data + place)
            word = standing(row, scale, score, place)
            is_kept = _is_within(word.higher + word.word_mass * word.ties_ahead, nucleus.limit)
            is_close |= _is_within(word.higher, nucleus.limit + nucleus.slack) & ~_is_surely_kept(word, nucleus)
    return place, is_close


@triton.jit
def truncate(row: Row, scale: Scale, settings: AppliedSettings, lowest: tl.tensor, nucleus: Nucleus) -> tl.tensor:
    """Set the scores that truncation drops to -inf. Returns whether the edge of top_p is in doubt."""
    dropped_ties, is_rough = 0, False
    if settings.top_p < 1:
        edge = radix_search(row, tl.maximum(tl.ceil(nucleus.limit), 1.0).to(tl.int64), scale)
        if (edge >= lowest) & (edge > -INF):
            word = standing(row, scale, edge, 0)
            kept_ties = tl.ceil((nucleus.limit - word.higher.to(tl.float32)) / word.word_mass.to(tl.float32))
            dropped_ties = (word.ties - tl.maximum(kept_ties, 1.0).to(tl.int64)).to(tl.int32)
            may_keep_next = _is_within(word.higher + word.word_mass * word.ties, nucleus.limit + nucleus.slack)
            is_rough = may_keep_next | ~_is_surely_kept(word, nucleus)
            is_rough &= word.word_mass.to(tl.float32) >= settings.min_p * scale.unit
            lowest = edge
    # The barriers part these writes from other threads' reads of the same scores.
    tl.debug_barrier()
    for first in range(0, row.count, TILE):
        at = first + tl.arange(0, TILE)
        places, scores = read(row, at)
        ties = (scores == lowest).to(tl.int32)
        is_dropped = (scores < lowest) | ((scores == lowest) & (tl.cumsum(ties, 0) <= dropped_ties))
        is_dropped |= tl.exp((scores - scale.best) * scale.inverse_temperature) < settings.min_p
        dropped_ties -= tl.sum(ties)
        tl.store(row.data + places, -INF, mask=is_dropped & (at < row.count))
    tl.debug_barrier()
    return is_rough
