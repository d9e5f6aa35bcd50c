"""Set a row's threshold from its tiles' summaries, and rescore in place the words of one span that reach it.

Every program of a row works the same threshold out for itself. It is each row's own k-th best, which asks more than
the item's k best do, and needs no normaliser.
"""

import triton
import triton.language as tl

from ...ops import _sign_step
from ..runtime import INF, split_program
from .keys import NOTHING, key_of, ordered, unordered
from .query import CERTAIN, FACTS, SPREAD, TOTAL
from .scan import ANY_SHARE, BEST, BEST_WORD, DEVIATIONS, ERROR, FREE_SHARE, TILE, dealt, tanh

SPAN = tl.constexpr(2048)
LANES = tl.constexpr(512)
WORDS = tl.constexpr(8)
DEPTH = tl.constexpr(256)
RAISED, BANNED = tl.constexpr(_sign_step.RAISED), tl.constexpr(_sign_step.BANNED)
CUT_SLACK = tl.constexpr(_sign_step.CUT_SLACK)
# The first axis of `sums`, fp32 [SUMS, rows, spans]. FOUND is the log of the exact words' mass. The next four are
# relative to exp(TOTAL): the rest's mass, that part of it which was not rescored, and its errors, squared and plain.
FOUND, REST, LEFT, VARIANCE, COMMON_ERROR, SCORED, LISTED, SUMS = map(tl.constexpr, range(8))


@triton.jit
def _rounded(value: tl.tensor, DROPPED: tl.constexpr) -> tl.tensor:
    if DROPPED == 13:
        value = value.to(tl.float16).to(tl.float32)
    elif DROPPED == 16:
        bits = value.to(tl.int32, bitcast=True)
        nearest = ((bits + 0x7FFF + ((bits >> 16) & 1)) >> 16 << 16).to(tl.float32, bitcast=True)
        value = tl.where(value == value, nearest, value)
    return value


