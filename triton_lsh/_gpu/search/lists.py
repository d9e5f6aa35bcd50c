"""Passes over one row's list, by one program. None of them knows how the list was filled."""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from ..keys import key_of, ordered, place_of, score_of, unordered
from ..runtime import INF
from .records import Rules, Source
from .rules import Own, edited, gumbel

LANES, _WIDE = tl.constexpr(1024), tl.constexpr(2048)
# In a list up to this long, each entry is compared with every other. `Work.spare` has this much room to spare.
SHORT, _OTHERS = tl.constexpr(256), tl.constexpr(16)
# What a pass sees: logits as they are; logits, to be edited; or a list of scores, or else a row to be edited.
RAW, EDITED, KEPT = map(tl.constexpr, range(3))


class Entries(NamedTuple):
    """A list's words, padded with -1, and their values. Or, if `in_row`, all of the row's words and logits."""

    words: Any
    numbers: Any
    size: tl.tensor
    in_row: tl.tensor


class Context(NamedTuple):
    source: Source
    rules: Rules
    own: Own
    row: tl.tensor


class Read(NamedTuple):
    """Some of a list's values, and their words."""

    numbers: tl.tensor
    word: tl.tensor


class Pivot(NamedTuple):
    """A place in a row's order: a score, and a word among those that have it."""

    score: tl.tensor
    word: tl.tensor


class Weighing(NamedTuple):
    """A score weighs exp((score - best) / divisor)."""

    best: tl.tensor
    divisor: tl.tensor


class Tally(NamedTuple):
    """Of the scores above a pivot: their number, their mass and the lowest. Of those that equal it: their number, and
    how many of them have a higher id than a given word. Of the others and those: the highest.
    """

    above: tl.tensor
    mass: tl.tensor
    lowest: tl.tensor
    ties: tl.tensor
    later_ties: tl.tensor
    next: tl.tensor


@triton.jit
def _from_list(entries: Entries, at: Context, place: tl.tensor, VIEW: tl.constexpr) -> Read:
    word = tl.load(entries.words + place, mask=place < entries.size, other=-1)
    word = tl.where(word < at.rules.vocabulary, word, -1) if VIEW != KEPT else word
    word = word.to(tl.int32)
    values = tl.load(entries.numbers + place, mask=place < entries.size, other=-INF).to(tl.float32)
    if VIEW == EDITED:
        values = edited(values, at.rules, at.own, at.row, word)
    return Read(tl.where(word >= 0, tl.where(values == values, values, INF), -INF), word)


@triton.jit
def _from_row(at: Context, place: tl.tensor, size: int, VIEW: tl.constexpr) -> Read:
    real = place < size
    logits = at.source.logits
    word = tl.where(real, place, -1)
    values = tl.load(logits.data + at.row * logits.stride + place, mask=real, other=-INF).to(tl.float32)
    if VIEW != RAW:
        values = edited(values, at.rules, at.own, at.row, word)
    return Read(tl.where(values == values, values, INF), word)


@triton.jit
def read(entries: Entries, at: Context, first: int, VIEW: tl.constexpr) -> Read:
    """LANES values and their words. NaN is read as infinity, and padding as -inf."""
    place = first + tl.arange(0, LANES)
    values, word = _from_list(entries, at, place, VIEW)
    if at.source.logits is not None:
        # Masks, and not a branch: Triton 3.6 fails to compile one that gives tensors here.
        in_row, own_word = _from_row(at, place, tl.where(entries.in_row, at.rules.vocabulary, 0), VIEW)
        values, word = tl.where(entries.in_row, in_row, values), tl.where(entries.in_row, own_word, word)
    return Read(values, word)


@triton.jit
def length(entries: Entries, at: Context) -> tl.tensor:
    return tl.where(entries.in_row, at.rules.vocabulary, entries.size)


@triton.jit
def first_best(entries: Entries, at: Context, VIEW: tl.constexpr) -> Pivot:
    """The best value, and the lowest id that has it."""
    best = tl.full([LANES], -(2**63), tl.int64)
    for first in range(0, length(entries, at), LANES):
        values, word = read(entries, at, first, VIEW)
        best = tl.maximum(best, key_of(values, tl.maximum(word, 0)))
    key = tl.maximum(tl.max(best), key_of(tl.full([], -INF, tl.float32), tl.zeros([], tl.int32)))
    return Pivot(score_of(key), place_of(key))


