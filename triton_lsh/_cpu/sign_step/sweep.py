"""Take the words whose estimates reach a row's edge, refine them, and rescore in place those that still reach it."""

import math
from typing import Any

import numpy as np

from ...ops._sign_layout import ERRORS
from ...ops._sign_step import BANNED, CUT_SLACK, DEVIATIONS, FREE, RAISED
from ..runtime import kernel, on_stack, tasks
from ..sign.frame import BANNED_EDGE, CERTAIN, EDGE, EXACT, FACTS, SEED_EDGE, SPAN, SPREAD, TOTAL
from ..sign.words import SPARE, refine, rescore
from ..simd import (
    LANES,
    doubles,
    floats,
    fma,
    if_less,
    larger,
    load,
    load_all,
    longs,
    lowest_bit,
    magnitude,
    not_below,
    rough_exp,
    splat,
    total,
    unsigned_bytes,
)  # fmt: skip

# The columns of `sums`, fp64 [spans, rows, SUMS]. FOUND is the log of the exact words' mass. The next four are relative
# to exp(TOTAL): the rest's mass, that part of it which was not rescored, and its errors, squared and as they are.
# The last two are the number of exact words, and the best of their logits.
FOUND, REST, LEFT, VARIANCE, COMMON_ERROR, SCORED, PEAK = range(7)
SUMS = 8
# Why a sweep is made: for the words with a share above the cut, for enough good words to set the threshold by, or for
# the words whose upper bound reaches that threshold.
FOR_CUT, FOR_SEEDS, FOR_BOUND = range(3)
# Coarse estimates count in the normaliser only from this many nats below the cut.
_COARSE_GAP = 2.0
_LIST_BYTES = 8 * (SPAN + SPARE)
_ZERO, _ONE, _HALF, _INFINITY = np.float32(0), np.float32(1), np.float32(0.5), np.float32(np.inf)


@kernel
def _rescore_in_place(frame: Any, row: int, words: int, count: int, sums: Any, for_cut: bool) -> None:
    exact = on_stack(_LIST_BYTES)
    rescore(frame, row, words, count, exact)
    peak = sums[PEAK] if sums[SCORED] else -np.inf
    for place in range(count):
        logit, at = floats(exact)[place], row * frame.columns + longs(words)[place]
        floats(frame.logits)[at], unsigned_bytes(frame.levels)[at] = logit, EXACT
        peak = logit if logit > peak or logit != logit else peak
    sums[SCORED], sums[PEAK] = sums[SCORED] + count, peak
    if for_cut and peak != -np.inf:
        mass = 0.0
        for place in range(count):
            mass += math.exp((floats(exact)[place] - peak) / frame.temperature)
        sums[FOUND] = peak / frame.temperature + math.log(mass)


