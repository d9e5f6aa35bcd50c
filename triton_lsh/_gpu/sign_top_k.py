"""Six launches: project, scan, rank, select, rescore and check, and the full head, which exits unless needed."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..ops import _sign_scan, _sign_top_k
from . import sign_scan
from .best_pairs import LANES, write_best
from .levels import LEVELS, TILE
from .normalise import log_total
from .rescore import TILES, write_logits
from .runtime import INF, arrived_last, split_program, tuned
from .sign_select import rest_of_row, select

MAX_SURPRISE = tl.constexpr(_sign_top_k.MAX_SURPRISE)
MAX_NORMALISER_ERROR = tl.constexpr(_sign_top_k.MAX_NORMALISER_ERROR)
MIN_DEVIATION = tl.constexpr(_sign_top_k.MIN_DEVIATION)
# Programs per item for the full head. Few, because they are launched at every step and nearly always exit at once.
FULL_HEAD_PROGRAMS = tl.constexpr(256)


@triton.jit
def _surprise(
    logits: tl.tensor, estimates: tl.tensor, ids: tl.tensor, spread: tl.tensor, error: tl.tensor, budget: int
) -> tuple[tl.tensor, tl.tensor]:
    """One row's sum of squared errors, in standard deviations, and its number of candidates."""
    squares = tl.zeros([LANES], tl.float32)
    count = tl.zeros([LANES], tl.int32)
    for first in range(0, budget, LANES):
        column = first + tl.arange(0, LANES)
        word = tl.load(ids + column, mask=column < budget, other=-1)
        exact = tl.load(logits + column, mask=word >= 0, other=0.0, cache_modifier=".cg")
        deviation = spread * tl.load(error + word, mask=word >= 0, other=0.0) + MIN_DEVIATION
        miss = (exact - tl.load(estimates + word, mask=word >= 0, other=0.0)) / deviation
        squares += miss * miss
        count += (word >= 0).to(tl.int32)
    return tl.sum(squares), tl.sum(count)


@tuned(TILES, key=["dim"], registers=255)
@triton.jit
def check_kernel(
    hidden: tl.tensor, weight: tl.tensor, bias: tl.tensor, offsets: tl.tensor, estimates: tl.tensor, shifts: tl.tensor,
    tickets: tl.tensor, scores: tl.tensor, places: tl.tensor, scored: tl.tensor, failed: tl.tensor,
    peak: tl.tensor, spread: tl.tensor, error: tl.tensor, ids: tl.tensor, bound: tl.tensor, sums: tl.tensor,
    logits: tl.tensor, rows: int, vocabulary: int, dim: int, k: int, budget: int,
    WORDS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """Rescore the candidates. The item's last program to finish normalises, ranks and checks them."""
    programs = tl.cdiv(budget, WORDS)
    item, block = split_program(programs)
    column = block * WORDS + tl.arange(0, WORDS)
    word = tl.load(ids + item * budget + column, mask=column < budget, other=-1)
    write_logits(hidden, weight, bias, word, column, logits, item, rows, budget, vocabulary, dim, DEPTH)
    if arrived_last(tickets + item, programs):
        ceiling = tl.full([], -INF, tl.float32)
        count = tl.zeros([], tl.int32)
        for row in range(item * rows, (item + 1) * rows):
            scale = tl.load(spread + row)
            surprise, count = _surprise(
                logits + row * budget, estimates + row * vocabulary, ids + item * budget, scale, error, budget
            )
            sound = (surprise <= count * MAX_SURPRISE) & (scale < INF)
            shift = tl.zeros([], tl.float32)
            if sums is not None:
                rest, rest_error = rest_of_row(sums, peak, row, tl.cdiv(vocabulary, TILE))
                shift = log_total(logits + row * budget, budget, rest, LANES)
                sound &= tl.exp(rest_error - shift) <= MAX_NORMALISER_ERROR
            tl.store(shifts + row, shift)
            reach = tl.load(bound + row) - shift
            if offsets is not None:
                reach += tl.load(offsets + row)
            ceiling = tl.maximum(ceiling, tl.where(sound & (reach == reach), reach, INF))
        # No race: the barrier puts this program's stores to `shifts` before its own loads.
        tl.debug_barrier()
        trusted = write_best(logits, shifts, offsets, ids, scores, places, item, rows, budget, vocabulary, k) > ceiling
        tl.store(scored + item, tl.where(trusted, count, vocabulary))
        tl.store(failed + item, tl.where(trusted, 0, 1))


# One configuration: a tuner would time the early exit. The kernel also overwrites `estimates`, which are spent.
@tuned(TILES[:1], key=[], registers=255)
@triton.jit
def full_head_kernel(
    hidden: tl.tensor, weight: tl.tensor, bias: tl.tensor, offsets: tl.tensor, logits: tl.tensor, shifts: tl.tensor,
    tickets: tl.tensor, scores: tl.tensor, places: tl.tensor, failed: tl.tensor,
    rows: int, vocabulary: int, dim: int, k: int, NORMALISED: tl.constexpr, WORDS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    programs = tl.minimum(tl.cdiv(vocabulary, WORDS), FULL_HEAD_PROGRAMS)
    item, share = split_program(programs)
    # No race: `failed` was written by the previous launch and does not change during this one.
    if tl.load(failed + item) == 0:
        return
    for first in range(share * WORDS, vocabulary, programs * WORDS):
        word = first + tl.arange(0, WORDS).to(tl.int64)
        write_logits(hidden, weight, bias, word, word, logits, item, rows, vocabulary, vocabulary, dim, DEPTH)
    if arrived_last(tickets + item, programs):
        if NORMALISED:
            for row in range(item * rows, (item + 1) * rows):
                nothing = tl.full([], -INF, tl.float32)
                tl.store(shifts + row, log_total(logits + row * vocabulary, vocabulary, nothing, LANES))
        tl.debug_barrier()
        write_best(logits, shifts, offsets, None, scores, places, item, rows, vocabulary, vocabulary, k)


def launch(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    centre: Tensor,
    projection: Tensor,
    codes: Tensor,
    words: Tensor,
    offsets: Tensor | None,
    k: int,
    budget: int,
    normalised: bool,
    scores: Tensor,
    places: Tensor,
    scored: Tensor,
) -> None:
    (items, rows, dim), vocabulary = hidden.shape, len(weight)
    budget = min(budget, vocabulary)
    estimates, logits = scores.new_empty((items, rows, vocabulary)), scores.new_empty((items, rows, budget))
    peak, spread, bound, shifts = (scores.new_empty((items, rows)) for _ in range(4))
    ids, failed, error = places.new_empty((items, budget)), torch.empty_like(scored), words[_sign_scan.ERROR]
    counters = scored.new_empty(items * (LEVELS.value + 1))
    counts, tickets = counters.split([items * LEVELS.value, items])

    sign_scan.launch(hidden, centre, projection, codes, words, estimates, peak, spread, counters)
    sums = select((estimates, peak, spread, error), offsets, None, normalised, counts, ids, bound)
    shared = hidden, weight, bias, offsets, estimates, shifts, tickets, scores, places
    check_kernel[lambda meta: (items * triton.cdiv(budget, meta["WORDS"]),)](
        *shared, scored, failed, peak, spread, error, ids, bound, sums, logits, rows, vocabulary, dim, k, budget
    )
    full_head_kernel[lambda meta: (items * min(triton.cdiv(vocabulary, meta["WORDS"]), FULL_HEAD_PROGRAMS.value),)](
        *shared, failed, rows, vocabulary, dim, k, normalised
    )
