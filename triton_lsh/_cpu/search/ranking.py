"""Lower a row's floor, and extend its ranking. Where its logits were given, every word is exact already."""

import math
from typing import Any

import numpy as np

from ...ops._sign_layout import ERRORS
from ..best import EMPTY, push, replace_worst, score_of
from ..runtime import inlined, kernel, on_stack
from ..simd import (
    LANES,
    doubles,
    first_lane,
    floats,
    if_less,
    lane_numbers,
    larger,
    largest,
    load_all,
    longs,
    lowest_bit,
    not_below,
    splat,
    store_all,
)
from .memory import facts_of, peaks_of, terms_of
from .records import BLOCK, LOWEST
from .rules import edited_lanes, edited_word, has_edits
from .scan import highest_logits
from .walk import rank_key, score_at
from .words import is_coarse, is_exact, rescore, tighten

# The stride starts as this share of the distance from the best seed to the worst. It grows, so it is infinite after
# MOST_STRIDES, and then every word is listed.
_FIRST_STRIDE = 1 / 6
_STRIDE_GROWTH = 1.3
MOST_STRIDES = 700


@inlined
def bounds(call: Any, walk: Any, word: int, factor: float, is_edited: bool) -> Any:
    """On the scores of the words from `word` on, if no estimate errs by more than `factor` times its word's error."""
    values = load_all(floats(walk.logits), word)
    if call.codes.bits:
        errors = load_all(floats(terms_of(call, ERRORS + (call.codes.bits >> 1))), word)
        values = if_less(values, splat(LOWEST), values, highest_logits(call, values, errors * splat(factor), word))
    return edited_lanes(walk, values, word) if is_edited else values


@inlined
def scan_factor(call: Any, walk: Any) -> float:
    return facts_of(call, walk.row).scan_bound if call.codes.bits else np.float32(0)


@kernel
def block_peak(call: Any, walk: Any, block: int) -> float:
    """Infinite where a score may be NaN."""
    factor = scan_factor(call, walk)
    is_edited = has_edits(walk, block)
    peak = splat(-np.inf)
    broken = 0
    for word in range(block * BLOCK, (block + 1) * BLOCK, LANES):
        values = bounds(call, walk, word, factor, is_edited)
        peak = larger(values, peak)
        broken = broken | not_below(values, splat(np.inf))
    return np.float32(np.inf) if broken else largest(peak)


@inlined
def note_words(walk: Any, count: int, block: int, hits: int) -> int:
    """Append the words of a block's set bits to `own.words`, which has `count`. Returns how many it has then."""
    while hits:
        longs(walk.own.words)[count] = block * BLOCK + lowest_bit(hits)
        hits &= hits - 1
        count += 1
    return count


@inlined
def bound_of(call: Any, walk: Any, word: int, factor: float) -> Any:
    """`bounds`, for one word."""
    logit = floats(walk.logits)[word]
    if call.codes.bits and not is_exact(walk, word):
        margin = floats(terms_of(call, ERRORS + (call.codes.bits >> 1)))[word] * factor
        logit = first_lane(highest_logits(call, splat(logit), splat(margin), word))
    return edited_word(walk, logit, word)


