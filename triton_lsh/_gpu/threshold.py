"""Stage 2 of `sign` in up to three launches: find each row's limits, pass the words that reach them, and sum the rest.

A row may pass any number of words, since gathering them costs a GPU no more than the dense product does.
"""

import triton
import triton.language as tl
from torch import Tensor

from ..contract import _bounds
from ..contract._request import Request, ScoreKind
from ..contract._sign_layout import SignLayout
from ..contract._stages import Estimates, Passed, Rounding
from .bounds import Estimated, after_edits, estimates_of
from .edits import WANTED, EditTables, edit_of, edit_tables, edited
from .limits import (
    FLOOR,
    IS_DENSE,
    KEY,
    LIMITS,
    LOGIT_FLOOR,
    Leaders,
    Mass,
    Plan,
    RequestFields,
    limits_kernel,
    write_rests,
)
from .mass import SUMS, WEIGHING_FIELDS, load_weighing, sum_rest, sum_tile, with_duplicates
from .noise import Noise, gumbel_bound, noise_of
from .runtime import INF, LARGE_OPTIONS, OPTIONS, ceiling, launched, split_program
from .settings import GivenSettings, applied_settings, given_settings

_TILE = tl.constexpr(2048)


@launched
@triton.jit
def pass_kernel(
    words: Estimated, given: GivenSettings, tables: EditTables, noise: Noise, fields: RequestFields,
    plan: Plan, out: Passed,
) -> None:  # fmt: skip
    vocabulary = given.vocabulary
    row, tile = split_program(tl.cdiv(vocabulary, _TILE))
    word = tile.to(tl.int32) * _TILE + tl.arange(0, _TILE)
    inside = word < vocabulary
    settings = applied_settings(given, row)
    limits = plan.limits + row * LIMITS
    logits, highest = estimates_of(words, row, word)
    edit = edit_of(tables, row, word, inside)

    highest_score = edited(highest, edit, settings)
    passes = highest_score >= tl.load(limits + FLOOR)
    if noise.IS_GIVEN:
        key = tl.load(limits + KEY)
        if key < INF:
            passes |= highest_score + settings.temperature * gumbel_bound(noise, row, word, inside) >= key
    passes &= highest_score > -INF
    passes |= (edit.mark >= WANTED) | (highest >= tl.load(limits + LOGIT_FLOOR))
    passes |= word < tl.where(tl.load(limits + IS_DENSE) != 0, vocabulary, 0)
    if fields.tokens is not None:
        passes |= word == tl.load(fields.tokens + row)
    if plan.of_logits is not None:
        of_logits = load_weighing(plan.of_logits.weighings + row * WEIGHING_FIELDS)
        passes |= with_duplicates(logits, of_logits) >= of_logits.cut
    sums = tl.program_id(0).to(tl.int64) * SUMS
    if plan.of_scores is not None:
        of_scores = load_weighing(plan.of_scores.weighings + row * WEIGHING_FIELDS)
        scores = after_edits(logits, edit, settings)
        passes |= with_duplicates(scores, of_scores) >= of_scores.cut
        sum_tile(plan.of_scores.sums + sums, of_scores, scores, passes)
    if plan.of_logits is not None:
        sum_tile(plan.of_logits.sums + sums, of_logits, logits, passes)
    tl.store(out.mask + row * vocabulary + word, passes, mask=inside)
    # No race: integer additions commute, and nothing reads the size during this launch.
    tl.atomic_add(out.size + row, tl.sum((passes & inside).to(tl.int32)), sem="relaxed")


@triton.jit
def _rest_of(mass: Mass, row: tl.tensor, tiles: int) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    if mass is None:
        return -INF, 0.0, tiles > 0
    else:
        return sum_rest(mass.sums + row * tiles * SUMS, tiles, load_weighing(mass.weighings + row * WEIGHING_FIELDS))


@launched
@triton.jit
def rest_kernel(plan: Plan, out: Passed, vocabulary: int) -> None:
    """One program for each row."""
    row = tl.program_id(0).to(tl.int64)
    tiles = tl.cdiv(vocabulary, _TILE)
    logit_rest, logit_error, logits_are_accurate = _rest_of(plan.of_logits, row, tiles)
    score_rest, score_error, scores_are_accurate = _rest_of(plan.of_scores, row, tiles)
    if tl.load(plan.limits + row * LIMITS + IS_DENSE) != 0:
        return
    if logits_are_accurate & scores_are_accurate:
        write_rests(out, row, logit_rest, logit_error, score_rest, score_error)
    else:
        for first in range(0, vocabulary, _TILE):
            word = first + tl.arange(0, _TILE)
            tl.store(out.mask + row * vocabulary + word, 1, mask=word < vocabulary)
        tl.store(out.size + row, vocabulary)
        tl.store(out.floor + row, -INF)


def _may_need_score_mass(request: Request, vocabulary: int) -> bool:
    if request.report == ScoreKind.DRAW:
        return True
    numbers, per_row = request.settings, request.per_row
    has_top_k = per_row.top_k is None and 1 <= numbers.top_k < vocabulary
    may_have_top_p = per_row.top_p is not None or numbers.top_p < 1
    return request.draws and request.noise.is_given and may_have_top_p and not has_top_k


def launch(
    estimates: Estimates, layout: SignLayout, leaders: Tensor, leader_logits: Tensor, request: Request,
    rounding: Rounding, *results: Tensor,
) -> None:  # fmt: skip
    out = Passed(*results)
    rows, count = leaders.shape
    vocabulary = layout.vocabulary
    tiles = ceiling(vocabulary, _TILE.value)
    floats = estimates.spread.new_empty

    def mass(is_needed: bool) -> Mass | None:
        return Mass(floats((rows, WEIGHING_FIELDS.value)), floats((rows, tiles, SUMS.value))) if is_needed else None

    plan = Plan(
        floats((rows, LIMITS.value)), mass(_may_need_score_mass(request, vocabulary)), mass(request.needs_logit_mass)
    )
    words = Estimated(
        estimates,
        layout.errors,
        layout.duplicates,
        rounding,
        float(request.certified),
        estimates.logits.shape[1],
        vocabulary,
    )
    first_cut = _bounds.FIRST_CUT if request.report == ScoreKind.SCORES else _bounds.FIRST_CUT_OF_LOGPROBS
    numbers = float(request.accuracy), float(request.cut), first_cut
    fields = RequestFields(request.tokens, *numbers, tl.constexpr(request.report))
    noise = noise_of(request, vocabulary)
    tables = edit_tables(request.edits, leaders, vocabulary)
    shared = given_settings(request, vocabulary), tables, noise, fields, plan, out
    listed = Leaders(leaders, leader_logits, floats((rows, count)), floats((rows, count)))
    limits_kernel[(rows,)](words, listed, *shared, count, request.best, num_warps=16, **LARGE_OPTIONS)
    # Edits and a second mass keep more values for each word in registers, so a tile is shared among more threads.
    warps = 8 if any(tables) or plan.of_scores else 4
    pass_kernel[(rows * tiles,)](words, *shared, num_warps=warps, **LARGE_OPTIONS)
    if plan.of_scores or plan.of_logits:
        rest_kernel[(rows,)](plan, out, vocabulary, **OPTIONS)
