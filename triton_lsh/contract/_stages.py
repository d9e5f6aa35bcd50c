"""What one stage of `sign` hands the next."""

from typing import NamedTuple

from torch import Tensor


class Estimates(NamedTuple):
    """All fp32. The estimates of a state that is not finite mean nothing, and its `spread` is NaN.

    logits: [rows, columns], padded with -inf as the layout is. peaks: [rows, columns / 64], each block's highest.
    spread: [rows]. An estimate's standard deviation is its row's spread times its word's entry in `layout.errors`.
    reach: [rows]. By the proof, no estimate is off by more than its row's reach times that entry.
    """

    logits: Tensor
    peaks: Tensor
    spread: Tensor
    reach: Tensor


class Rounding(NamedTuple):
    """A head's rounding moves a logit by at most slack * |logit| + late_slack, which is [vocabulary] fp32 if given."""

    slack: float
    late_slack: Tensor | None = None


class Passed(NamedTuple):
    """Which words passed the threshold, and what is known of the others. All but `mask` are [rows].

    mask: [rows, vocabulary] bool. size: int32, how many passed.
    floor: every word with at least this score has passed.
    logit_rest: the other words as one, with the logit that gives their mass; -inf if that is not needed.
    logit_error: that mass's standard deviation, as a share of it. score_rest, score_error: the same after the edits.
    dropped: top_p is known to drop this score and all below it, or else -inf.
    """

    mask: Tensor | None = None
    size: Tensor | None = None
    floor: Tensor | None = None
    logit_rest: Tensor | None = None
    logit_error: Tensor | None = None
    score_rest: Tensor | None = None
    score_error: Tensor | None = None
    dropped: Tensor | None = None


class AppliedSettings(NamedTuple):
    """Each is [rows, 1]. A row with a setting out of range is not valid, and has the defaults.

    samples: it draws with noise. Other rows are not truncated. top_k: int64, and 0 where it keeps every word.
    temperature: what scores are divided by, so 1 for a greedy row. all_tie: the temperature is infinite.
    """

    is_valid: Tensor
    samples: Tensor
    all_tie: Tensor
    temperature: Tensor
    top_k: Tensor
    top_p: Tensor
    min_p: Tensor
    repetition: Tensor
    frequency: Tensor
    presence: Tensor
