"""`threshold`'s first launch: from a row's leaders, find the limits that a word has to reach.

The numbered steps are those of the twin. Nothing is deferred, each beam has its own floor, and top_p without top_k
always lists its whole nucleus.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..contract import _bounds
from ..contract._request import ScoreKind
from ..contract._sign_codes import BLOCK_WORDS
from ..contract._stages import Passed
from .bounds import Estimated, after_edits, estimates_of
from .edits import EditTables, edit_of, edited
from .mass import SAMPLE, WEIGHING_FIELDS, Weighing, mass_of, save, with_cut
from .noise import Noise, gumbel
from .runtime import INF, launched
from .selection import Row, kth_best, whole_row
from .settings import GivenSettings, applied_settings

_KEY_SLACK = tl.constexpr(_bounds.KEY_SLACK)
_NUCLEUS_ACCURACY = tl.constexpr(_bounds.NUCLEUS_ACCURACY)
_LOGITS = tl.constexpr(int(ScoreKind.LOGITS))
_DRAW = tl.constexpr(int(ScoreKind.DRAW))
_LEADERS = tl.constexpr(256)
_BLOCK_WORDS = tl.constexpr(BLOCK_WORDS)
# The last axis of `Plan.limits`. A word passes if its bound reaches FLOOR after the edits, LOGIT_FLOOR before them,
# or KEY with its noise. IS_DENSE passes every word.
FLOOR, LOGIT_FLOOR, KEY, IS_DENSE, LIMITS = map(tl.constexpr, range(5))


class Leaders(NamedTuple):
    """[rows, count] each. `logits` and `scores` are room for them in fp32, with -inf for the padding."""

    words: Tensor
    given_logits: Tensor
    logits: Tensor
    scores: Tensor


class RequestFields(NamedTuple):
    """The parts of a `Request` beside its settings, edits and noise."""

    tokens: Tensor | None
    accuracy: float
    cut: float
    first_cut: float
    REPORT: Any


class Mass(NamedTuple):
    """weighings: [rows, WEIGHING_FIELDS]. sums: [rows, tiles, SUMS]."""

    weighings: Tensor
    sums: Tensor


class Plan(NamedTuple):
    """What one launch leaves for the next. A mass that no row can need is None."""

    limits: Tensor
    of_scores: Mass | None
    of_logits: Mass | None


@triton.jit
def _weighing(leaders: Row, best: tl.tensor, temperature: tl.tensor, accuracy: tl.tensor, slack: float) -> Weighing:
    known = tl.zeros([_LEADERS], tl.float32)
    for first in range(0, leaders.count, _LEADERS):
        at = first + tl.arange(0, _LEADERS)
        known += mass_of(tl.load(leaders.data + at, mask=at < leaders.count, other=-INF), best, temperature)
    return Weighing(best, temperature, tl.sum(known), accuracy, slack * best * slack * best / 3, best)


@triton.jit
def _read_leaders(
    words: Estimated,
    leaders: Leaders,
    given: GivenSettings,
    tables: EditTables,
    noise: Noise,
    row: tl.tensor,
    count: int,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Write their logits and scores. Returns the best score, the best logit and the highest key.

    The best logit is inf if any logit is not finite, and the best score is inf if any is NaN.
    """
    settings = applied_settings(given, row)
    best = tl.full([_LEADERS], -INF, tl.float32)
    best_logit, key = best, best
    for first in range(0, count, _LEADERS):
        at = first + tl.arange(0, _LEADERS)
        word = tl.load(leaders.words + row * count + at, mask=at < count, other=-1)
        inside = (word >= 0) & (word < given.vocabulary)
        logits = tl.load(leaders.given_logits + row * count + at, mask=at < count, other=0.0).to(tl.float32)
        # Without the proof a logit can exceed its bound. It counts as no more, so that the leader is sure to pass.
        _, highest = estimates_of(words, row, tl.where(inside, word, 0))
        logits = tl.where(inside, tl.where(tl.abs(logits) < INF, tl.minimum(logits, highest), INF), -INF)
        scores = edited(logits, edit_of(tables, row, word, inside), settings)
        tl.store(leaders.logits + row * count + at, logits, mask=at < count)
        tl.store(leaders.scores + row * count + at, scores, mask=at < count)
        best = tl.maximum(best, tl.where(scores == scores, scores, INF))
        best_logit = tl.maximum(best_logit, logits)
        if noise.IS_GIVEN:
            key = tl.maximum(key, scores + settings.temperature * gumbel(noise, row, word, inside))
    tl.debug_barrier()
    return tl.max(best), tl.max(best_logit), tl.max(key)


