"""Walk down a row only as far as it takes to tell whether truncation keeps the winner.

Each rule keeps a prefix of the ranking, so a word's fate depends on the words above it, and for top_p on the total
mass. Mostly the winner is near the top, and a rough total settles it.
"""

import math
from typing import Any

import numpy as np

from ...ops._draw import NORMALISER_TOLERANCE, TOP_P_SLACK
from ..runtime import kernel
from ..simd import doubles
from .mass import unscored_mass, waiting_mass
from .noise import gumbel
from .ranking import descend, is_exhausted, score_at, word_at


@kernel
def _past_ties(walk: Any, count: int) -> int:
    while 0 < count < walk.count and score_at(walk, count) == score_at(walk, count - 1):
        count += 1
    return count


@kernel
def _before_ties(walk: Any, count: int) -> int:
    while 0 < count < walk.count and score_at(walk, count) == score_at(walk, count - 1):
        count -= 1
    return count


@kernel
def _prefix(walk: Any, most: int, mass: float, lowest: float) -> int:
    """How many of the first `most` words have less than `mass` above them, and a score from `lowest`. At least one."""
    low, high = 1, most
    while low < high:
        middle = (low + high) >> 1
        if (walk.top_p >= 1 or doubles(walk.above)[middle] < mass) and score_at(walk, middle) >= lowest:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _best_draw(walk: Any, count: int) -> int:
    """The rank of the winner among the first `count` words."""
    best, best_key = 0, -np.inf
    for rank in range(count):
        if word_at(walk, rank) == walk.winner:
            return rank
    for rank in range(count):
        key = score_at(walk, rank) + gumbel(walk, word_at(walk, rank))
        if key > best_key:
            best, best_key = rank, key
    return best


@kernel
def truncate(frame: Any, walk: Any, whole: bool) -> tuple[int, int, bool, bool]:
    """The winner's rank; if `whole`, the number of words kept; and whether each of the two is close."""
    above, k, top_p = doubles(walk.above), np.int64(min(walk.top_k, frame.vocabulary)), float(walk.top_p)
    lowest = score_at(walk, 0) + math.log(walk.min_p) if walk.min_p else -np.inf
    # The total that top_p takes its share of lies between these.
    least, most = 0.0, np.inf
    while not walk.failed:
        count, closed = walk.count, walk.floor <= lowest
        if 0 < k <= count or is_exhausted(walk):
            count, closed = _past_ties(walk, k) if 0 < k <= count else count, True
            least = most = above[count]
        elif top_p < 1:
            exact = above[count] + waiting_mass(walk, k - count if k else walk.waiting)
            least = max(least, exact)
            if not k and most > least and above[count] >= (top_p - TOP_P_SLACK) * least:
                rest, error = unscored_mass(frame, walk, frame.certified)
                least, most = exact + max(rest - error, 0.0), exact + rest + error
            closed |= above[count] >= (top_p + TOP_P_SLACK) * most

        surely = _before_ties(walk, _prefix(walk, count, (top_p - TOP_P_SLACK) * least, lowest))
        if closed:
            maybe = _past_ties(walk, _prefix(walk, count, (top_p + TOP_P_SLACK) * most, lowest))
            rank, kept = _best_draw(walk, maybe), _prefix(walk, count, top_p * least, lowest)
            if kept == _prefix(walk, count, top_p * most, lowest):
                return _best_draw(walk, kept), kept, rank >= surely, maybe != surely
            if rank < surely and not whole:
                return rank, kept, False, False
        elif not whole and surely and walk.winner_score >= score_at(walk, surely - 1):
            return _best_draw(walk, surely), surely, False, False
        descend(frame, walk, lowest if whole or walk.winner_score >= walk.floor else max(lowest, walk.winner_score))
    return 0, 0, False, False


@kernel
def total_mass(frame: Any, walk: Any) -> float:
    """Of every word, to within NORMALISER_TOLERANCE."""
    while not walk.failed:
        rest, error = unscored_mass(frame, walk, False)
        mass = doubles(walk.above)[walk.count] + waiting_mass(walk, walk.waiting) + rest
        if error <= NORMALISER_TOLERANCE * mass or is_exhausted(walk):
            return mass
        # The error falls about as fast as the floor does, so there is no need to ask again at every stride.
        goal = walk.floor - max(0.6 * math.log(error / mass / NORMALISER_TOLERANCE), 0.3)
        descend(frame, walk, goal)
        while walk.floor > goal + 0.01 and not (walk.failed or is_exhausted(walk)):
            descend(frame, walk, goal)
    return 1.0
