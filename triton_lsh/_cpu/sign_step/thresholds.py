"""The stages that look at a whole row or item: setting the edges for the sweeps, and finishing."""

import math
from typing import Any

import numpy as np

from ...ops._head import SUM_SLACK
from ...ops._sign_layout import ERRORS
from ...ops._sign_step import BANNED, CORRELATION, DEVIATIONS, FREE
from ..best import EMPTY, key_of, place_of, replace_worst, score_of
from ..runtime import kernel, on_stack, tasks
from ..sign.frame import BANNED_EDGE, EDGE, EXACT, FACTS, GAIN, SEED_EDGE, SPAN, SPREAD, TAIL_SHIFT, TOTAL
from ..simd import (
    LANES,
    doubles,
    exp,
    floats,
    if_less,
    ints,
    larger,
    largest,
    load_all,
    longs,
    lowest_bit,
    splat,
    store_all,
    total,
    unsigned_bytes,
)  # fmt: skip
from .sweep import COMMON_ERROR, FOUND, LEFT, PEAK, REST, SCORED, SUMS, VARIANCE

# Word w belongs to tile w % TILES, which spreads the frequent words, whose ids are low, over all tiles.
TILES = 512
_TILES_BYTES = 4 * TILES
# Seeds for a row that trails its item's best, which supplies all k by itself.
_FEW_SEEDS = 4
# Picks out the levels that are EXACT, eight at a time.
_EIGHT_EXACT = EXACT * 0x0101010101010101


@kernel
def _log_total(tiles: Any, inverse_temperature: float) -> float:
    peaks, sums = splat(-3e38), splat(0.0)
    for first in range(0, TILES, LANES):
        peaks = larger(load_all(tiles, first), peaks)
    peak = largest(peaks)
    for first in range(0, TILES, LANES):
        sums = sums + exp((load_all(tiles, first) - splat(peak)) * splat(inverse_temperature))
    return peak * inverse_temperature + math.log(total(sums))


@tasks
def find_edges(row: int, frame: Any) -> None:
    """From the best estimate in each tile: the edge of the seeds, and a total that is a little under the normaliser."""
    facts, logits = floats(frame.facts + 4 * row * FACTS), floats(frame.logits + 4 * row * frame.columns)
    errors = floats(frame.terms + 4 * (ERRORS + (frame.bits >> 1)) * frame.columns)
    free, free_shares = floats(on_stack(_TILES_BYTES)), floats(on_stack(_TILES_BYTES))
    any_shares, nothing = floats(on_stack(_TILES_BYTES)), splat(-np.inf)
    for first in range(0, TILES, LANES):
        store_all(free, first, nothing)
        store_all(free_shares, first, nothing)
        store_all(any_shares, first, nothing)
    for span in range(frame.spans):
        sums = doubles(frame.sums + 8 * (span * frame.rows + row) * SUMS)
        for place in range(SUMS):
            sums[place] = -np.inf if place == FOUND else 0.0
    spread, half_inverse = splat(facts[SPREAD]), splat(0.5 / frame.temperature)
    for first in range(0, frame.columns, LANES):
        estimates, tile, marks = load_all(logits, first), first & TILES - 1, splat(FREE)
        if frame.marks:
            marks = load_all(unsigned_bytes(frame.marks), row * frame.columns + first)
        store_all(free, tile, larger(if_less(splat(FREE), marks, nothing, estimates), load_all(free, tile)))
        if frame.cut:
            # Noise adds half its variance to the log of an exponential's mean. No estimate is above its bound either.
            deviation = load_all(errors, first) * spread
            excess = deviation * half_inverse
            shares = estimates - deviation * if_less(excess, splat(DEVIATIONS), excess, splat(DEVIATIONS))
            store_all(any_shares, tile, larger(shares, load_all(any_shares, tile)))
            shares = if_less(splat(FREE), marks, nothing, shares)
            store_all(free_shares, tile, larger(shares, load_all(free_shares, tile)))

    seeds, heap = frame.k + frame.k // 2 + 8, longs(frame.heaps + 8 * row * frame.heap_size)
    if frame.offsets:
        offsets, first_row = floats(frame.offsets), row - row % frame.rows_per_item
        for other in range(first_row, first_row + frame.rows_per_item):
            if offsets[other] > offsets[row] or (offsets[other] == offsets[row] and other < row):
                seeds = _FEW_SEEDS
    for place in range(seeds):
        heap[place] = EMPTY
    for tile in range(TILES):
        if key_of(free[tile], tile) > heap[0]:
            replace_worst(heap, seeds, key_of(free[tile], tile))
    facts[SEED_EDGE] = score_of(heap[0]) if seeds <= TILES // 2 else _edge_by_rank(frame, row, heap, seeds)

    if frame.cut:
        among_free = _log_total(free_shares, 1 / frame.temperature)
        facts[TOTAL] = _log_total(any_shares, 1 / frame.temperature)
        facts[EDGE] = (among_free + math.log(frame.cut)) * frame.temperature
        facts[BANNED_EDGE] = (facts[TOTAL] + math.log(frame.cut)) * frame.temperature