@triton.jit
def _highest_estimate(words: Estimated, row: tl.tensor) -> tl.tensor:
    blocks = words.columns // _BLOCK_WORDS
    highest = tl.full([SAMPLE], -INF, tl.float32)
    for first in range(0, blocks, SAMPLE):
        block = first + tl.arange(0, SAMPLE)
        highest = tl.maximum(highest, tl.load(words.estimates.peaks + row * blocks + block, block < blocks, -INF))
    return tl.max(highest)


@triton.jit
def write_rests(
    out: Passed, row: tl.tensor, logit_rest: float, logit_error: float, score_rest: float, score_error: float
) -> None:
    tl.store(out.logit_rest + row, logit_rest)
    tl.store(out.logit_error + row, logit_error)
    tl.store(out.score_rest + row, score_rest)
    tl.store(out.score_error + row, score_error)


@launched
@triton.jit(do_not_specialize=["count", "best_words"])
def limits_kernel(
    words: Estimated, leaders: Leaders, given: GivenSettings, tables: EditTables, noise: Noise, fields: RequestFields,
    plan: Plan, out: Passed, count: int, best_words: int,
) -> None:  # fmt: skip
    """One program for each row."""
    row = tl.program_id(0).to(tl.int64)
    vocabulary = given.vocabulary
    settings = applied_settings(given, row)
    temperature, slack = settings.temperature, words.rounding.slack
    best, best_logit, key = _read_leaders(words, leaders, given, tables, noise, row, count)
    scores = whole_row(leaders.scores + row * count, count)
    logits = whole_row(leaders.logits + row * count, count)

    # 1. The floor.
    has_top_p = (settings.top_k == 0) & (settings.top_p < 1)
    has_min_p = (settings.top_k == 0) & (settings.min_p > 0)
    is_untruncated = (settings.top_k == 0) & ~has_top_p & ~has_min_p
    listed = tl.where(is_untruncated, best_words, 0) if fields.REPORT == _DRAW else best_words
    needed = settings.top_k if fields.REPORT == _LOGITS else tl.maximum(settings.top_k, listed)
    floor = best
    if needed > 1:
        floor = kth_best(scores, needed)
    if has_min_p & ~has_top_p:
        floor = tl.minimum(floor, best + temperature * (tl.log(settings.min_p) - _KEY_SLACK))

    # 2. A draw that is open to any word.
    key = tl.where(settings.samples & is_untruncated, key - _KEY_SLACK * temperature, INF)

    # 3. The best or the heavy words before the edits, and 4. the mass.
    logit_floor = INF
    if fields.REPORT == _LOGITS:  # noqa: SIM102  The outer test is settled while compiling.
        if best_words > 0:
            logit_floor = kth_best(logits, best_words)
    stride = tl.cdiv(vocabulary, SAMPLE)
    word = tl.arange(0, SAMPLE) * stride
    sample, _ = estimates_of(words, row, word)
    if plan.of_logits is not None:
        # Where the best word is banned, it is no leader.
        peak = tl.maximum(best_logit, _highest_estimate(words, row))
        weighing = _weighing(logits, peak, tl.where(settings.samples, 1.0, temperature), fields.accuracy, slack)
        if fields.cut > 0:
            heavy = peak + weighing.temperature * (tl.log(fields.cut * weighing.known) - _KEY_SLACK)
            logit_floor = tl.minimum(logit_floor, heavy)
        weighing = with_cut(weighing, sample, stride, fields.first_cut * fields.accuracy)
        save(plan.of_logits.weighings + row * WEIGHING_FIELDS, weighing)
    if plan.of_scores is not None:
        accuracy = tl.where(is_untruncated, fields.accuracy, INF) if fields.REPORT == _DRAW else INF
        accuracy = tl.where(has_top_p, _NUCLEUS_ACCURACY, accuracy)
        share = tl.minimum(fields.first_cut * accuracy, tl.where(has_top_p, (1 - settings.top_p) / vocabulary / 2, INF))
        sample = after_edits(sample, edit_of(tables, row, word, word < vocabulary), settings)
        weighing = with_cut(_weighing(scores, best, temperature, accuracy, slack), sample, stride, share)
        save(plan.of_scores.weighings + row * WEIGHING_FIELDS, weighing)
        cut = tl.where(has_top_p, weighing.cut, INF)
    else:
        cut = INF

    # 5. Where the estimates are not finite, every word passes.
    is_sound = (tl.load(words.estimates.spread + row) < INF) & (best_logit < INF)
    is_dense = ~is_sound | settings.all_tie | (best == INF) | ((best == -INF) & (given.draws != 0))
    save(plan.limits + row * LIMITS, (floor, logit_floor, key, is_dense.to(tl.float32)))
    tl.store(out.floor + row, tl.where(is_dense, -INF, tl.minimum(floor, cut)))
    tl.store(out.size + row, 0)
    tl.store(out.dropped + row, -INF)
    write_rests(out, row, -INF, 0.0, -INF, 0.0)
