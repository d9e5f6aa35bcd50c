"""Set a row's threshold from its tiles' summaries, and rescore in place the words of a few spans that reach it.

Every program of a row works the same threshold out for itself. It is each row's own k-th best, which asks more than
the item's k best do, and needs no normaliser.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ...ops import _sign_step
from ..keys import NOTHING, fold, key_of, kth_best
from ..runtime import INF, split_program
from ..sign.query import CERTAIN, FACTS, SPREAD, TOTAL
from ..sign.scan import ANY_SHARE, BEST, BEST_WORD, DEVIATIONS, ERRORS, FREE_SHARE, TILE
from ..sign.words import WORDS, Rescoring, exact, listed
from ..spans import SPAN, dealt

RAISED, BANNED = tl.constexpr(_sign_step.RAISED), tl.constexpr(_sign_step.BANNED)
CUT_SLACK = tl.constexpr(_sign_step.CUT_SLACK)
# The first axis of `sums`, fp32 [SUMS, rows, spans]. FOUND is the log of the exact words' mass. The next four are
# relative to exp(TOTAL): the rest's mass, that part of it which was not rescored, and its errors, squared and plain.
FOUND, REST, LEFT, VARIANCE, COMMON_ERROR, SCORED, LISTED, SUMS = map(tl.constexpr, range(8))


class Work(NamedTuple):
    """The scan's results, and scratch memory. logits, is_exact: [rows, columns]. words: int32 [rows, spans, SPAN].

    keys: int64 [items, 2, picks, rows_per_item, spans], each span's best words and as much room again.
    """

    logits: Tensor
    facts: Tensor
    summaries: Tensor
    words: Tensor
    sums: Tensor
    keys: Tensor | None
    is_exact: Tensor | None
    rows: int
    rows_per_item: int
    spans: int
    vocabulary: int
    columns: int


@triton.jit
def _log_sum(values: tl.tensor) -> tl.tensor:
    peak = tl.maximum(tl.max(values), -3e38)
    return peak + tl.log(tl.sum(tl.exp(values - peak)))


@triton.jit
def _summary(work: Work, row: tl.tensor, FIELD: tl.constexpr) -> tl.tuple:
    tiles = tl.cdiv(work.columns, TILE)
    return work.summaries + (FIELD * work.rows + row) * tiles, tiles


@triton.jit
def _floor(
    head: Rescoring, work: Work, row: tl.tensor, own_list: tl.tensor, k: int, CERTIFIED: tl.constexpr
) -> tl.tensor:
    best, best_tile = fold(*_summary(work, row, BEST))
    floor = tl.where(k > 0, kth_best(best, k), INF)
    if CERTIFIED:
        # A certain bound is too wide to be paid on both sides, so the threshold comes from k exact logits.
        seeds = tl.load(_summary(work, row, BEST_WORD)[0] + best_tile).to(tl.int32, bitcast=True)
        count = listed(own_list, seeds, tl.minimum(best, floor) == tl.where(floor > -INF, floor, INF))
        floor = tl.where(count > 0, INF, floor)
        for first in range(0, count, WORDS):
            place = first + tl.arange(0, WORDS)
            seed = tl.load(own_list + place, mask=place < count, other=-1)
            floor = tl.minimum(floor, tl.min(tl.where(seed >= 0, exact(head, row, seed), INF)))
    return floor


@triton.jit(do_not_specialize=["k", "picks", "programs"])
def sweep_kernel(
    head: Rescoring, work: Work, terms: tl.tensor, marks: tl.tensor, floors: tl.tensor,
    programs: int, k: int, picks: int, cut: float, temperature: float, CUT: tl.constexpr, CERTIFIED: tl.constexpr,
) -> None:  # fmt: skip
    row, program = split_program(programs)
    own_list, stride = work.words + (row * work.spans + program) * SPAN, work.rows * work.spans
    logits, columns = work.logits + row * work.columns, work.columns
    floor, spread = _floor(head, work, row, own_list, k, CERTIFIED), tl.load(work.facts + row * FACTS + SPREAD)
    bound = tl.load(work.facts + row * FACTS + CERTAIN) if CERTIFIED else DEVIATIONS * spread
    tl.store(floors + row, floor, mask=program == 0)
    if CUT:
        total = _log_sum(fold(*_summary(work, row, ANY_SHARE))[0] / temperature)
        among_free = _log_sum(fold(*_summary(work, row, FREE_SHARE))[0] / temperature)
        tl.store(work.facts + row * FACTS + TOTAL, total, mask=program == 0)

    for span in tl.range(program, work.spans, programs, disable_licm=True):
        word, own_sums = dealt(span, work.spans, SPAN), work.sums + row * work.spans + span
        real = word < work.vocabulary
        estimates = tl.load(logits + word, mask=real, other=-INF)
        error = tl.load(terms + ERRORS * columns + word, mask=real, other=0.0)
        mark = tl.zeros([SPAN], tl.uint8)
        if marks is not None:
            mark = tl.load(marks + row * columns + word, mask=real, other=0)
        # Both the threshold's word and this one may be rounded.
        upper = estimates + error * bound + 2 * head.slack * tl.where(floor < INF, tl.abs(floor), 0.0)
        if head.late_bias is not None:
            late_bias = tl.load(head.late_bias + word, mask=real, other=0.0).to(tl.float32)
            upper += tl.abs(late_bias) * (head.slack * head.scale)
        chosen = (mark == RAISED) | ((mark < BANNED) & ~(upper < floor))
        if CUT:
            scatter = error * (spread / temperature)
            margin = tl.maximum(DEVIATIONS * scatter - CUT_SLACK, 0.0)
            if head.CAPPED:
                scatter *= tl.where(real, 1 - estimates * estimates / (head.cap * head.cap), 0.0)
            beyond = estimates / temperature + margin - tl.where(mark < BANNED, among_free, total) - tl.log(cut)
            beyond = tl.where(mark < BANNED, tl.maximum(beyond, (upper - floor) / temperature), beyond)
            chosen |= ~(beyond < 0) | (estimates != estimates)
            # Selection takes away the overestimated words. Counting those within a variance again undoes the bias.
            counted = real & (mark != RAISED) & (beyond < tl.minimum(scatter * scatter, margin + 1))
            adjusted = estimates - scatter * scatter * (temperature / 2)
            shares = tl.where(counted, tl.exp(adjusted / temperature - total), 0.0)
            tl.store(own_sums + REST * stride, tl.sum(shares))
            tl.store(own_sums + LEFT * stride, tl.sum(tl.where(chosen, 0.0, shares)))
            errors = tl.where(counted, shares * scatter, 0.0)
            tl.store(own_sums + VARIANCE * stride, tl.sum(errors * errors))
            tl.store(own_sums + COMMON_ERROR * stride, tl.sum(errors))
            if work.is_exact is not None:
                tl.store(work.is_exact + row * columns + word, chosen.to(tl.uint8), mask=word < columns)
                tl.store(logits + word, adjusted, mask=real & ~chosen)
        chosen &= real

        count = listed(own_list, word, chosen)
        tl.store(own_sums + SCORED * stride, count.to(tl.float32))
        for first in range(0, count, WORDS):
            place = first + tl.arange(0, WORDS)
            some = tl.load(own_list + place, mask=place < count, other=-1)
            tl.store(logits + some, exact(head, row, some), mask=some >= 0)
        # No race: a span's logits are this program's alone in this launch.
        tl.debug_barrier()
        found = tl.load(logits + word, mask=chosen, other=-INF)
        if CUT:
            tl.store(own_sums + FOUND * stride, _log_sum(found / temperature))
        if work.keys is not None:
            contending = chosen & (mark < BANNED) & ~(found + 2 * head.slack * tl.abs(floor) < floor)
            contenders = tl.where(contending, key_of(found, word), NOTHING)
            kept, lists = tl.minimum(tl.sum(contending.to(tl.int32)), picks), work.rows_per_item * work.spans
            tl.store(own_sums + LISTED * stride, kept.to(tl.float32))
            keys = work.keys + row // work.rows_per_item * 2 * picks * lists + (row * work.spans + span) % lists
            for rank in range(kept):
                winner = tl.max(contenders)
                tl.store(keys + rank * lists, winner)
                contenders = tl.where(contenders == winner, NOTHING, contenders)
