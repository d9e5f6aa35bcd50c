"""Stage 2 of `sign`: from the leaders' exact logits, tell which words can matter, and sum the others' mass."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..contract._bounds import (
    DEFERRABLE_ACCURACY,
    DEVIATIONS,
    FIRST_CUT,
    FIRST_CUT_OF_LOGPROBS,
    KEY_SLACK,
    NUCLEUS_ACCURACY,
    SUM_SLACK,
)
from ..contract._checks import BOOL, FLOAT32, FLOATS, INT32, INT64, Shapes, at_least
from ..contract._request import Request, ScoreKind, check_request
from ..contract._sign_layout import SignLayout
from ..contract._sizes import most_rescored
from ..contract._stages import AppliedSettings, Estimates, Passed, Rounding
from ._best_estimates import words_to_list
from ._estimate import check_estimates
from ._head import slack_of
from ._mass import Weighing, likely_winner, pass_heavy_words, total_range, try_top_p, weigh
from ._noise import gumbel_noise
from ._registry import define, run
from ._scores import applied_settings, edited, kth_best, mask_of, scattered

_DTYPES = {"size": INT32}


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


class _Rows(NamedTuple):
    """What the twin's steps share. highest: the bounds that rule logits out. noise: in the units of the scores."""

    request: Request
    settings: AppliedSettings
    leaders: Tensor
    of_scores: Weighing
    of_logits: Weighing
    highest: Tensor
    highest_scores: Tensor
    noise: Tensor

    @property
    def has_top_p(self) -> Tensor:
        """Beside top_k, which comes first, top_p and min_p need no more words."""
        return (self.settings.top_k == 0) & (self.settings.top_p < 1)

    @property
    def has_min_p(self) -> Tensor:
        return (self.settings.top_k == 0) & (self.settings.min_p > 0)


def _twin(
    estimates: Estimates, layout: SignLayout, leaders: Tensor, leader_logits: Tensor, request: Request,
    rounding: Rounding,
) -> Passed:  # fmt: skip
    rows = _read_rows(estimates, layout, leaders, leader_logits, request, rounding)
    logits = rows.of_logits
    is_sound = estimates.spread[:, None].isfinite() & (logits.exact.isfinite() == logits.is_leader).all(1, True)
    floor, by_floor = _pass_by_floor(rows, is_sound)
    by_noise, is_at_edge, dropped = _pass_by_noise(rows)
    mask = rows.of_scores.is_leader | by_floor | by_noise | _pass_by_name_or_logit(rows)

    # 4. The mass. Words pass, heaviest first, until the others' estimates give it accurately enough.
    is_untruncated = (rows.settings.top_k == 0) & ~rows.has_min_p & ~rows.has_top_p
    reports_all = is_untruncated & (request.report == ScoreKind.DRAW)
    at_edge = DEFERRABLE_ACCURACY if request.may_defer else NUCLEUS_ACCURACY
    accuracy = torch.where(is_at_edge, at_edge, torch.where(reports_all, request.accuracy, math.inf))
    first_cut = FIRST_CUT if request.report == ScoreKind.SCORES else FIRST_CUT_OF_LOGPROBS
    share = first_cut * accuracy
    if not request.may_defer:
        # All the words with a share under (1 - top_p) / vocabulary lie outside the nucleus. The total is rough.
        share = share.minimum(((1 - rows.settings.top_p) / layout.vocabulary / 2).where(is_at_edge, math.inf))
    mask, cut = pass_heavy_words(rows.of_scores, mask, accuracy, share)
    floor = floor.minimum(cut.where(is_at_edge, math.inf))
    if request.needs_logit_mass:
        mask, _ = pass_heavy_words(rows.of_logits, mask, request.accuracy, first_cut * request.accuracy)

    # 5. Where the estimates are not finite, or spare too little, every word passes.
    best = kth_best(rows.of_scores.exact, 1)
    has_best = best.isfinite() | (best.isneginf() & (not request.draws))
    is_dense = ~is_sound | ~has_best | (mask.sum(1, True) > most_rescored(layout.vocabulary))
    mask |= is_dense

    score_rest, score_error = _rest(rows.of_scores, mask, rows.has_top_p | reports_all)
    is_tried = rows.has_top_p & ~is_at_edge & ~is_dense
    return Passed(
        mask,
        mask.sum(1).int(),
        floor.where(~is_dense, -math.inf)[:, 0],
        *_rest(rows.of_logits, mask, request.needs_logit_mass),
        score_rest,
        # The trial has allowed for the error already.
        score_error.where(~is_tried[:, 0], 0.0),
        dropped.where(is_tried, -math.inf)[:, 0],
    )


def _read_rows(
    estimates: Estimates, layout: SignLayout, leaders: Tensor, leader_logits: Tensor, request: Request,
    rounding: Rounding,
) -> _Rows:  # fmt: skip
    vocabulary = layout.vocabulary
    logits = estimates.logits[:, :vocabulary]
    errors = layout.errors[:vocabulary]
    deviations = estimates.spread[:, None] * errors
    settings = applied_settings(request, logits, vocabulary)
    temperature = settings.temperature

    def edit(values: Tensor) -> Tensor:
        return edited(values, request.edits, settings)

    def bound(margins: Tensor, side: int = 1) -> Tensor:
        moved = logits + side * margins
        return moved + side * (
            rounding.slack * moved.abs() + (0 if rounding.late_slack is None else rounding.late_slack)
        )

    is_leader = mask_of(leaders, logits)
    exact = scattered(leaders, leader_logits, logits).where(is_leader, -math.inf)
    scores = edit(exact).where(is_leader, -math.inf)
    highest = bound(estimates.reach[:, None] * errors if request.certified else DEVIATIONS * deviations)
    upper = bound(DEVIATIONS * deviations)
    lower = bound(DEVIATIONS * deviations, -1)
    shared = deviations, layout.duplicates[:vocabulary], is_leader, rounding.slack
    of_scores = Weighing(scores, edit(logits), edit(upper), edit(lower), temperature, *shared)
    of_logits = Weighing(exact, logits, upper, lower, temperature.where(~settings.samples, 1.0), *shared)
    noise = temperature * gumbel_noise(request.noise, logits)
    return _Rows(request, settings, leaders, of_scores, of_logits, highest, edit(highest), noise)


