"""Make words exact as a walk needs them. Where the frame has no weights, its logits are exact already."""

import math
from typing import Any

import numpy as np

from ...ops._sign_layout import ERRORS
from ...ops._sign_step import DEVIATIONS
from ..best import key_of, place_of, push, replace_worst, score_of
from ..runtime import inlined, kernel, on_stack
from ..sign.frame import CERTAIN, FACTS, SPREAD
from ..sign.scan import scan_words
from ..sign.words import SPARE, refine, rescore
from ..simd import (
    LANES,
    doubles,
    first,
    first_lane,
    floats,
    fma,
    if_less,
    lane_numbers,
    larger,
    largest,
    load,
    load_all,
    longs,
    lowest_bit,
    magnitude,
    not_below,
    splat,
    store_all,
)  # fmt: skip
from .noise import gumbel, gumbel_bound
from .walk import edited_lanes, edited_word

_BATCH = 256
_LIST_BYTES = 8 * (_BATCH + LANES + SPARE)
# Past this share of the words, rescoring them one row at a time is slower than a dense product of all such rows.
_MOST_RESCORED = 1 / 6
# The floor falls by this many deviations of a 4-bit estimate at first, or by one logit where there are none.
_STRIDE, _STRIDE_GROWTH = 4.0, 1.3
_FP16_DROPPED_BITS, _FP16_LARGEST = 13, 65504.0


@inlined
def _bound(frame: Any, walk: Any, coarse: int) -> Any:
    """What a word's error is multiplied by, to bound its estimate's."""
    facts = floats(frame.facts + 4 * walk.row * FACTS)
    return facts[CERTAIN] if frame.certified else np.float32(DEVIATIONS) * facts[SPREAD + 1 - coarse]


@inlined
def _highest_logit(estimates: Any, margin: Any, late_bias: Any, slack: float) -> Any:
    """Rounding can raise a logit too."""
    highest = estimates + margin
    return fma(magnitude(highest) + magnitude(late_bias), splat(slack), highest)


@kernel
def set_bounds(frame: Any, walk: Any, again: bool, seeds: int) -> None:
    """Fill `upper`, leaving out the exact words if `again`. `seeds` gets each lane's likeliest winner, as a float."""
    vocabulary, upper, hashed, slack = frame.vocabulary, floats(walk.upper), frame.weight != 0, frame.slack
    logits, late_bias = floats(frame.logits + 4 * walk.row * frame.columns), floats(frame.late_bias)
    errors = floats(frame.terms + 4 * (ERRORS + (frame.bits >> 1 if walk.coarse else 2)) * frame.columns)
    bound, inverse = splat(_bound(frame, walk, walk.coarse) if hashed else 0.0), splat(1 / walk.divisor)
    nothing, overflow = splat(-np.inf), splat(_FP16_LARGEST if frame.dropped_bits == _FP16_DROPPED_BITS else np.inf)
    guesses, words, broken, ids = nothing, splat(0.0), 0, lane_numbers(0.0)
    for start in range(0, vocabulary, LANES):
        left, margin = vocabulary - start, splat(0.0)
        values = load(logits, start, left)
        if hashed:
            margin = load_all(errors, start) * bound
            late = load(late_bias, start, left) * splat(frame.scale) if frame.late_bias else splat(0.0)
            values = _highest_logit(values, margin, late, slack)
            broken |= not_below(values, overflow)
        values = edited_lanes(walk, values, start, left)
        if left < LANES:
            values = first(left, values, nothing)
        if again:
            values = if_less(nothing, load_all(upper, start), values, nothing)
        store_all(upper, start, values)
        broken |= not_below(values, splat(np.inf))
        values = values - margin * inverse
        if walk.noise:
            values = values + gumbel_bound(load(floats(walk.noise), start, left))
        words, guesses = if_less(guesses, values, ids, words), larger(values, guesses)
        ids = ids + splat(LANES)
    store_all(floats(seeds), 0, words)
    walk.failed |= broken != 0


@kernel
def _sharpen(frame: Any, walk: Any, words: int, count: int, edge: float, with_noise: bool) -> None:
    """Put those of the listed words on the heap whose best bounds, perhaps with their noise, still reach `edge`."""
    ids, upper, values = longs(words), floats(walk.upper), on_stack(_LIST_BYTES)
    logits = floats(frame.logits + 4 * walk.row * frame.columns)
    if walk.coarse:
        refine(frame, walk.row, words, count)
        errors, bound, survivors = floats(frame.terms + 4 * (ERRORS + 2) * frame.columns), _bound(frame, walk, 0), 0
        for place in range(count):
            word = ids[place]
            late = floats(frame.late_bias)[word] * frame.scale if frame.late_bias else np.float32(0)
            highest = _highest_logit(splat(logits[word]), splat(errors[word] * bound), splat(late), frame.slack)
            upper[word] = value = edited_word(walk, first_lane(highest), word)
            if with_noise:
                value += first_lane(gumbel_bound(splat(floats(walk.noise)[word])))
            elif value < edge and value > walk.highest:
                walk.highest = value
            ids[survivors] = word
            survivors += not value < edge
        count = survivors
    if frame.weight and count:
        rescore(frame, walk.row, words, count, values)
        walk.scored += count
        walk.failed |= walk.scored > 2 * _BATCH + _MOST_RESCORED * frame.vocabulary
    for place in range(count):
        word = ids[place]
        score = edited_word(walk, floats(values)[place], word) if frame.weight else upper[word]
        upper[word] = -np.inf
        if score > -np.inf:
            # The heap has its lowest key first: the best score, and of equal ones the highest id.
            push(longs(walk.heap), walk.waiting, key_of(-score, word))
            walk.waiting += 1
            if with_noise and score + gumbel(walk, word) > walk.winner_key:
                walk.winner, walk.winner_score, walk.winner_key = word, score, score + gumbel(walk, word)