@kernel
def _edge_by_rank(frame: Any, row: int, heap: Any, seeds: int) -> Any:
    """The same edge from every word, where the tiles are too few."""
    for place in range(seeds):
        heap[place] = EMPTY
    for at in range(row * frame.columns, row * frame.columns + frame.vocabulary):
        key = key_of(floats(frame.logits)[at], 0)
        if key > heap[0] and not (frame.marks and unsigned_bytes(frame.marks)[at]):
            replace_worst(heap, seeds, key)
    return score_of(heap[0])


@kernel
def _best_exact(frame: Any, item: int, last_mark: int) -> Any:
    """A heap of the item's k best exact scores, of the words with marks up to `last_mark`."""
    first_row, k = item * frame.rows_per_item, frame.k
    heap = longs(frame.heaps + 8 * first_row * frame.heap_size)
    for place in range(k):
        heap[place] = EMPTY
    for row in range(first_row, first_row + frame.rows_per_item):
        start, normaliser = row * frame.columns, floats(frame.normaliser)[row] * frame.temperature
        offset = floats(frame.offsets)[row] if frame.offsets else np.float32(0)
        for span in range(frame.spans):
            sums = doubles(frame.sums + 8 * (span * frame.rows + row) * SUMS)
            if not sums[SCORED] or np.float32(sums[PEAK]) - normaliser + offset < score_of(heap[0]):
                continue
            for first in range(span * SPAN, min((span + 1) * SPAN, frame.columns), 8):
                exact = longs(frame.levels + start + first)[0] & _EIGHT_EXACT
                while exact:
                    word = first + (lowest_bit(exact) >> 3)
                    exact &= exact - 1
                    score = floats(frame.logits)[start + word] - normaliser + offset
                    key = key_of(score, (row - first_row) * frame.vocabulary + word)
                    if key > heap[0] and not (frame.marks and unsigned_bytes(frame.marks)[start + word] > last_mark):
                        replace_worst(heap, k, key)
    return heap


@kernel
def _row_sum(frame: Any, row: int, column: int) -> float:
    result = 0.0
    for span in range(frame.spans):
        result += doubles(frame.sums)[(span * frame.rows + row) * SUMS + column]
    return result


@kernel
def _log_sum(first: float, second: float) -> float:
    peak = first if first > second else second
    return peak + math.log(math.exp(first - peak) + math.exp(second - peak)) if peak != -np.inf else peak


