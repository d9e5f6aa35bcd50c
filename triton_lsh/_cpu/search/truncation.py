"""Walk down a row only as far as it takes to tell whether truncation keeps the winner.

Each rule keeps a prefix of the ranking, so a word's fate depends on the words above it, and for top_p on the total
mass. Mostly the winner is near the top, and a rough total settles it.
"""

import math
from typing import Any

import numpy as np

from ...ops._bounds import NORMALISER_DEVIATIONS, TOP_P_SLACK
from ..runtime import kernel
from ..simd import doubles
from .mass import total_mass
from .noise import key_at
from .ranking import MOST_STRIDES, descend, is_exhausted, leaders, listed_mass, mass_of
from .walk import score_at, word_at

# The total starts with this accuracy, which is divided by the second number each time that it is not enough.
_FIRST_ACCURACY, _SHARPER = 4e-3, 6.0


@kernel
def _past_ties(walk: Any, count: int) -> int:
    while 0 < count < walk.ranking.ranked and score_at(walk, count) == score_at(walk, count - 1):
        count += 1
    return count


@kernel
def _before_ties(walk: Any, count: int) -> int:
    while 0 < count < walk.ranking.ranked and score_at(walk, count) == score_at(walk, count - 1):
        count -= 1
    return count


@kernel
def _prefix(walk: Any, most: int, mass: float, lowest: float) -> int:
    """How many of the first `most` words have less than `mass` above them, and a score from `lowest`. At least one."""
    low, high = 1, most
    while low < high:
        middle = (low + high) >> 1
        if (walk.settings.top_p >= 1 or doubles(walk.own.above)[middle] < mass) and score_at(walk, middle) >= lowest:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _best_draw(call: Any, walk: Any, count: int) -> int:
    """The rank of the winner among the first `count` words."""
    for rank in range(count):
        if word_at(walk, rank) == walk.luck.winner:
            return rank
    best = 0
    best_key = -np.inf
    for rank in range(count):
        key = key_at(call, walk, rank)
        if key > best_key:
            best, best_key = rank, key
    return best


@kernel
def truncate(call: Any, walk: Any, whole: bool) -> tuple[int, int, bool, bool]:
    """The winner's rank; if `whole`, the number of words kept; and whether each of the two is close."""
    ranking = walk.ranking
    above = doubles(walk.own.above)
    winner_score = walk.luck.winner_score
    k = np.int64(walk.settings.top_k)
    top_p = np.float64(walk.settings.top_p)
    min_p = walk.settings.min_p
    lowest = np.float32(ranking.best + walk.divisor * math.log(min_p) if min_p else -np.inf)
    # The total that top_p takes its share of lies between these.
    least = 0.0
    most = np.inf
    accuracy = _FIRST_ACCURACY
    for _ in range(2 * MOST_STRIDES):
        count = ranking.ranked
        goal = lowest if whole or winner_score >= ranking.floor else max(lowest, winner_score)
        closed = ranking.floor <= lowest
        if 0 < k <= count or is_exhausted(walk):
            count = _past_ties(walk, k) if 0 < k <= count else count
            closed = True
            least = most = above[count]
        elif k:
            goal = max(goal, leaders(walk, k))
            least = mass_of(walk, walk.own.leaders, k)
        elif top_p < 1:
            if most == np.inf:
                least = listed_mass(walk)
            closed |= above[count] >= (top_p + TOP_P_SLACK) * most

        surely = _before_ties(walk, _prefix(walk, count, (top_p - TOP_P_SLACK) * least, lowest))
        if closed:
            maybe = _past_ties(walk, _prefix(walk, count, (top_p + TOP_P_SLACK) * most, lowest))
            rank = _best_draw(call, walk, maybe)
            kept = _prefix(walk, count, top_p * least, lowest)
            if least == most or surely == maybe:
                return _best_draw(call, walk, kept), kept, rank >= surely, maybe != surely
            if rank < surely and not whole:
                return rank, kept, False, False
        elif not whole and surely and winner_score >= score_at(walk, surely - 1):
            return _best_draw(call, walk, surely), surely, False, False

        # Either the total is too rough to tell, or the ranking is too short.
        is_in_doubt = closed or (not whole and winner_score >= ranking.floor)
        is_unknown = most == np.inf and above[count] >= (top_p - TOP_P_SLACK) * least
        if not k and top_p < 1 and least < most and (is_in_doubt or is_unknown):
            mass, deviation = total_mass(call, walk, accuracy)
            least = mass - NORMALISER_DEVIATIONS * deviation
            most = mass + NORMALISER_DEVIATIONS * deviation
            accuracy = min(accuracy, deviation / mass) / _SHARPER
        else:
            descend(call, walk, goal)
        if walk.failed:
            break
    walk.failed = True
    return 0, 0, False, False