@inlined
def _edge_of_keys(walk: Any) -> Any:
    """Under the winner's key by more than a sum in fp32 can err."""
    return np.float32(walk.winner_key - 3e-7 * abs(walk.winner_key))


@kernel
def _sweep(frame: Any, walk: Any, with_noise: bool) -> None:
    """Sharpen the words that could beat the winner, or else those that could reach the floor."""
    words, count, upper, nothing = on_stack(_LIST_BYTES), 0, floats(walk.upper), splat(-np.inf)
    edge, highest, vocabulary = _edge_of_keys(walk) if with_noise else walk.floor, nothing, frame.vocabulary
    walk.highest = walk.highest if with_noise else -np.inf
    for start in range(0, vocabulary, LANES):
        values = load_all(upper, start)
        if with_noise:
            values = values + gumbel_bound(load(floats(walk.noise), start, vocabulary - start))
        edges = splat(max(edge, np.float32(-3e38)))
        lanes = not_below(values, edges)
        if lanes:
            values = if_less(values, edges, values, nothing)
            while lanes:
                longs(words)[count] = start + lowest_bit(lanes)
                lanes, count = lanes & lanes - 1, count + 1
            if count >= _BATCH:
                _sharpen(frame, walk, words, count, edge, with_noise)
                edge, count = _edge_of_keys(walk) if with_noise else edge, 0
                if walk.failed:
                    return
        highest = larger(values, highest)
    _sharpen(frame, walk, words, count, edge, with_noise)
    if not with_noise:
        walk.highest = max(walk.highest, largest(highest))


@kernel
def begin(frame: Any, walk: Any) -> None:
    """Set the bounds, and find the winner over all words, whatever truncation will keep."""
    walk.waiting = walk.count = walk.winner = 0
    walk.floor, walk.highest, walk.winner_key = np.inf, np.inf, -np.inf
    walk.stride, doubles(walk.above)[0] = 1 / walk.divisor, 0.0
    if frame.weight:
        errors = load(floats(frame.terms), (ERRORS + 2) * frame.columns + (frame.vocabulary >> 5 << 4), LANES)
        walk.stride *= _STRIDE * largest(errors) * floats(frame.facts)[walk.row * FACTS + SPREAD + 1]
    seeds, words, count = on_stack(64), on_stack(_LIST_BYTES), 0
    set_bounds(frame, walk, False, seeds)
    if walk.failed:
        return
    for lane in range(LANES):
        longs(words)[count] = word = np.int64(floats(seeds)[lane])
        count += word % LANES == lane and floats(walk.upper)[word] > -np.inf
    _sharpen(frame, walk, words, count, np.float32(-np.inf), walk.noise != 0)
    if walk.noise:
        _sweep(frame, walk, True)


@kernel
def refine_all(frame: Any, walk: Any) -> None:
    if walk.coarse:
        walk.coarse = False
        scan_words(frame, walk.row, 1, 0, frame.columns, 4)
        set_bounds(frame, walk, True, on_stack(64))
        walk.highest = walk.floor


@inlined
def score_at(walk: Any, rank: int) -> Any:
    return -score_of(longs(walk.ranked)[rank])


@inlined
def word_at(walk: Any, rank: int) -> int:
    return place_of(longs(walk.ranked)[rank])


@inlined
def is_exhausted(walk: Any) -> bool:
    """Is every word with a finite score in the ranking?"""
    return walk.highest == -np.inf and not walk.waiting


@kernel
def descend(frame: Any, walk: Any, goal: float) -> None:
    """Lower the floor by a stride, but no further than to `goal` if that lies under it, and extend the ranking."""
    heap, ranked, above = longs(walk.heap), longs(walk.ranked), doubles(walk.above)
    best_waiting = -score_of(heap[0]) if walk.waiting else np.float32(-np.inf)
    if walk.floor == np.inf:
        walk.floor = best_waiting
    else:
        lowered = max(min(walk.highest, walk.floor), best_waiting) - walk.stride
        walk.floor = max(lowered, goal) if goal < walk.floor else lowered
        walk.stride = max(walk.stride * _STRIDE_GROWTH, 1e-6 * abs(lowered), 1e-30)
    _sweep(frame, walk, False)
    while walk.waiting and not -score_of(heap[0]) < walk.floor:
        ranked[walk.count] = heap[0]
        walk.waiting -= 1
        replace_worst(heap, walk.waiting, heap[walk.waiting])
        above[walk.count + 1] = above[walk.count] + math.exp(score_at(walk, walk.count) - float(score_at(walk, 0)))
        walk.count += 1
    walk.failed |= is_exhausted(walk) and not walk.count