@triton.jit
def _exact(
    word: tl.tensor, state: tl.tensor, weight: tl.tensor, bias: tl.tensor, late_bias: tl.tensor, dim: int,
    scale: float, cap: float, DROPPED: tl.constexpr, LATE_DROPPED: tl.constexpr, CAPPED: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """The logits of WORDS words. An id of -1 gives a value that means nothing."""
    real = word >= 0
    sums = tl.zeros([WORDS, DEPTH], tl.float32)
    for first in range(0, dim, DEPTH):
        at = first + tl.arange(0, DEPTH)
        place = word.to(tl.int64)[:, None] * dim + at[None, :]
        vectors = tl.load(weight + place, mask=real[:, None] & (at < dim)[None, :], other=0.0)
        sums += vectors.to(tl.float32) * tl.load(state + at, mask=at < dim, other=0.0).to(tl.float32)[None, :]
    logit = tl.sum(sums, 1)
    if bias is not None:
        logit += tl.load(bias + word, mask=real, other=0.0).to(tl.float32)
    logit = _rounded(logit, DROPPED)
    if late_bias is not None:
        logit = _rounded(logit + tl.load(late_bias + word, mask=real, other=0.0).to(tl.float32), LATE_DROPPED)
    logit = _rounded(logit * scale, LATE_DROPPED)
    if CAPPED:
        logit = _rounded(_rounded(tanh(_rounded(logit / cap, LATE_DROPPED)), LATE_DROPPED) * cap, LATE_DROPPED)
    return logit


@triton.jit
def _listed(own_list: tl.tensor, word: tl.tensor, chosen: tl.tensor) -> tl.tensor:
    """Write the chosen words side by side, and count them. No race: the list is this program's, behind barriers."""
    tl.debug_barrier()
    tl.store(own_list + tl.cumsum(chosen.to(tl.int32), 0) - 1, word, mask=chosen)
    tl.debug_barrier()
    return tl.sum(chosen.to(tl.int32))


@triton.jit
def _fold(summary: tl.tensor, tiles: int) -> tuple[tl.tensor, tl.tensor]:
    """For each lane, the best of every LANES-th tile, and that tile."""
    best, where = tl.full([LANES], -INF, tl.float32), tl.zeros([LANES], tl.int32)
    for first in range(0, tiles, LANES):
        tile = first + tl.arange(0, LANES)
        value = tl.load(summary + tile, mask=tile < tiles, other=-INF)
        where, best = tl.where(value > best, tile, where), tl.where(value > best, value, best)
    return best, where


@triton.jit
def log_sum(values: tl.tensor) -> tl.tensor:
    peak = tl.maximum(tl.max(values), -3e38)
    return peak + tl.log(tl.sum(tl.exp(values - peak)))


@triton.jit
def _kth_best(values: tl.tensor, k: int) -> tl.tensor:
    """At most the k-th best, and within 2**-13 of it, by bisection. It is -inf where there are fewer than k."""
    edge = tl.max(values)
    if k > 1:
        keys, found = ordered(values) >> 10, tl.full([], -(2**21), tl.int32)
        for bit in range(22):
            trial = found + (2**21 >> bit)
            found = tl.where(tl.sum((keys >= trial).to(tl.int32)) >= k, trial, found)
        edge = unordered(found << 10)
    return tl.where(edge == edge, edge, -INF)


@triton.jit(do_not_specialize=["k", "picks"])
def sweep_kernel(
    hidden: tl.tensor, weight: tl.tensor, bias: tl.tensor, late_bias: tl.tensor, terms: tl.tensor, marks: tl.tensor,
    facts: tl.tensor, summaries: tl.tensor, logits: tl.tensor, lists: tl.tensor, sums: tl.tensor, keys: tl.tensor,
    exact: tl.tensor, floors: tl.tensor,
    rows: int, vocabulary: int, columns: int, dim: int, k: int, picks: int,
    scale: float, cap: float, cut: float, temperature: float, slack: float,
    DROPPED: tl.constexpr, LATE_DROPPED: tl.constexpr, CUT: tl.constexpr, CERTIFIED: tl.constexpr, CAPPED: tl.constexpr,
) -> None:  # fmt: skip
    spans, tiles = tl.cdiv(columns, SPAN), tl.cdiv(columns, TILE)
    row, span = split_program(spans)
    state, summary, own_list = hidden + row * dim, summaries + row * tiles, lists + (row * spans + span) * SPAN
    own_sums, stride = sums + row * spans + span, rows * spans
    logits += row * columns

    best, best_tile = _fold(summary + BEST * rows * tiles, tiles)
    floor = tl.where(k > 0, _kth_best(best, k), INF)
    spread = tl.load(facts + row * FACTS + SPREAD)
    reach = DEVIATIONS * spread
    if CERTIFIED:
        # A certain bound is too wide to be paid on both sides, so the threshold comes from k exact logits.
        reach = tl.load(facts + row * FACTS + CERTAIN)
        seeds = tl.load(summary + BEST_WORD * rows * tiles + best_tile).to(tl.int32, bitcast=True)
        count = _listed(own_list, seeds, tl.minimum(best, floor) == tl.where(floor > -INF, floor, INF))
        floor = tl.where(count > 0, INF, floor)
        for first in range(0, count, WORDS):
            place = first + tl.arange(0, WORDS)
            seed = tl.load(own_list + place, mask=place < count, other=-1, volatile=True)
            logit = _exact(seed, state, weight, bias, late_bias, dim, scale, cap, DROPPED, LATE_DROPPED, CAPPED)
            floor = tl.minimum(floor, tl.min(tl.where(seed >= 0, logit, INF)))
    tl.store(floors + row, floor, mask=span == 0)

    word = dealt(span.to(tl.int32), spans, SPAN)
    real = word < vocabulary
    estimates = tl.load(logits + word, mask=real, other=-INF)
    error = tl.load(terms + ERROR * columns + word, mask=real, other=0.0)
    mark = tl.zeros([SPAN], tl.uint8)
    if marks is not None:
        mark = tl.load(marks + row * columns + word, mask=real, other=0)
    # Both the threshold's word and this one may be rounded.
    upper = estimates + error * reach + 2 * slack * tl.where(floor < INF, tl.abs(floor), 0.0)
    if late_bias is not None:
        upper += tl.abs(tl.load(late_bias + word, mask=real, other=0.0).to(tl.float32)) * (slack * scale)
    chosen = (mark == RAISED) | ((mark < BANNED) & ~(upper < floor))
    if CUT:
        total = log_sum(_fold(summary + ANY_SHARE * rows * tiles, tiles)[0] / temperature)
        among_free = log_sum(_fold(summary + FREE_SHARE * rows * tiles, tiles)[0] / temperature)
        tl.store(facts + row * FACTS + TOTAL, total, mask=span == 0)
        heat = error * (spread / temperature)
        margin = tl.maximum(DEVIATIONS * heat - CUT_SLACK, 0.0)
        if CAPPED:
            heat *= tl.where(real, 1 - estimates * estimates / (cap * cap), 0.0)
        beyond = estimates / temperature + margin - tl.where(mark < BANNED, among_free, total) - tl.log(cut)
        beyond = tl.where(mark < BANNED, tl.maximum(beyond, (upper - floor) / temperature), beyond)
        chosen |= ~(beyond < 0) | (estimates != estimates)
        # Selection takes away the overestimated words. Counting those within a variance again undoes the bias.
        counted = real & (mark != RAISED) & (beyond < tl.minimum(heat * heat, margin + 1))
        adjusted = estimates - heat * heat * (temperature / 2)
        shares = tl.where(counted, tl.exp(adjusted / temperature - total), 0.0)
        tl.store(own_sums + REST * stride, tl.sum(shares))
        tl.store(own_sums + LEFT * stride, tl.sum(tl.where(chosen, 0.0, shares)))
        errors = tl.where(counted, shares * heat, 0.0)
        tl.store(own_sums + VARIANCE * stride, tl.sum(errors * errors))
        tl.store(own_sums + COMMON_ERROR * stride, tl.sum(errors))
        if exact is not None:
            tl.store(exact + row * columns + word, chosen.to(tl.uint8), mask=word < columns)
            tl.store(logits + word, adjusted, mask=real & ~chosen)
    chosen &= real

    count = _listed(own_list, word, chosen)
    tl.store(own_sums + SCORED * stride, count.to(tl.float32))
    for first in range(0, count, WORDS):
        place = first + tl.arange(0, WORDS)
        listed = tl.load(own_list + place, mask=place < count, other=-1, volatile=True)
        logit = _exact(listed, state, weight, bias, late_bias, dim, scale, cap, DROPPED, LATE_DROPPED, CAPPED)
        tl.store(logits + listed, logit, mask=listed >= 0)
    # No race: a span's logits are this program's alone in this launch.
    tl.debug_barrier()
    found = tl.load(logits + word, mask=chosen, other=-INF, volatile=True)
    if CUT:
        tl.store(own_sums + FOUND * stride, log_sum(found / temperature))
    if keys is not None:
        contending = chosen & (mark < BANNED) & ~(found + 2 * slack * tl.abs(floor) < floor)
        contenders = tl.where(contending, key_of(found, word), NOTHING)
        kept = tl.minimum(tl.sum(contending.to(tl.int32)), picks)
        tl.store(own_sums + LISTED * stride, kept.to(tl.float32))
        for rank in range(kept):
            winner = tl.max(contenders)
            tl.store(keys + (rank * rows + row) * spans + span, winner)
            contenders = tl.where(contenders == winner, NOTHING, contenders)
