"""Set a row's threshold from its tiles' summaries, and rescore in place the words of one span that reach it.

Every program of a row works the same threshold out for itself. It is each row's own k-th best, which asks more than
the item's k best do, and needs no normaliser.
"""

import triton
import triton.language as tl

from ...ops import _sign_step
from ..keys import NOTHING, fold, key_of, kth_best
from ..runtime import INF, split_program
from ..sign.query import CERTAIN, FACTS, SPREAD, TOTAL
from ..sign.scan import ANY_SHARE, BEST, BEST_WORD, DEVIATIONS, ERRORS, FREE_SHARE, TILE, dealt
from ..sign.words import WORDS, Rescoring, exact, listed

SPAN = tl.constexpr(2048)
RAISED, BANNED = tl.constexpr(_sign_step.RAISED), tl.constexpr(_sign_step.BANNED)
CUT_SLACK = tl.constexpr(_sign_step.CUT_SLACK)
# The first axis of `sums`, fp32 [SUMS, rows, spans]. FOUND is the log of the exact words' mass. The next four are
# relative to exp(TOTAL): the rest's mass, that part of it which was not rescored, and its errors, squared and plain.
FOUND, REST, LEFT, VARIANCE, COMMON_ERROR, SCORED, LISTED, SUMS = map(tl.constexpr, range(8))


@triton.jit
def log_sum(values: tl.tensor) -> tl.tensor:
    peak = tl.maximum(tl.max(values), -3e38)
    return peak + tl.log(tl.sum(tl.exp(values - peak)))


@triton.jit(do_not_specialize=["k", "picks"])
def sweep_kernel(
    head: Rescoring, terms: tl.tensor, marks: tl.tensor, facts: tl.tensor, summaries: tl.tensor, logits: tl.tensor,
    lists: tl.tensor, sums: tl.tensor, keys: tl.tensor, is_exact: tl.tensor, floors: tl.tensor,
    rows: int, vocabulary: int, columns: int, k: int, picks: int, cut: float, temperature: float,
    CUT: tl.constexpr, CERTIFIED: tl.constexpr,
) -> None:  # fmt: skip
    spans, tiles = tl.cdiv(columns, SPAN), tl.cdiv(columns, TILE)
    row, span = split_program(spans)
    summary, own_list = summaries + row * tiles, lists + (row * spans + span) * SPAN
    own_sums, stride = sums + row * spans + span, rows * spans
    logits += row * columns

    best, best_tile = fold(summary + BEST * rows * tiles, tiles)
    floor = tl.where(k > 0, kth_best(best, k), INF)
    spread = tl.load(facts + row * FACTS + SPREAD)
    bound = DEVIATIONS * spread
    if CERTIFIED:
        # A certain bound is too wide to be paid on both sides, so the threshold comes from k exact logits.
        bound = tl.load(facts + row * FACTS + CERTAIN)
        seeds = tl.load(summary + BEST_WORD * rows * tiles + best_tile).to(tl.int32, bitcast=True)
        count = listed(own_list, seeds, tl.minimum(best, floor) == tl.where(floor > -INF, floor, INF))
        floor = tl.where(count > 0, INF, floor)
        for first in range(0, count, WORDS):
            place = first + tl.arange(0, WORDS)
            seed = tl.load(own_list + place, mask=place < count, other=-1, volatile=True)
            logit = exact(head, row, seed)
            floor = tl.minimum(floor, tl.min(tl.where(seed >= 0, logit, INF)))
    tl.store(floors + row, floor, mask=span == 0)

    word = dealt(span.to(tl.int32), spans, SPAN)
    real = word < vocabulary
    estimates = tl.load(logits + word, mask=real, other=-INF)
    error = tl.load(terms + ERRORS * columns + word, mask=real, other=0.0)
    mark = tl.zeros([SPAN], tl.uint8)
    if marks is not None:
        mark = tl.load(marks + row * columns + word, mask=real, other=0)
    # Both the threshold's word and this one may be rounded.
    upper = estimates + error * bound + 2 * head.slack * tl.where(floor < INF, tl.abs(floor), 0.0)
    if head.late_bias is not None:
        upper += tl.abs(tl.load(head.late_bias + word, mask=real, other=0.0).to(tl.float32)) * (head.slack * head.scale)
    chosen = (mark == RAISED) | ((mark < BANNED) & ~(upper < floor))
    if CUT:
        total = log_sum(fold(summary + ANY_SHARE * rows * tiles, tiles)[0] / temperature)
        among_free = log_sum(fold(summary + FREE_SHARE * rows * tiles, tiles)[0] / temperature)
        tl.store(facts + row * FACTS + TOTAL, total, mask=span == 0)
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
        if is_exact is not None:
            tl.store(is_exact + row * columns + word, chosen.to(tl.uint8), mask=word < columns)
            tl.store(logits + word, adjusted, mask=real & ~chosen)
    chosen &= real

    count = listed(own_list, word, chosen)
    tl.store(own_sums + SCORED * stride, count.to(tl.float32))
    for first in range(0, count, WORDS):
        place = first + tl.arange(0, WORDS)
        some = tl.load(own_list + place, mask=place < count, other=-1, volatile=True)
        tl.store(logits + some, exact(head, row, some), mask=some >= 0)
    # No race: a span's logits are this program's alone in this launch.
    tl.debug_barrier()
    found = tl.load(logits + word, mask=chosen, other=-INF, volatile=True)
    if CUT:
        tl.store(own_sums + FOUND * stride, log_sum(found / temperature))
    if keys is not None:
        contending = chosen & (mark < BANNED) & ~(found + 2 * head.slack * tl.abs(floor) < floor)
        contenders = tl.where(contending, key_of(found, word), NOTHING)
        kept = tl.minimum(tl.sum(contending.to(tl.int32)), picks)
        tl.store(own_sums + LISTED * stride, kept.to(tl.float32))
        for rank in range(kept):
            winner = tl.max(contenders)
            tl.store(keys + (rank * rows + row) * spans + span, winner)
            contenders = tl.where(contenders == winner, NOTHING, contenders)
