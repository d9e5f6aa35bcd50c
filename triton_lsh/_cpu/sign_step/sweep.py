"""Take the words whose estimates reach a row's edge, refine them, and rescore in place those that still reach it."""

import math
from typing import Any

import numpy as np

from ...ops._sign_layout import ERROR, PRIOR, SCALE
from ...ops._sign_step import BANNED, CUT_SLACK, DEVIATIONS, FREE, RAISED
from ..code_products import code_products
from ..float_products import WORDS, one_row
from ..runtime import kernel, on_stack, tasks
from ..simd import (
    LANES,
    bits_of,
    doubles,
    float_of,
    floats,
    fma,
    if_less,
    ints,
    larger,
    load,
    load_all,
    longs,
    lowest_bit,
    not_below,
    prefetch,
    rough_exp,
    splat,
    total,
    unsigned_bytes,
)  # fmt: skip
from .frame import (
    BANNED_EDGE,
    CERTAIN,
    COMMON_ERROR,
    CONSTANT,
    EDGE,
    EXACT,
    FACTS,
    FOUND,
    LEFT,
    PEAK,
    REFINED,
    REST,
    SCANNED,
    SCORED,
    SEED_EDGE,
    SPAN,
    SPREAD,
    STEP,
    SUMS,
    TOTAL,
    VARIANCE,
    ZERO,
)  # fmt: skip

# Why a sweep is made: for the words with a share above the cut, for enough good words to set the threshold by, or for
# the words whose upper bound reaches that threshold.
FOR_CUT, FOR_SEEDS, FOR_BOUND = range(3)
# Coarse estimates count in the normaliser only from this many nats below the cut.
_COARSE_GAP = 2.0
_LIST_BYTES = 8 * (SPAN + 3 * WORDS)
_FP16_DROPPED_BITS, _FP16_OVERFLOW = 13, 65536.0
_ZERO, _ONE, _HALF, _INFINITY = np.float32(0), np.float32(1), np.float32(0.5), np.float32(np.inf)


@kernel
def _rounded(value: Any, dropped: int) -> Any:
    """To the nearest float with `dropped` fewer bits, ties to even."""
    if not dropped or value != value:
        return value
    bits = np.int64(bits_of(value))
    value = float_of((bits + (1 << dropped - 1) - 1 + (bits >> dropped & 1)) >> dropped << dropped)
    return value * _INFINITY if dropped == _FP16_DROPPED_BITS and abs(value) >= _FP16_OVERFLOW else value


@kernel
def _rescore(frame: Any, row: int, words: int, count: int, reference: float) -> float:
    """Write the exact logits of the listed words, and return the sum of exp(logit / temperature - reference)."""
    ids, sums, mass, dropped = longs(words), on_stack(64), 0.0, frame.late_dropped_bits
    for place in range(count, count + 2 * WORDS):
        ids[place] = ids[count - 1]
    for place in range(count):
        if place % WORDS == 0:
            one_row(
                frame.weight,
                frame.weight_format,
                frame.dim,
                words + 8 * place,
                frame.hidden + 4 * row * frame.dim,
                sums,
            )
        word, logit = ids[place], floats(sums)[place % WORDS]
        logit = _rounded(logit + floats(frame.bias)[word] if frame.bias else logit, frame.dropped_bits)
        if frame.late_bias:
            logit = _rounded(logit + floats(frame.late_bias)[word], dropped)
        if frame.scale != _ONE:
            logit = _rounded(logit * frame.scale, dropped)
        if frame.cap:
            logit = _rounded(_rounded(math.tanh(_rounded(logit / frame.cap, dropped)), dropped) * frame.cap, dropped)
        floats(frame.logits)[row * frame.columns + word] = logit
        unsigned_bytes(frame.levels)[row * frame.columns + word] = EXACT
        if frame.cut:
            mass += math.exp(np.float64(logit) / frame.temperature - reference)
    return mass


@kernel
def _refine(frame: Any, row: int, words: int, count: int) -> None:
    """Replace the listed words' estimates with those from all four bits."""
    ids, sums, facts, columns = longs(words), on_stack(64), floats(frame.facts + 4 * row * FACTS), frame.columns
    for place in range(count, count + 3 * WORDS):
        ids[place] = ids[count - 1]
    for place in range(count):
        if place % WORDS == 0:
            code_products(frame.codes, frame.width >> 1, words + 8 * place, frame.queries + row * frame.width, sums)
        word, terms = ids[place], floats(frame.terms)
        product = (np.float32(2 * ints(sums)[place % WORDS]) - facts[ZERO + 1]) * facts[STEP + 1]
        estimate = product * terms[(SCALE + 2) * columns + word] + terms[PRIOR * columns + word] + facts[CONSTANT]
        estimate *= frame.scale
        floats(frame.logits)[row * columns + word] = (
            math.tanh(estimate / frame.cap) * frame.cap if frame.cap else estimate
        )
        unsigned_bytes(frame.levels)[row * columns + word] = REFINED


