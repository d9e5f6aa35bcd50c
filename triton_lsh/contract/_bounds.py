"""How far estimates are trusted, and the other tolerances that every backend shares."""

from typing import Any

# Without the proof, an estimate's bound is this many standard deviations. The normaliser always goes by this one.
DEVIATIONS = 5.0

# Allows for sums in fp32, relative to the logit's size.
SUM_SLACK = 2e-5
# A draw is close where moving top_p by this much would change it. It allows for a softmax and its sums in fp32.
TOP_P_SLACK = 2e-6
# In nats: more than a draw's key, or min_p's edge, can err by in fp32.
KEY_SLACK = 1e-4
# The normaliser is taken to lie within this many of its standard deviations, so this accuracy keeps it within 0.001.
NORMALISER_DEVIATIONS = 4.5
LOGPROB_ACCURACY = 2e-4
# Beams compare scores, and can ask again where two are close, so they start from a rougher normaliser.
BEAM_ACCURACY = 4e-4
# The total that top_p takes its share of has this accuracy where a draw may lie at the edge of the nucleus.
# A row that may be deferred needs less, since the dense path settles the few doubts that are left.
NUCLEUS_ACCURACY = 2e-6
DEFERRABLE_ACCURACY = 1e-4
# Temperatures are applied as no less than this, and no more than its inverse, so that nothing overflows in fp32.
LOWEST_TEMPERATURE = 1e-30
SMALLEST_NOISE = 2e-38
# The kernels add this to a word's count for each time that it is in the prompt. A count under 1 means seen, and never
# generated.
ONLY_IN_PROMPT = 1e-30

# `threshold` passes heavy words until the mass of the others is known accurately enough.
# At first, a word passes if it may have this share of the mass, as a multiple of the accuracy. Where many equal words
# straddle the cut, those left are the underestimated ones. That bias is why log-probabilities start lower.
FIRST_CUT = 0.5
FIRST_CUT_OF_LOGPROBS = 0.3
# The cut is then lowered up to CUTS times, by the log of the error's excess plus SPARE_STEP, up to DEEPEST_STEP.
CUTS = 12
SPARE_STEP = 0.08
DEEPEST_STEP = 4.0
# The variance was fitted for light words. Where heavy ones are estimated too, twice as many deviations are allowed.
ROUGH_DEVIATIONS = 2 * NORMALISER_DEVIATIONS
# A smaller mass counts as none, since the kernels' exponential has a floor.
LEAST_MASS = 1e-9
# A likely winner lies this far inside top_p, as a share of the mass.
TOP_P_MARGIN = 1e-3

# Of the three terms in `normaliser_variance`. They were fitted on the tuning lines, for four trained heads.
VARIANCE_FACTORS = _OWN_ERROR, _COMMON_ERROR, _BIAS = 0.3, 0.0016, 0.05


def normaliser_variance(rest: Any, scatter: Any, heaviest: Any) -> Any:
    """Of a mass that sums estimates plainly.

    rest: the estimated words' mass. scatter: that again, with each word weighted by its estimate's variance.
    heaviest: the most that any of them can have, together with the words that share its vector.
    The terms are the words' own errors, the query's rounding, which is common to all, and the bias of an exponential.
    """
    return scatter * (_OWN_ERROR * heaviest + _COMMON_ERROR * rest + _BIAS * scatter)