@triton.jit
def _tallied(so_far: Tally, values: tl.tensor, word: tl.tensor, pivot: Pivot, weighing: Weighing) -> Tally:
    above = values > pivot.score
    tied = values == pivot.score
    return Tally(
        so_far.above + above.to(tl.int32),
        so_far.mass + tl.where(above, tl.exp((values - weighing.best) * (1 / weighing.divisor)), 0.0),
        tl.minimum(so_far.lowest, tl.where(above, values, INF)),
        so_far.ties + tied.to(tl.int32),
        so_far.later_ties + (tied & (word > pivot.word)).to(tl.int32),
        tl.maximum(so_far.next, tl.where(above, -INF, values)),
    )


@triton.jit
def _empty_tally(SIZE: tl.constexpr) -> Tally:
    none, no_mass = tl.zeros([SIZE], tl.int32), tl.zeros([SIZE], tl.float32)
    return Tally(none, no_mass, no_mass + INF, none, none, no_mass - INF)


@triton.jit
def _summed(lanes: Tally) -> Tally:
    ties, later_ties = tl.sum(lanes.ties), tl.sum(lanes.later_ties)
    return Tally(tl.sum(lanes.above), tl.sum(lanes.mass), tl.min(lanes.lowest), ties, later_ties, tl.max(lanes.next))


@triton.jit
def _tally_list(entries: Entries, at: Context, pivot: Pivot, weighing: Weighing, VIEW: tl.constexpr) -> Tally:
    lanes = _empty_tally(LANES)
    for first in range(0, entries.size, LANES):
        values, word = _from_list(entries, at, first + tl.arange(0, LANES), VIEW)
        lanes = _tallied(lanes, values, word, pivot, weighing)
    return _summed(lanes)


@triton.jit
def _tally_row(at: Context, pivot: Pivot, weighing: Weighing, VIEW: tl.constexpr) -> Tally:
    """Several loads are in flight at a time."""
    PARTS: tl.constexpr = 4 if at.rules.slots is None and at.rules.bias is None else 1
    lanes = _empty_tally(_WIDE)
    for first in range(0, at.rules.vocabulary, PARTS * _WIDE):
        for part in tl.static_range(PARTS):
            values, word = _from_row(at, tl.arange(0, _WIDE) + first + part * _WIDE, at.rules.vocabulary, VIEW)
            lanes = _tallied(lanes, values, word, pivot, weighing)
    return _summed(lanes)


@triton.jit
def tally(entries: Entries, at: Context, pivot: Pivot, weighing: Weighing, VIEW: tl.constexpr) -> Tally:
    """The compiler drops what is not read."""
    if at.source.logits is None:
        found = _tally_list(entries, at, pivot, weighing, VIEW)
    elif entries.in_row:
        found = _tally_row(at, pivot, weighing, VIEW)
    else:
        found = _tally_list(entries, at, pivot, weighing, VIEW)
    return found


@triton.jit
def last_kept(
    entries: Entries, at: Context, limit: tl.tensor, weighing: Weighing, BY_MASS: tl.constexpr, VIEW: tl.constexpr
) -> tl.tensor:
    """The lowest score that has less than `limit` above it, by number or by mass. The best one always stays."""
    if ~entries.in_row & (entries.size <= SHORT):
        own = _from_list(entries, at, tl.arange(0, SHORT), VIEW).numbers
        above = tl.zeros([SHORT], tl.float32)
        for first in range(0, entries.size, _OTHERS):
            others = _from_list(entries, at, first + tl.arange(0, _OTHERS), VIEW).numbers
            weights = (
                tl.exp((others - weighing.best) / weighing.divisor) if BY_MASS else tl.full([_OTHERS], 1.0, tl.float32)
            )
            above += tl.sum(tl.where(others[:, None] > own[None, :], weights[:, None], 0.0), 0)
        edge = tl.min(tl.where((above < limit) & (own > -INF), own, weighing.best))
    else:
        # Bisection on the scores' bits, so it takes at most 32 turns. `high` stays, and nothing under `low` does.
        low = ordered(tl.full([], -3.4e38, tl.float32)).to(tl.int64)
        high = ordered(weighing.best).to(tl.int64)
        while low < high:
            middle = unordered(((low + high) >> 1).to(tl.int32))
            found = tally(entries, at, Pivot(middle, 0), weighing, VIEW)
            stays = (found.mass if BY_MASS else found.above.to(tl.float32)) < limit
            stays &= found.next > -INF
            high = tl.where(stays, ordered(found.next).to(tl.int64), high)
            low = tl.where(stays, low, ordered(found.lowest).to(tl.int64))
        edge = unordered(high.to(tl.int32))
    return edge


