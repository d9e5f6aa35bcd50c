"""How many words the stages take, and the limits of their integers."""

from typing import Any

# AVX2 adds the products of this many groups of four coordinates in 16 bits, two of each group to a lane. So the
# rounded coordinates of one sign that share a lane may add up to LANE_LIMIT, less a half for each one's rounding.
GROUPS_IN_16_BITS = 32
LANE_LIMIT = (2**15 - 1) // 15 - GROUPS_IN_16_BITS - 1
# A query whose squared length reaches this has no estimates.
LONGEST_QUERY = 1e36
# `compact` ranks words by a small integer, their level, so that a histogram finds the cut and nothing is sorted.
LEVELS = 2048
REQUIRED_LEVEL = LEVELS - 1
# A draw with top_p and no top_k is tried on this many of the words that its noise favours most.
FAVOURED_WORDS = 32
_LEAST_LEADERS = 16


def most_rescored(vocabulary: int) -> int:
    """Beyond this many words, gathering them for one row is slower than a dense product of all such rows."""
    return 512 + vocabulary // 4


def leaders_for(needed: Any) -> Any:
    """The best estimates are not quite the best words, so there are some to spare."""
    return _LEAST_LEADERS + needed - 1 + needed // 8
