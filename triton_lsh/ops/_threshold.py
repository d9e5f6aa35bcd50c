"""Stage 2 of `sign`: from the leaders' exact logits, tell which words can matter, and sum the others' mass."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._best_estimates import most_rescored, words_to_list
from ._bounds import CHECKED_WORDS, DEFERRABLE_ACCURACY, DEVIATIONS, KEY_SLACK, NUCLEUS_ACCURACY, STALE_SQUARES
from ._checks import BOOL, FLOAT32, FLOATS, INT32, INT64, Shapes, at_least
from ._estimate import Estimates, check_estimates
from ._head import slack_of
from ._mass import (
    FIRST_CUT,
    FIRST_CUT_OF_LOGPROBS,
    Weighing,
    least_total,
    likely_winner,
    pass_heavy_words,
    try_top_p,
    weigh,
)
from ._noise import gumbel_noise
from ._registry import define, run
from ._request import Request, ScoreKind, check_request
from ._scores import applied_settings, edited, kth_best, mask_of, scattered
from ._sign_layout import SignLayout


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
    stale: bool. The leaders' estimates were too far from their logits, so every word passed.
    """

    mask: Tensor | None = None
    size: Tensor | None = None
    floor: Tensor | None = None
    logit_rest: Tensor | None = None
    logit_error: Tensor | None = None
    score_rest: Tensor | None = None
    score_error: Tensor | None = None
    dropped: Tensor | None = None
    stale: Tensor | None = None


_DTYPES = {"mask": BOOL, "size": INT32, "stale": BOOL}


def threshold(
    estimates: Estimates,
    layout: SignLayout,
    leaders: Tensor,
    leader_logits: Tensor,
    request: Request,
    rounding: Rounding | None = None,
) -> Passed:
    """Pass every word whose exact logit `decide` may need for this request.

    leaders: [rows, any] int64, from `best_estimates`. leader_logits: the same shape, their exact logits.
    rounding: by default, the head rounds once, to the dtype of `leader_logits`.

    Every word passes in a row whose state is not finite, and on a CPU in one that needs more than a quarter of them.
    The Triton kernels pass more words than the twin. They choose the heavy ones in one pass, give each beam its own
    floor, and list the whole nucleus for top_p without top_k. A leader passes there only if it can matter.
    """
    rounding = rounding or Rounding(slack_of(leader_logits.dtype))
    return Passed(*run("threshold", estimates, layout, leaders, leader_logits, request, rounding))


def check_passed(shapes: Shapes, passed: Passed, vocabulary: int) -> None:
    shapes.check("mask", passed.mask, BOOL, "rows", vocabulary)
    for name, part in zip(Passed._fields[1:], passed[1:], strict=True):
        shapes.check(name, part, _DTYPES.get(name, FLOAT32), "rows")


def _outputs(
    estimates: Estimates, layout: SignLayout, leaders: Tensor, leader_logits: Tensor, request: Request,
    rounding: Rounding,
) -> Passed:  # fmt: skip
    shapes = Shapes()
    check_estimates(shapes, estimates, layout)
    shapes.check("leaders", leaders, INT64, "rows", "leaders")
    shapes.check("leader_logits", leader_logits, FLOATS, "rows", "leaders")
    at_least("the number of leaders", leaders.shape[1], 1)
    shapes.check("late_slack", rounding.late_slack, FLOAT32, layout.vocabulary)
    check_request(shapes, request, layout.vocabulary)
    rows = leaders.shape[0]
    mask = leaders.new_empty((rows, layout.vocabulary), dtype=torch.bool)
    return Passed(mask, *(leaders.new_empty(rows, dtype=_DTYPES.get(name, FLOAT32)[0]) for name in Passed._fields[1:]))


