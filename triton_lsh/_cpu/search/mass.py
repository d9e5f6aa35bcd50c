"""The mass of all of a row's words, relative to its best one. Heavy words count exactly, the others by estimates."""

import math
from typing import Any

import numpy as np

from ...ops import _bounds
from ...ops._sign_layout import CROWDS, ERRORS, FINEST
from ..runtime import kernel, on_stack
from ..simd import LANES, doubles, exp, floats, fma, if_less, load, load_all, longs, not_below, splat, store_all, total
from .memory import facts_of, terms_of
from .ranking import bounds, listed_mass, note_words
from .records import BLOCK, LOWEST
from .rules import edited_lanes, edited_word, has_edits
from .words import rescore

_variance = kernel(_bounds.normaliser_variance)
# Sums in fp32 are moved to fp64 after this many blocks.
_RUN = 16
# As multiples of the accuracy: words with this share are always exact, and a pass notes those with that share.
_HIGHEST_CUT, _FIRST_CUT = 0.5, 0.05
_ATTEMPTS = 24
# The noted words go into bins this many nats wide, by which the cut is then raised as far as the accuracy allows.
_BINS, _BIN_WIDTH = 48, 0.2
_BINS_BYTES = 8 * _BINS
_BLOCK_BYTES = 4 * BLOCK


@kernel
def _sum_all(call: Any, walk: Any) -> float:
    best = splat(walk.ranking.best)
    inverse = splat(1 / walk.divisor)
    mass = 0.0
    for first in range(0, call.blocks, _RUN):
        shares = splat(0.0)
        for word in range(first * BLOCK, min(first + _RUN, call.blocks) * BLOCK, LANES):
            shares = shares + exp((bounds(call, walk, word, 0.0, has_edits(walk, word // BLOCK)) - best) * inverse)
        mass += total(shares)
    return mass


@kernel
def _sum_light(call: Any, walk: Any, floor: float, masses: Any, scatters: Any) -> tuple[float, float, int]:
    """Note the words that may weigh `floor`, alone or with their crowd, and sum the others.

    Returns their mass, that again weighted by their squared errors, and the number of noted words.
    The noted words have the same two sums for each bin, and `own.leaders` gets their bins.
    """
    best = splat(walk.ranking.best)
    inverse = splat(1 / walk.divisor)
    edge = splat(max(floor, LOWEST))
    zero = splat(0.0)
    logits = floats(walk.logits)
    errors = floats(terms_of(call, ERRORS + FINEST))
    crowds = floats(terms_of(call, CROWDS))
    factor, divisor = splat(_bounds.DEVIATIONS * facts_of(call, walk.row).spread), splat(walk.divisor)
    block_weights, block_shares = floats(on_stack(_BLOCK_BYTES)), floats(on_stack(_BLOCK_BYTES))
    mass = 0.0
    scatter = 0.0
    count = 0
    bins_in_a_logit = 1 / (walk.divisor * _BIN_WIDTH)
    for at in range(_BINS):
        masses[at] = scatters[at] = 0.0
    for first in range(0, call.blocks, _RUN):
        lane_masses, lane_scatters = zero, zero
        for block in range(first, min(first + _RUN, call.blocks)):
            hits = 0
            is_edited = has_edits(walk, block)
            start = count
            for lane in range(0, BLOCK, LANES):
                word = block * BLOCK + lane
                scores, error = load_all(logits, word), load_all(errors, word)
                weights = fma(error, factor, scores)
                if is_edited:
                    scores, weights = edited_lanes(walk, scores, word), edited_lanes(walk, weights, word)
                weights = fma(load_all(crowds, word), divisor, weights)
                shares = exp((scores - best) * inverse)
                hits |= not_below(weights, edge) << lane
                store_all(block_weights, lane, weights)
                store_all(block_shares, lane, shares)
                shares = if_less(weights, edge, shares, zero)
                lane_masses = lane_masses + shares
                lane_scatters = fma(shares * error, error, lane_scatters)
            count = note_words(walk, count, block, hits)
            for place in range(start, count):
                word = longs(walk.own.words)[place]
                height = (block_weights[word & BLOCK - 1] - floor) * bins_in_a_logit
                share = block_shares[word & BLOCK - 1]
                at = longs(walk.own.leaders)[place] = np.int64(height) if 0 <= height < _BINS else _BINS - 1
                # No word outweighs the best one, whatever its estimate says.
                share = share if 0 <= share < 1 else np.float32(1)
                masses[at] += share
                scatters[at] += share * errors[word] * errors[word]
        mass = mass + total(lane_masses)
        scatter = scatter + total(lane_scatters)
    return mass, scatter, count


@kernel
def _sum_heavy(call: Any, walk: Any, noted: int, first_bin: int) -> float:
    """Of the noted words from this bin on, which it makes exact."""
    words = longs(walk.own.words)
    count = 0
    for place in range(noted):
        words[count] = words[place]
        count += longs(walk.own.leaders)[place] >= first_bin
    rescore(call, walk, count)
    scores = floats(on_stack(64))
    mass = 0.0
    for first in range(0, count, LANES):
        for lane in range(LANES):
            word = words[min(first + lane, count - 1)]
            scores[lane] = edited_word(walk, floats(walk.logits)[word], word) if first + lane < count else -np.inf
        mass += total(exp((load(scores, 0, LANES) - splat(walk.ranking.best)) / splat(walk.divisor)))
    return mass


@kernel
def _deviation(call: Any, walk: Any, rest: float, scatter: float, depth: float) -> float:
    spread = np.float64(facts_of(call, walk.row).spread) / walk.divisor
    # Exact logits are rounded, and estimates are not.
    rounding = np.float64(call.head.slack * abs(walk.ranking.best)) / walk.divisor
    scatter = scatter * spread * spread + rest * rounding * rounding / 3
    # At a very low temperature, the floor of the exponential would count as mass.
    return math.sqrt(_variance(rest, scatter, math.exp(depth))) if rest > 1e-9 else 0.0


@kernel
def total_mass(call: Any, walk: Any, accuracy: float) -> tuple[float, float]:
    """The mass, and its standard deviation, which is at most `accuracy` of it."""
    if not call.codes.bits:
        return _sum_all(call, walk), 0.0
    masses, scatters = doubles(on_stack(_BINS_BYTES)), doubles(on_stack(_BINS_BYTES))
    depth = math.log(_FIRST_CUT * accuracy * listed_mass(walk))
    for _ in range(_ATTEMPTS):
        floor = np.float32(walk.ranking.best + walk.divisor * depth)
        rest, scatter, count = _sum_light(call, walk, floor, masses, scatters)
        allowed = accuracy * rest
        for at in range(_BINS):
            allowed += accuracy * masses[at]
        deviation = _deviation(call, walk, rest, scatter, depth)
        if not deviation <= allowed:
            # The deviation about halves for each nat.
            depth -= min(1.4 * math.log(deviation / allowed) + 0.7, 4.0)
            continue

        light = 0
        while light < _BINS - 1 and depth + _BIN_WIDTH <= math.log(_HIGHEST_CUT * allowed):
            higher = _deviation(call, walk, rest + masses[light], scatter + scatters[light], depth + _BIN_WIDTH)
            if higher > allowed:
                break
            rest += masses[light]
            scatter += scatters[light]
            depth += _BIN_WIDTH
            deviation = higher
            light = light + 1
        return rest + _sum_heavy(call, walk, count, light), deviation
    walk.failed = True
    return 1.0, 0.0