@triton.jit
def best_draw(entries: Entries, at: Context, lowest: Pivot, best: tl.tensor) -> tuple[tl.tensor, ...]:
    """The score, word and key of the winner among the entries above `lowest`."""
    keys, scores = tl.full([LANES], -INF, tl.float32), tl.full([LANES], -INF, tl.float32)
    words = tl.full([LANES], -1, tl.int32)
    for first in range(0, length(entries, at), LANES):
        values, word = read(entries, at, first, KEPT)
        allowed = (values > lowest.score) | ((values == lowest.score) & (word > lowest.word))
        key = (values - best) / at.own.divisor + gumbel(at.rules, at.row, tl.where(allowed, word, -1))
        wins = allowed & (key > keys)
        keys = tl.where(wins, key, keys)
        scores = tl.where(wins, values, scores)
        words = tl.where(wins, word, words)
    top = tl.max(keys)
    winner = tl.max(tl.where(keys == top, key_of(scores, tl.maximum(words, 0)), -(2**63)))
    return score_of(winner), place_of(winner), top


@triton.jit
def sort_best(
    entries: Entries, at: Context, count: int, spare: tl.tensor, best: tl.tensor, VIEW: tl.constexpr
) -> tl.tensor:
    """Write the keys of the `count` best entries to `spare` in order, and return how many there are.

    `spare` has room for 2 * count + SHORT. No race: it is this program's alone, and barriers keep the stages apart.
    """
    edge, last_word = tl.full([], -INF, tl.float32), tl.full([], 2**31 - 1, tl.int32)
    if length(entries, at) > count + SHORT:
        weighing = Weighing(best, tl.full([], 1.0, tl.float32))
        edge = last_kept(entries, at, tl.cast(count, tl.float32), weighing, False, VIEW)
        # Where very many words tie at the edge, find an id that leaves just enough of them.
        low = tl.zeros([], tl.int32)
        trial = last_word
        step = 0
        while step < 32:
            found = tally(entries, at, Pivot(edge, trial), weighing, VIEW)
            size = found.above + found.ties - found.later_ties
            is_enough = (size >= count) | (step == 0)
            low, last_word = tl.where(is_enough, low, trial), tl.where(is_enough, trial, last_word)
            step = tl.where(is_enough & (size <= count + SHORT), 32, step + 1)
            trial = low + (last_word - low) // 2

    unsorted = spare + count
    size = tl.zeros([], tl.int32)
    tl.debug_barrier()
    for first in range(0, length(entries, at), LANES):
        values, word = read(entries, at, first, VIEW)
        chosen = (values > edge) | ((values == edge) & (word <= last_word) & (values > -INF))
        tl.store(unsorted + size + tl.cumsum(chosen.to(tl.int32), 0) - 1, key_of(values, word), mask=chosen)
        size += tl.sum(chosen.to(tl.int32))
    tl.debug_barrier()
    # A key's place is the number of keys above it.
    for first in range(0, size, SHORT):
        place = first + tl.arange(0, SHORT)
        own = tl.load(unsorted + place, mask=place < size, other=0)
        above = tl.zeros([SHORT], tl.int32)
        for start in range(0, size, _OTHERS):
            other = start + tl.arange(0, _OTHERS)
            others = tl.load(unsorted + other, mask=other < size, other=-(2**63))
            above += tl.sum((others[:, None] > own[None, :]).to(tl.int32), 0)
        tl.store(spare + above, own, mask=(place < size) & (above < count))
    tl.debug_barrier()
    return tl.minimum(size, count)