def _twin(
    estimates: Estimates, layout: SignLayout, leaders: Tensor, leader_logits: Tensor, request: Request,
    rounding: Rounding,
) -> Passed:  # fmt: skip
    vocabulary = layout.vocabulary
    logits, errors, duplicates = (
        part[..., :vocabulary] for part in (estimates.logits, layout.errors, layout.duplicates)
    )
    deviations = estimates.spread[:, None] * errors
    settings = applied_settings(request, logits, vocabulary)
    temperature = settings.temperature

    def edit(values: Tensor) -> Tensor:
        return edited(values, request.edits, settings)

    def rounding_of(values: Tensor) -> Tensor:
        return rounding.slack * values.abs() + (0 if rounding.late_slack is None else rounding.late_slack)

    def bound(margins: Tensor, side: int = 1) -> Tensor:
        return logits + side * (margins + rounding_of(logits + side * margins))

    is_leader = mask_of(leaders, logits)
    exact = scattered(leaders, leader_logits, logits).where(is_leader, -math.inf)
    scores = edit(exact).where(is_leader, -math.inf)
    highest = bound(estimates.reach[:, None] * errors if request.certified else DEVIATIONS * deviations)
    upper, lower = bound(DEVIATIONS * deviations), bound(DEVIATIONS * deviations, -1)
    shared = deviations, duplicates, is_leader, rounding.slack
    of_scores = Weighing(scores, edit(logits), edit(upper), edit(lower), temperature, *shared)
    of_logits = Weighing(exact, logits, upper, lower, temperature.where(~settings.samples, 1.0), *shared)

    # 1. The floor: the k-th best leader's score, or min_p's edge. The k best words cannot lie below it.
    has_top_p, has_min_p = ((settings.top_k == 0) & is_on for is_on in (settings.top_p < 1, settings.min_p > 0))
    lists_scores = request.report != ScoreKind.LOGITS
    needed = settings.top_k.maximum(words_to_list(request, settings) * lists_scores)
    floor = kth_best(scores, needed.clamp(min=1))
    edge = kth_best(scores, 1) + temperature * (settings.min_p.log() - KEY_SLACK)
    floor = floor.minimum(edge.where(has_min_p & ~has_top_p, math.inf))
    noise = temperature * gumbel_noise(request.noise, logits)
    mask = (edit(highest) >= floor) & (edit(highest) > -math.inf)
    if request.may_defer and request.report != ScoreKind.DRAW and not (request.best and lists_scores):
        # To confirm the leaders' winner takes only the words that may score more, or draw better. min_p's edge
        # follows from the best score, so there it is the best one that has to be confirmed.
        winner_score, key = likely_winner(scores, floor, noise, settings)
        is_by_edge = has_min_p & ~has_top_p
        edge_key = (scores + noise).where(scores >= floor + 2 * KEY_SLACK * temperature, -math.inf).amax(1, True)
        key = edge_key.where(is_by_edge, key)
        raised = kth_best(scores, 1).where(is_by_edge, winner_score)
        mask &= (edit(highest) >= raised) | (edit(highest) + noise >= key - KEY_SLACK * temperature)
        floor = floor.maximum(raised)
    mask |= is_leader

    # 2. A draw that is open to any word: pass those whose bound and noise could beat a leader that is surely kept.
    key, dropped = try_top_p(of_scores, leaders, noise, settings.top_p)
    is_at_edge = has_top_p & (key.isnan() | has_min_p | (request.report == ScoreKind.DRAW))
    key = key.where(has_top_p, (scores + noise).amax(1, True))
    is_open = settings.samples & (settings.top_k == 0) & ~has_min_p & ~is_at_edge
    mask |= is_open & (edit(highest) + noise >= key - KEY_SLACK * temperature) & (edit(highest) > -math.inf)

    # 3. The words that the caller names, and the best or the heavy ones before the edits.
    tokens = None if request.tokens is None else request.tokens[:, None]
    for ids in (tokens, request.edits.wanted_ids, request.edits.lowered_ids):
        mask |= mask_of(ids, logits)
    if request.edits.wanted_mask is not None:
        mask |= request.edits.wanted_mask
    if not lists_scores:
        mask |= highest >= kth_best(exact, request.best)
    if request.cut:
        share = request.cut * least_total(of_logits)
        mask |= highest >= kth_best(exact, 1) + of_logits.temperature * (share.log() - KEY_SLACK)

    # 4. The mass. Words pass, heaviest first, until the others' estimates give it accurately enough.
    is_untruncated = (settings.top_k == 0) & ~has_min_p & ~has_top_p
    reports_all = is_untruncated & (request.report == ScoreKind.DRAW)
    at_edge = DEFERRABLE_ACCURACY if request.may_defer else NUCLEUS_ACCURACY
    accuracy = torch.where(is_at_edge, at_edge, torch.where(reports_all, request.accuracy, math.inf))
    first_cut = FIRST_CUT if request.report == ScoreKind.SCORES else FIRST_CUT_OF_LOGPROBS
    share = first_cut * accuracy
    if not request.may_defer:
        # All the words with a share under (1 - top_p) / vocabulary lie outside the nucleus. The total is rough.
        share = share.minimum(((1 - settings.top_p) / vocabulary / 2).where(is_at_edge, math.inf))
    mask, cut = pass_heavy_words(of_scores, mask, accuracy, share)
    floor = floor.minimum(cut.where(is_at_edge, math.inf))
    if request.needs_logit_mass:
        mask, _ = pass_heavy_words(of_logits, mask, request.accuracy, first_cut * request.accuracy)

    # 5. Where the estimates cannot be trusted, or spare too little, every word passes.
    misses = (exact - logits) / (deviations + rounding_of(exact) + 1e-20)
    is_sound = estimates.spread[:, None].isfinite() & (exact.isfinite() == is_leader).all(1, True)
    squares = misses.square().where(mask_of(leaders[:, :CHECKED_WORDS], logits), 0).sum(1, True)
    stale = is_sound & ~(squares <= STALE_SQUARES)
    is_sound &= kth_best(scores, 1).isfinite() | (kth_best(scores, 1).isneginf() & (not request.draws))
    is_sound &= mask.sum(1, True) <= most_rescored(vocabulary)
    is_dense = stale | ~is_sound
    mask |= is_dense

    def rest(words: Weighing, is_needed: Tensor | bool) -> tuple[Tensor, Tensor]:
        mass, deviation = weigh(words, ~mask)
        has_rest = is_needed & (mass > 0) & ~is_dense
        as_one = kth_best(words.exact, 1) + words.temperature * mass.log()
        return as_one.where(has_rest, -math.inf)[:, 0], (deviation / mass).where(has_rest, 0.0)[:, 0]

    score_rest, score_error = rest(of_scores, has_top_p | reports_all)
    is_tried = has_top_p & is_open & ~is_dense
    return Passed(
        mask,
        mask.sum(1).int(),
        floor.where(~is_dense, -math.inf)[:, 0],
        *rest(of_logits, request.needs_logit_mass),
        score_rest,
        # The trial has allowed for the error already.
        score_error.where(~is_tried[:, 0], 0.0),
        dropped.where(is_tried, -math.inf)[:, 0],
        stale[:, 0],
    )


define("threshold", _outputs, _twin)