@tasks
def set_floor(item: int, frame: Any) -> None:
    """Each row's normaliser, and the logit that a word needs there to be among the item's k best."""
    first_row = item * frame.rows_per_item
    for row in range(first_row, first_row + frame.rows_per_item):
        facts, normaliser, error = floats(frame.facts + 4 * row * FACTS), 0.0, 0.0
        if frame.cut:
            rest, left = _row_sum(frame, row, REST), _row_sum(frame, row, LEFT)
            normaliser = facts[TOTAL] + math.log(rest)
            for span in range(frame.spans):
                normaliser = _log_sum(normaliser, doubles(frame.sums)[(span * frame.rows + row) * SUMS + FOUND])
            common = CORRELATION * _row_sum(frame, row, COMMON_ERROR)
            error = math.sqrt(_row_sum(frame, row, VARIANCE) + common * common)
            error *= math.exp(facts[TOTAL] - normaliser) if error else 0.0
            facts[TAIL_SHIFT] = math.log(rest / left) if rest < math.e * left else 1.0
        floats(frame.normaliser)[row], floats(frame.normaliser_error)[row] = normaliser, error
        facts[GAIN] = (floats(frame.offsets)[row] if frame.offsets else 0.0) - normaliser * frame.temperature

    threshold = score_of(_best_exact(frame, item, FREE)[0]) if frame.k else np.inf
    for row in range(first_row, first_row + frame.rows_per_item):
        facts = floats(frame.facts + 4 * row * FACTS)
        floor = threshold - facts[GAIN]
        floats(frame.floor)[row] = facts[EDGE] = floor if floor == floor else -np.inf
        if abs(floor) < np.inf:
            facts[EDGE] -= frame.slack * abs(floor) + SUM_SLACK * abs(facts[GAIN])


@kernel
def _adjust_estimates(frame: Any, row: int) -> None:
    """Make the row's own softmax agree with its normaliser."""
    facts, columns, start = floats(frame.facts + 4 * row * FACTS), frame.columns, row * frame.columns
    errors = floats(frame.terms + 4 * (ERRORS + (frame.bits >> 1)) * columns)
    inverse_cap, shift = 1 / frame.cap if frame.cap else 0.0, facts[TAIL_SHIFT] * frame.temperature
    for first in range(0, columns, LANES):
        logits, levels = (
            load_all(floats(frame.logits), start + first),
            load_all(unsigned_bytes(frame.levels), start + first),
        )
        fine = load_all(floats(frame.terms), (ERRORS + 2) * columns + first) * splat(facts[SPREAD + 1])
        capped = larger(logits * splat(inverse_cap), splat(-1.0))
        deviation = if_less(splat(0.0), levels, fine, load_all(errors, first) * splat(facts[SPREAD]))
        deviation = deviation * (splat(1.0) - capped * capped)
        adjusted = logits + splat(shift) - deviation * deviation * splat(0.5 / frame.temperature)
        # No estimate may rise to where it could be picked.
        ceiling = larger(logits, splat(facts[EDGE]))
        adjusted = if_less(adjusted, ceiling, adjusted, ceiling)
        store_all(floats(frame.logits), start + first, if_less(levels, splat(EXACT), adjusted, logits))


@tasks
def finish(item: int, frame: Any) -> None:
    first_row, k, vocabulary = item * frame.rows_per_item, frame.k, frame.vocabulary
    for row in range(first_row, first_row + frame.rows_per_item):
        ints(frame.scored)[row] = _row_sum(frame, row, SCORED)
        if frame.whole_row and frame.cut:
            _adjust_estimates(frame, row)
    if frame.whole_row:
        return
    heap, place = _best_exact(frame, item, BANNED - 1), 0
    # Too few words are left only where all that are not banned are exact. Banned ones make up the number.
    while heap[0] == EMPTY and frame.marks and place < frame.rows_per_item * vocabulary:
        if (
            unsigned_bytes(frame.marks)[(first_row + place // vocabulary) * frame.columns + place % vocabulary]
            >= BANNED
        ):
            replace_worst(heap, k, key_of(np.float32(-np.inf), place))
        place += 1
    for rank in range(k - 1, -1, -1):
        key, at = heap[0], item * k + rank
        floats(frame.scores)[at] = score_of(key)
        longs(frame.best_rows)[at], longs(frame.best_words)[at] = (
            place_of(key) // vocabulary,
            place_of(key) % vocabulary,
        )
        replace_worst(heap, rank, heap[rank])
