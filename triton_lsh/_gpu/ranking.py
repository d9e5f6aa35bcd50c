"""An item's best (row, word) pairs. Each row picks its own best, and a last launch puts all of those in order."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from .runtime import INF, OPTIONS, ceiling, launched, split_program
from .selection import Row, append, kth_best, ordered, read

# A program ranks this many picks, and compares them with this many at a time.
_RANKED = tl.constexpr(16)
_COMPARED = tl.constexpr(256)


class Picks(NamedTuple):
    """[rows, any]: each row's best words and their scores, padded with -inf. Equal scores have ascending words."""

    scores: Tensor
    words: Tensor


class Ranked(NamedTuple):
    """[items, best], as in `Found`."""

    scores: Tensor
    rows: Tensor
    words: Tensor


@triton.jit
def pick(row: Row, k: tl.tensor, picked: tl.tensor) -> tl.tensor:
    """Write the places of the row's k best values, but of none that is -inf. Returns how many those are."""
    kth = ordered(kth_best(row, k))
    count = 0
    # The values above the k-th come first, and its ties fill the room that is left.
    for with_ties in tl.static_range(2):
        for first in range(0, row.count, _COMPARED):
            places, values = read(row, first + tl.arange(0, _COMPARED))
            is_chosen = (ordered(values) == kth) & (values != -INF) if with_ties else ordered(values) > kth
            count = append(picked, count, places, is_chosen, k)
    tl.debug_barrier()
    return tl.minimum(count, k)


@launched
@triton.jit(do_not_specialize=["beams", "per_row", "best", "no_word"])
def rank_kernel(picks: Picks, out: Ranked, beams: int, per_row: int, best: int, no_word: int) -> None:
    """A pick's rank is the number of picks that go before it. No race: no two have the same rank."""
    count = beams * per_row
    item, block = split_program(tl.cdiv(count, _RANKED))
    at = block * _RANKED + tl.arange(0, _RANKED)
    scores = tl.load(picks.scores + item * count + at, mask=at < count, other=-INF)
    words = tl.load(picks.words + item * count + at, mask=at < count, other=0)
    these_keys = ordered(scores)[None, :]
    before = tl.zeros([_COMPARED, _RANKED], tl.int32)
    for first in range(0, count, _COMPARED):
        other_at = first + tl.arange(0, _COMPARED)[:, None]
        other = ordered(tl.load(picks.scores + item * count + other_at, mask=other_at < count, other=-INF))
        before += ((other > these_keys) | ((other == these_keys) & (other_at < at[None, :]))).to(tl.int32)
    rank = tl.sum(before, 0)
    is_best = (at < count) & (rank < best)
    is_word = scores != -INF
    tl.store(out.scores + item * best + rank, scores, mask=is_best)
    tl.store(out.rows + item * best + rank, tl.where(is_word, at // per_row, 0), mask=is_best)
    tl.store(out.words + item * best + rank, tl.where(is_word, words, no_word), mask=is_best)


def rank(picks: Picks, out: Ranked, no_word: int) -> None:
    items, best = out.scores.shape
    rows, per_row = picks.scores.shape
    beams = rows // items
    programs = items * ceiling(beams * per_row, _RANKED.value)
    rank_kernel[(programs,)](picks, out, beams, per_row, best, no_word, num_warps=8, **OPTIONS)