@tasks
def sweep(task: int, frame: Any, purpose: int) -> None:
    """One row's words in one span. A span's rows come together, so the words that they share stay in the cache."""
    span, row = task // frame.rows, task % frame.rows
    columns, coarse, temperature = frame.columns, frame.bits < 4, frame.temperature
    facts, logits = floats(frame.facts + 4 * row * FACTS), floats(frame.logits + 4 * row * columns)
    levels, marks = unsigned_bytes(frame.levels + row * columns), unsigned_bytes(frame.marks + row * columns)
    errors = floats(frame.terms + 4 * (ERRORS + (frame.bits >> 1)) * columns)
    fine_errors = floats(frame.terms + 4 * (ERRORS + 2) * columns)
    reached = on_stack(_LIST_BYTES)
    inverse_cap, inverse_temperature = _ONE / frame.cap if frame.cap else _ZERO, _ONE / temperature

    # A word reaches the edge if estimate + max(least, bound * error - slack) does.
    edge, banned_edge, lowered_edge = facts[EDGE], _INFINITY, facts[EDGE]
    bound, fine_bound = np.float32(DEVIATIONS) * facts[SPREAD], np.float32(DEVIATIONS) * facts[SPREAD + 1]
    least, slack, late_slack = _ZERO, _ZERO, _ZERO
    if purpose == FOR_CUT:
        banned_edge, slack = facts[BANNED_EDGE], np.float32(CUT_SLACK) * temperature
        least = np.float32(_COARSE_GAP) * temperature if coarse else _ZERO
    elif purpose == FOR_SEEDS:
        edge, lowered_edge, bound = facts[SEED_EDGE], _INFINITY, _ZERO
    else:
        bound, fine_bound = (facts[CERTAIN], facts[CERTAIN]) if frame.certified else (bound, fine_bound)
        late_slack = frame.slack * frame.scale if frame.late_bias else _ZERO

    count, rest, left, variance, common = 0, splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    for first in range(span * SPAN, min((span + 1) * SPAN, frame.vocabulary), LANES):
        estimates, error, edges = load_all(logits, first), load_all(errors, first), splat(edge)
        if frame.marks:
            mark = load_all(marks, first)
            edges = if_less(splat(FREE), mark, splat(lowered_edge), edges)
            edges = if_less(
                mark, splat(RAISED), edges, if_less(mark, splat(BANNED), splat(-np.inf), splat(banned_edge))
            )
        margin = larger(error * splat(bound) - splat(slack), splat(least))
        if late_slack:
            late = load(floats(frame.late_bias), first, frame.vocabulary - first)
            margin = margin + magnitude(late) * splat(late_slack)
        lanes = not_below(estimates + margin, edges)
        if purpose == FOR_CUT:
            slope = splat(inverse_temperature)
            if frame.cap:
                capped = larger(estimates * splat(inverse_cap), splat(-1.0))
                slope = (splat(1.0) - capped * capped) * slope
            scatter = error * splat(facts[SPREAD]) * slope
            window = scatter * scatter
            shares = rough_exp(estimates * splat(inverse_temperature) - splat(facts[TOTAL]) - window * splat(0.5))
            if coarse:
                # A refined word keeps its 4-bit error, so only the rest of the variance selects here.
                fine_scatter = load_all(fine_errors, first) * splat(facts[SPREAD + 1]) * slope
                window = window - fine_scatter * fine_scatter
            beyond, widest = (
                (estimates + margin - edges) * splat(inverse_temperature),
                fma(margin, splat(inverse_temperature), splat(1.0)),
            )
            shares = if_less(beyond, if_less(window, widest, window, widest), shares, splat(0.0))
            rest, left = rest + shares, left + if_less(beyond, splat(0.0), shares, splat(0.0))
            variance, common = fma(shares * scatter, shares * scatter, variance), fma(shares, scatter, common)
        while lanes:
            word = first + lowest_bit(lanes)
            lanes &= lanes - 1
            longs(reached)[count] = word
            count += word < frame.vocabulary and levels[word] != EXACT

    sums = doubles(frame.sums + 8 * (span * frame.rows + row) * SUMS)
    if purpose == FOR_CUT:
        sums[REST], sums[LEFT] = total(rest), total(left)
        sums[VARIANCE], sums[COMMON_ERROR] = total(variance), total(common)
    if coarse and purpose != FOR_SEEDS:
        refine(frame, row, reached, count)
        survivors = 0
        for place in range(count):
            word = longs(reached)[place]
            mark = marks[word] if frame.marks else FREE
            word_edge = banned_edge if mark == BANNED else -_INFINITY if mark == RAISED else edge
            word_margin = fine_errors[word] * fine_bound - slack
            word_margin = word_margin if word_margin > _ZERO else _ZERO
            if late_slack:
                word_margin += abs(floats(frame.late_bias)[word]) * late_slack
            estimate = logits[word]
            longs(reached)[survivors] = word
            survivors += not estimate + word_margin < word_edge
            if purpose == FOR_CUT:
                word_scatter = (_ONE - estimate * inverse_cap * estimate * inverse_cap) * inverse_temperature
                word_scatter *= fine_errors[word] * facts[SPREAD + 1]
                word_beyond = (estimate + word_margin - word_edge) * inverse_temperature
                if word_beyond < word_scatter * word_scatter and word_beyond < word_margin * inverse_temperature + _ONE:
                    share = math.exp(
                        estimate * inverse_temperature - facts[TOTAL] - word_scatter * word_scatter * _HALF
                    )
                    sums[REST] += share
                    sums[LEFT] += share if word_beyond < _ZERO else _ZERO
                    sums[VARIANCE] += share * word_scatter * share * word_scatter
                    sums[COMMON_ERROR] += share * word_scatter
        count = survivors
    if count:
        _rescore_in_place(frame, row, reached, count, sums, purpose == FOR_CUT)
