"""The mass of the words that are not ranked yet, relative to the best word's."""

import math
from typing import Any

import numpy as np

from ...ops._sign_layout import ERRORS
from ...ops._sign_step import CORRELATION
from ..best import score_of
from ..runtime import kernel
from ..sign.frame import FACTS, SPAN, SPREAD
from ..simd import LANES, exp, floats, fma, if_less, load_all, longs, splat, total
from .ranking import refine_all, score_at
from .walk import edited_lanes

_DEVIATIONS = 4.5


@kernel
def waiting_mass(walk: Any, most: int) -> float:
    """Of up to `most` of the heap's words, which are among its best."""
    mass, best = 0.0, float(score_at(walk, 0))
    for place in range(min(most, walk.waiting)):
        mass += math.exp(-score_of(longs(walk.heap)[place]) - best)
    return mass


@kernel
def unscored_mass(frame: Any, walk: Any, certain: bool) -> tuple[float, float]:
    """The middle and the half-width of a range that holds the mass of the words that are not exact."""
    refine_all(frame, walk)
    best, upper, zero = splat(score_at(walk, 0)), floats(walk.upper), splat(0.0)
    logits = floats(frame.logits + 4 * walk.row * frame.columns)
    errors, estimated = floats(frame.terms + 4 * (ERRORS + 2) * frame.columns), frame.weight != 0 and not certain
    spread = splat(floats(frame.facts)[walk.row * FACTS + SPREAD + 1] if estimated else 0.0)
    inverse_cap = splat(1 / frame.cap if frame.cap else 0.0)
    mass = variance = common = 0.0
    for span in range(0, frame.vocabulary, SPAN):
        masses, variances, commons = zero, zero, zero
        for start in range(span, min(span + SPAN, frame.vocabulary), LANES):
            bounds, left = load_all(upper, start), frame.vocabulary - start
            if estimated:
                values = load_all(logits, start)
                slope = splat(1.0) - values * inverse_cap * values * inverse_cap
                scores = edited_lanes(walk, values, start, left)
                deviation = (
                    edited_lanes(walk, fma(load_all(errors, start) * spread, slope, values), start, left) - scores
                )
                deviation = if_less(splat(-np.inf), bounds, deviation, zero)
                window = deviation * deviation
                shares = exp(scores - best - window * splat(0.5))
                # Rescoring took the overestimated words away. Counting those within a variance twice undoes the bias.
                shares = if_less(bounds + window, splat(walk.floor), shares, shares + shares)
            else:
                shares, deviation = exp(bounds - best), zero
            shares = if_less(splat(-np.inf), bounds, shares, zero)
            masses, commons = masses + shares, fma(shares, deviation, commons)
            variances = fma(shares * deviation, shares * deviation, variances)
        mass, variance, common = mass + total(masses), variance + total(variances), common + total(commons)
    if not estimated:
        return (mass / 2, mass / 2) if frame.weight else (mass, 0.0)
    # Any one word may lie anywhere under its bound.
    one_word = math.exp(walk.highest - float(score_at(walk, 0)))
    return mass, _DEVIATIONS * math.sqrt(variance + (CORRELATION * common) ** 2) + one_word