@kernel
def list_words(call: Any, walk: Any, count: int) -> None:
    """Make the noted words exact, and list them. None is listed yet."""
    ranking = walk.ranking
    rescore(call, walk, count)
    for place in range(0 if walk.failed else count):
        word = longs(walk.own.words)[place]
        longs(walk.own.listed)[word // BLOCK] |= 1 << (word & BLOCK - 1)
        score = edited_word(walk, floats(walk.logits)[word], word)
        longs(walk.own.keys)[ranking.size] = rank_key(score, word)
        ranking.size += score != -np.inf


@kernel
def _survivors(call: Any, walk: Any, count: int, floor: float) -> int:
    """Keep those of the noted words whose bounds still reach `floor` once they are tightened."""
    tighten(call, walk, count)
    words = longs(walk.own.words)
    peaks = floats(walk.own.peaks)
    factor = scan_factor(call, walk)
    survivors = 0
    for place in range(count):
        word = words[place]
        bound = bound_of(call, walk, word, factor)
        if bound < floor:
            peaks[word // BLOCK] = max(peaks[word // BLOCK], bound)
        else:
            words[survivors] = word
            survivors += 1
    return survivors


@kernel
def sweep(call: Any, walk: Any, floor: float) -> None:
    """List every word whose bound reaches `floor`. It reads only the blocks whose peaks do."""
    peaks = floats(walk.own.peaks)
    factor = scan_factor(call, walk)
    count = 0
    edge, nothing = splat(max(floor, np.float32(LOWEST))), splat(-np.inf)
    for first in range(0, call.blocks, LANES):
        blocks = not_below(load_all(peaks, first), edge)
        while blocks:
            block = first + lowest_bit(blocks)
            blocks = blocks & blocks - 1
            hits = 0
            peak = nothing
            is_edited = has_edits(walk, block)
            for lane in range(0, BLOCK, LANES):
                values = bounds(call, walk, block * BLOCK + lane, factor, is_edited)
                hits |= not_below(values, edge) << lane
                peak = larger(if_less(values, edge, values, nothing), peak)
            peaks[block] = largest(peak)
            count = note_words(walk, count, block, hits & ~longs(walk.own.listed)[block])
    list_words(call, walk, _survivors(call, walk, count, floor) if is_coarse(call) else count)
    highest = nothing
    for first in range(0, call.blocks, LANES):
        highest = larger(load_all(peaks, first), highest)
    walk.ranking.highest = largest(highest)


@kernel
def _lower_floor(call: Any, walk: Any, floor: float) -> None:
    ranking = walk.ranking
    keys = longs(walk.own.keys)
    above = doubles(walk.own.above)
    ranking.floor = floor
    sweep(call, walk, floor)
    # The listed words that reach it go into a heap, just after the ranking, and come out of that in order.
    heap = longs(walk.own.keys + 8 * ranking.ranked)
    size = 0
    for place in range(ranking.ranked, ranking.size):
        key = keys[place]
        if not score_of(key) < floor:
            keys[place] = heap[size]
            push(heap, size, key)
            size += 1
    for last in range(size - 1, 0, -1):
        key = heap[0]
        replace_worst(heap, last, heap[last])
        heap[last] = key
    ranking.best = score_at(walk, 0) if ranking.ranked + size else -np.inf
    for rank in range(ranking.ranked, ranking.ranked + size):
        above[rank + 1] = above[rank] + math.exp((np.float64(score_at(walk, rank)) - ranking.best) / walk.divisor)
    ranking.ranked += size


@kernel
def _note_seeds(call: Any, walk: Any) -> int:
    """Every LANES-th block has a lane. Note the best estimate in each lane's best block."""
    peaks = floats(walk.own.peaks)
    best = splat(-np.inf)
    blocks = splat(0.0)
    room = floats(on_stack(64))
    for first in range(0, call.blocks, LANES):
        values = load_all(peaks, first)
        blocks = if_less(best, values, lane_numbers(first), blocks)
        best = larger(values, best)
    store_all(room, 0, if_less(splat(-np.inf), best, blocks, splat(-1.0)))
    count = 0
    for lane in range(LANES):
        if room[lane] >= 0:
            block = np.int64(room[lane])
            peak = splat(LOWEST)
            hits = 0
            for word in range(block * BLOCK, (block + 1) * BLOCK, LANES):
                peak = larger(bounds(call, walk, word, 0.0, has_edits(walk, block)), peak)
            for at in range(0, BLOCK, LANES):
                values = bounds(call, walk, block * BLOCK + at, 0.0, has_edits(walk, block))
                hits |= not_below(values, splat(largest(peak))) << at
            count = note_words(walk, count, block, hits & -hits)
    return count


@kernel
def begin(call: Any, walk: Any, is_edited: bool, divisor: float) -> None:
    """Start a walk over the row's scores, or over its plain logits, and rank its best word. Exact words stay so."""
    ranking = walk.ranking
    peaks = floats(walk.own.peaks)
    raw_peaks = floats(peaks_of(call, walk.row))
    walk.is_edited, walk.divisor = is_edited, divisor
    ranking.size = ranking.ranked = 0
    doubles(walk.own.above)[0] = 0.0
    store_all(peaks, call.blocks, splat(-np.inf))
    for block in range(call.blocks):
        peaks[block] = raw_peaks[block]
        longs(walk.own.listed)[block] = 0
    for block in range(call.blocks if is_edited else 0):
        if has_edits(walk, block):
            peaks[block] = block_peak(call, walk, block)

    list_words(call, walk, _note_seeds(call, walk))
    best, worst = np.float32(-np.inf), np.float32(np.inf)
    for place in range(ranking.size):
        score = score_at(walk, place)
        best = score if not score <= best else best
        worst = score if score < worst else worst
    ranking.stride = (best - worst) * _FIRST_STRIDE if 0 < best - worst < np.inf else 0.25
    _lower_floor(call, walk, best if best < np.inf else np.float32(np.inf))
    # Without estimates, NaN and infinite scores are answered as torch would.
    walk.failed |= call.codes.bits != 0 and not ranking.best < np.inf


@inlined
def is_exhausted(walk: Any) -> bool:
    """Is every word with a score above -inf in the ranking?"""
    return walk.ranking.highest == -np.inf and walk.ranking.ranked == walk.ranking.size


@kernel
def descend(call: Any, walk: Any, goal: float) -> None:
    """Lower the floor by a stride, but no further than to `goal` if that lies under it."""
    ranking = walk.ranking
    start = min(ranking.highest, ranking.floor)
    for place in range(ranking.ranked, ranking.size):
        start = max(start, score_at(walk, place))
    floor = np.float32(start - ranking.stride)
    ranking.stride = max(ranking.stride * _STRIDE_GROWTH, 1e-6 * abs(floor), 1e-30)
    _lower_floor(call, walk, np.float32(goal) if floor < goal < ranking.floor else floor)


@kernel
def leaders(walk: Any, count: int) -> float:
    """Put the keys of the `count` best listed words in a heap, `own.leaders`. Returns the last one's score, or -inf."""
    heap, keys = longs(walk.own.leaders), longs(walk.own.keys)
    for place in range(count):
        heap[place] = EMPTY
    for place in range(walk.ranking.size):
        if keys[place] > heap[0]:
            replace_worst(heap, count, keys[place])
    return score_of(heap[0])


@kernel
def mass_of(walk: Any, keys: int, count: int) -> float:
    mass = 0.0
    for place in range(count):
        mass += math.exp((np.float64(score_of(longs(keys)[place])) - walk.ranking.best) / walk.divisor)
    return mass


@kernel
def listed_mass(walk: Any) -> float:
    count = walk.ranking.ranked
    return doubles(walk.own.above)[count] + mass_of(walk, walk.own.keys + 8 * count, walk.ranking.size - count)


@kernel
def rank(call: Any, walk: Any, count: int, lowest: float) -> None:
    """Until `count` words are ranked, or all that reach `lowest`."""
    for _ in range(MOST_STRIDES):
        if (
            walk.ranking.ranked >= count
            or walk.ranking.floor <= np.float32(lowest)
            or walk.failed
            or is_exhausted(walk)
        ):
            break
        descend(call, walk, max(lowest, leaders(walk, min(count, call.vocabulary))))
