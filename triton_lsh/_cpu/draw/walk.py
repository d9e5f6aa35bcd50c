"""The state of a walk down one row's words, best first, and the edits that turn a logit into a score.

Every word has an upper bound on its score. Lowering the floor makes the words whose bounds reach it exact. Those wait
in a heap, and join the ranking once the floor has passed them, so the ranking is always a prefix of the true order.
"""

from typing import Any

import numpy as np

from ...ops._draw import SETTINGS
from ..runtime import inlined, record_at
from ..simd import LANES, first_lane, floats, if_less, load, splat

_INTEGERS = (
    # The row among the frame's, and among the caller's. `coarse`: its estimates are from fewer than four bits.
    *("row", "place", "coarse"),
    # The row's own part of the rules, or 0. `uniform`: `noise` holds uniform draws, not yet exponential ones.
    *("shift", "counts", "noise", "uniform"),
    # fp32 bounds, -inf for the words that are exact; the heap and the ranking, as keys; and the fp64 mass above a rank.
    *("upper", "heap", "ranked", "above"),
    # The sizes of the heap and the ranking, the words rescored, and the best word by score - log(noise) so far.
    *("waiting", "count", "scored", "winner"),
    # Hashing is given up, or the row holds NaN or infinity.
    "failed",
)
# `highest` is the largest bound under the floor, and `stride` how far the floor is lowered next.
_FLOATS = (*SETTINGS, "divisor", "floor", "highest", "stride", "winner_score")
WALK = np.dtype(
    [(name, np.int64) for name in _INTEGERS] + [("winner_key", np.float64)] + [(name, np.float32) for name in _FLOATS]
)
WALK_BYTES = WALK.itemsize
walk_at = record_at(WALK)


@inlined
def edited(walk: Any, logits: Any, shift: Any, counts: Any) -> Any:
    """As `ops._draw.edited`. It never falls as a logit rises, so it turns a bound into a bound."""
    scores, zero = logits, splat(0.0)
    if walk.shift:
        scores = if_less(shift, splat(-3.4e38), shift, logits + shift)
    if walk.counts:
        penalised = if_less(scores, zero, scores * splat(walk.repetition), scores / splat(walk.repetition))
        penalised = penalised - splat(walk.frequency) * counts - if_less(counts, splat(1.0), zero, splat(walk.presence))
        scores = if_less(zero, counts, penalised, scores)
    return scores / splat(walk.divisor)


@inlined
def edited_lanes(walk: Any, logits: Any, first: int, left: int) -> Any:
    """For the words from `first` on, of which there are `left`."""
    shift = load(floats(walk.shift), first, min(left, LANES)) if walk.shift else logits
    counts = load(floats(walk.counts), first, min(left, LANES)) if walk.counts else logits
    return edited(walk, logits, shift, counts)


@inlined
def edited_word(walk: Any, logit: float, word: int) -> Any:
    shift = floats(walk.shift)[word] if walk.shift else np.float32(0)
    counts = floats(walk.counts)[word] if walk.counts else np.float32(0)
    return first_lane(edited(walk, splat(logit), splat(shift), splat(counts)))