def _reaching(rows: _Rows, floor: Tensor, noise: Tensor | float = 0.0) -> Tensor:
    return (rows.highest_scores + noise >= floor) & (rows.highest_scores > -math.inf)


def _pass_by_floor(rows: _Rows, is_sound: Tensor) -> tuple[Tensor, Tensor]:
    """1. The floor is the k-th best leader's score, or min_p's edge. The k best words cannot lie below it."""
    request = rows.request
    settings = rows.settings
    scores = rows.of_scores.exact
    temperature = settings.temperature
    best = kth_best(scores, 1)
    lists_scores = request.report != ScoreKind.LOGITS
    floor = kth_best(scores, settings.top_k.maximum(words_to_list(request, settings) * lists_scores).clamp(min=1))
    is_by_edge = rows.has_min_p & ~rows.has_top_p
    floor = floor.minimum((best + temperature * (settings.min_p.log() - KEY_SLACK)).where(is_by_edge, math.inf))
    if request.beams > 1 and request.best:
        floor = floor.maximum(_floor_of_item(rows, is_sound))
    if not request.may_defer or request.report == ScoreKind.DRAW or (request.best and lists_scores):
        return floor, _reaching(rows, floor)

    # To confirm the leaders' winner takes only the words that may score more, or draw better. min_p's edge follows
    # from the best score, so there it is the best one that has to be confirmed.
    winner_score, key = likely_winner(scores, floor, rows.noise, settings)
    edge_key = (scores + rows.noise).where(scores >= floor + 2 * KEY_SLACK * temperature, -math.inf).amax(1, True)
    key = edge_key.where(is_by_edge, key)
    raised = best.where(is_by_edge, winner_score)
    is_rival = _reaching(rows, raised) | _reaching(rows, key - KEY_SLACK * temperature, rows.noise)
    return floor.maximum(raised), _reaching(rows, floor) & is_rival


def _floor_of_item(rows: _Rows, is_sound: Tensor) -> Tensor:
    """Beams compete. A pair's result is its score plus its row's shift, which is known within a range."""
    request, logits = rows.request, rows.of_logits
    offsets = torch.zeros_like(logits.temperature) if request.offsets is None else request.offsets[:, None]
    highest_shift = lowest_shift = offsets
    if request.accuracy:
        best = kth_best(logits.exact, 1)
        highest_shift, lowest_shift = (offsets - best - logits.temperature * m.log() for m in total_range(logits))
    results = rows.of_scores.exact + lowest_shift
    results = results.where(is_sound & results.isfinite(), -math.inf)
    kth = kth_best(results.view(len(results) // request.beams, -1), request.best).repeat_interleave(request.beams, 0)
    floor = kth - highest_shift - KEY_SLACK - SUM_SLACK * kth.abs()
    return floor.where(~floor.isnan(), -math.inf)


def _pass_by_noise(rows: _Rows) -> tuple[Tensor, Tensor, Tensor]:
    """2. In a draw that is open to any word, pass those whose bound and noise could beat a leader that is surely kept.

    Also returns whether a row has to list its whole nucleus instead, and `Passed.dropped`.
    """
    settings = rows.settings
    key, dropped = try_top_p(rows.of_scores, rows.leaders, rows.noise, settings.top_p)
    is_at_edge = rows.has_top_p & (key.isnan() | rows.has_min_p | (rows.request.report == ScoreKind.DRAW))
    key = key.where(rows.has_top_p, (rows.of_scores.exact + rows.noise).amax(1, True))
    is_open = settings.samples & (settings.top_k == 0) & ~rows.has_min_p & ~is_at_edge
    return is_open & _reaching(rows, key - KEY_SLACK * settings.temperature, rows.noise), is_at_edge, dropped


def _pass_by_name_or_logit(rows: _Rows) -> Tensor:
    """3. The words that the caller names, and the best or the heavy ones before the edits."""
    request, logits = rows.request, rows.of_logits
    mask = mask_of(None if request.tokens is None else request.tokens[:, None], rows.highest)
    mask |= mask_of(request.edits.wanted_ids, rows.highest) | mask_of(request.edits.lowered_ids, rows.highest)
    if request.edits.wanted_mask is not None:
        mask |= request.edits.wanted_mask
    if request.report == ScoreKind.LOGITS:
        mask |= rows.highest >= kth_best(logits.exact, request.best)
    if request.cut:
        share = request.cut * total_range(logits)[0]
        mask |= rows.highest >= kth_best(logits.exact, 1) + logits.temperature * (share.log() - KEY_SLACK)
    return mask


def _rest(words: Weighing, mask: Tensor, is_needed: Tensor | bool) -> tuple[Tensor, Tensor]:
    """The words that did not pass as one word, and the deviation of their mass as a share of it."""
    mass, deviation = weigh(words, ~mask)
    has_rest = is_needed & (mass > 0)
    as_one = kth_best(words.exact, 1) + words.temperature * mass.log()
    return as_one.where(has_rest, -math.inf)[:, 0], (deviation / mass).where(has_rest, 0.0)[:, 0]


define("threshold", _outputs, _twin)
