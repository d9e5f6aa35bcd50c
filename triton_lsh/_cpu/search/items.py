"""An item's best (row, word) pairs, from what its rows offer."""

from typing import Any

import numpy as np

from ..best import EMPTY, place_of, replace_worst, score_of
from ..runtime import kernel, stage
from ..simd import floats, ints, longs
from .memory import offers_of
from .records import UNFINISHED, place_of_row


@kernel
def pick(call: Any, first_row: int) -> None:
    """The item's row of `best_words` holds a heap, until each key gives way to its word."""
    best = call.question.best
    out = call.out
    vocabulary = call.vocabulary
    start = place_of_row(call, first_row) // call.question.beams * best
    heap = longs(out.best_words + 8 * start)
    for place in range(best):
        heap[place] = EMPTY
    for row in range(first_row, first_row + call.question.beams):
        offers = longs(offers_of(call, row))
        for place in range(best):
            if offers[place] > heap[0]:
                replace_worst(heap, best, offers[place])
    for rank in range(best - 1, -1, -1):
        key = heap[0]
        replace_worst(heap, rank, heap[rank])
        has_run_out = score_of(key) == -np.inf
        floats(out.best_scores)[start + rank] = score_of(key)
        longs(out.best_rows)[start + rank] = 0 if has_run_out else place_of(key) // vocabulary
        heap[rank] = -call.question.draws if has_run_out else place_of(key) % vocabulary


@stage
def pick_items(item: int, call: Any) -> None:
    """If the index has given one of an item's rows up, it gives up all of them."""
    beams = call.question.beams
    scored = ints(call.out.scored + 4 * place_of_row(call, item * call.question.beams))
    failed = False
    for row in range(beams):
        failed |= scored[row] == UNFINISHED
    for row in range(beams if failed else 0):
        scored[row] = UNFINISHED
    if not failed:
        pick(call, item * beams)