@tasks
def sweep(task: int, frame: Any, purpose: int) -> None:
    """One row's words in one span. A span's rows come together, so the words that they share stay in the cache."""
    span, row = task // frame.rows, task % frame.rows
    columns, coarse, temperature = frame.columns, frame.bits < 4, frame.temperature
    facts, logits = floats(frame.facts + 4 * row * FACTS), floats(frame.logits + 4 * row * columns)
    levels, marks = unsigned_bytes(frame.levels + row * columns), unsigned_bytes(frame.marks + row * columns)
    errors = floats(frame.terms + 4 * (ERROR + (frame.bits >> 1)) * columns)
    fine_errors = floats(frame.terms + 4 * (ERROR + 2) * columns)
    reached, unrefined = on_stack(_LIST_BYTES), on_stack(_LIST_BYTES)
    inverse_cap, coolness = _ONE / frame.cap if frame.cap else _ZERO, _ONE / temperature

    # A word reaches the edge if estimate + max(least, reach * error - slack) does.
    edge, banned_edge, lowered_edge = facts[EDGE], _INFINITY, facts[EDGE]
    reach, fine_reach = np.float32(DEVIATIONS) * facts[SPREAD], np.float32(DEVIATIONS) * facts[SPREAD + 1]
    least, slack, late_slack = _ZERO, _ZERO, _ZERO
    if purpose == FOR_CUT:
        banned_edge, slack = facts[BANNED_EDGE], np.float32(CUT_SLACK) * temperature
        least = np.float32(_COARSE_GAP) * temperature if coarse else _ZERO
    elif purpose == FOR_SEEDS:
        edge, lowered_edge, reach = facts[SEED_EDGE], _INFINITY, _ZERO
    else:
        reach, fine_reach = (facts[CERTAIN], facts[CERTAIN]) if frame.certified else (reach, fine_reach)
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
        margin = larger(error * splat(reach) - splat(slack), splat(least))
        if late_slack:
            late = load(floats(frame.late_bias), first, frame.vocabulary - first)
            margin = margin + larger(late, splat(0.0) - late) * splat(late_slack)
        lanes = not_below(estimates + margin, edges)
        if purpose == FOR_CUT:
            slope = splat(coolness)
            if frame.cap:
                capped = larger(estimates * splat(inverse_cap), splat(-1.0))
                slope = (splat(1.0) - capped * capped) * slope
            heat = error * splat(facts[SPREAD]) * slope
            window = heat * heat
            shares = rough_exp(estimates * splat(coolness) - splat(facts[TOTAL]) - window * splat(0.5))
            if coarse:
                # A refined word keeps its 4-bit error, so only the rest of the variance selects here.
                fine_heat = load_all(fine_errors, first) * splat(facts[SPREAD + 1]) * slope
                window = window - fine_heat * fine_heat
            beyond, widest = (estimates + margin - edges) * splat(coolness), fma(margin, splat(coolness), splat(1.0))
            shares = if_less(beyond, if_less(window, widest, window, widest), shares, splat(0.0))
            rest, left = rest + shares, left + if_less(beyond, splat(0.0), shares, splat(0.0))
            variance, common = fma(shares * heat, shares * heat, variance), fma(shares, heat, common)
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
        waiting = 0
        for place in range(count):
            word = longs(reached)[place]
            longs(unrefined)[waiting] = word
            waiting += levels[word] == SCANNED
            prefetch(fine_errors, word)
            prefetch(floats(frame.terms), (SCALE + 2) * columns + word)
            prefetch(floats(frame.terms), PRIOR * columns + word)
            prefetch(unsigned_bytes(frame.codes), word * (frame.width >> 1))
        if waiting:
            _refine(frame, row, unrefined, waiting)
        survivors = 0
        for place in range(count):
            word = longs(reached)[place]
            mark = marks[word] if frame.marks else FREE
            word_edge = banned_edge if mark == BANNED else -_INFINITY if mark == RAISED else edge
            word_margin = fine_errors[word] * fine_reach - slack
            word_margin = word_margin if word_margin > _ZERO else _ZERO
            if late_slack:
                word_margin += abs(floats(frame.late_bias)[word]) * late_slack
            estimate = logits[word]
            longs(reached)[survivors] = word
            survivors += not estimate + word_margin < word_edge
            if purpose == FOR_CUT:
                word_heat = (_ONE - estimate * inverse_cap * estimate * inverse_cap) * coolness
                word_heat *= fine_errors[word] * facts[SPREAD + 1]
                word_beyond = (estimate + word_margin - word_edge) * coolness
                if word_beyond < word_heat * word_heat and word_beyond < word_margin * coolness + _ONE:
                    share = math.exp(estimate * coolness - facts[TOTAL] - word_heat * word_heat * _HALF)
                    sums[REST] += share
                    sums[LEFT] += share if word_beyond < _ZERO else _ZERO
                    sums[VARIANCE] += share * word_heat * share * word_heat
                    sums[COMMON_ERROR] += share * word_heat
        count = survivors
    if count:
        found = _rescore(frame, row, reached, count, np.float64(facts[TOTAL]))
        sums[FOUND] += found if purpose == FOR_CUT else 0.0
        peak = sums[PEAK] if sums[SCORED] else -np.inf
        for place in range(count):
            logit = logits[longs(reached)[place]]
            peak = logit if logit > peak or logit != logit else peak
        sums[SCORED], sums[PEAK] = sums[SCORED] + count, peak
