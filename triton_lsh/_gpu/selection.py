"""Find a row's best values with no sort. One program has the whole row."""

from typing import NamedTuple

import triton
import triton.language as tl

from .runtime import INF

# A row of scores comes with the highest value in each group of this many: the group's *peak*.
GROUP = tl.constexpr(16)
# A pass over a row reads this many values at a time.
TILE = tl.constexpr(2048)
_FEW = tl.constexpr(512)
# What `ordered` gives for -inf and for NaN.
NOTHING = tl.constexpr(-0x7F800001)
_NAN = tl.constexpr(0x7FC00000)


class Row(NamedTuple):
    """Pointers. The row is the first `count` values, or if it is narrowed, the values at the first `count` places."""

    data: tl.tensor
    places: tl.tensor
    count: tl.tensor
    is_narrowed: tl.tensor


class Scale(NamedTuple):
    """A value's mass is exp((value - best) * inverse_temperature). The mass of `best` counts as `unit`.

    Masses are summed as integers. So no sum depends on where the row's words lie in a list that other rows share.
    """

    best: tl.tensor
    inverse_temperature: tl.tensor
    unit: tl.tensor


@triton.jit
def whole_row(data: tl.tensor, count: tl.tensor) -> Row:
    """For a row that is never narrowed, and so never reads its places."""
    return Row(data, data.to(tl.pointer_type(tl.int32)), count, count < 0)


@triton.jit
def ordered(values: tl.tensor) -> tl.tensor:
    """Integers in the order of the floats. The two zeros are equal, and NaN is the highest."""
    bits = tl.where(values == 0, 0, tl.where(values == values, values.to(tl.int32, bitcast=True), _NAN))
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


@triton.jit
def unordered(bits: tl.tensor) -> tl.tensor:
    return (bits ^ ((bits >> 31) & 0x7FFFFFFF)).to(tl.float32, bitcast=True)


@triton.jit
def masses(values: tl.tensor, scale: Scale) -> tl.tensor:
    return (tl.exp((values - scale.best) * scale.inverse_temperature) * scale.unit + 0.5).to(tl.int64)


@triton.jit
def read(row: Row, at: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The places and the values of the row's entries `at`. Past its end the values are -inf."""
    if row.is_narrowed:
        place = tl.load(row.places + at, mask=at < row.count, other=0)
        values = tl.load(row.data + place, mask=at < row.count, other=-INF)
    else:
        place = at
        values = tl.load(row.data + at, mask=at < row.count, other=-INF)
    return place, values


@triton.jit
def _kth_of_few(keys: tl.tensor, k: tl.tensor, BITS: tl.constexpr) -> tl.tensor:
    """keys: [_FEW], as `ordered` gives them. It finds the result's highest BITS, two at a time, and the rest are 0."""
    found = tl.full([], -(2**31), tl.int32)
    for turn in range(BITS // 2):
        step = 1 << (30 - 2 * turn)
        # One sum counts the keys at or above each of three pivots, in ten bits each.
        first = found + step
        second = found + step + step
        third = found + step + step + step
        counts = tl.sum(
            tl.where(keys >= first, 1, 0) + tl.where(keys >= second, 2**10, 0) + tl.where(keys >= third, 2**20, 0)
        )
        found = tl.where(counts & 1023 >= k, first, found)
        found = tl.where(counts >> 10 & 1023 >= k, second, found)
        found = tl.where(counts >> 20 >= k, third, found)
    return tl.maximum(found, NOTHING)


@triton.jit
def radix_search(row: Row, least: tl.tensor, scale: Scale = None) -> tl.tensor:
    """The highest value that at least so many values reach, or with a scale so much mass, or else -inf.

    Each pass tries the 16 values of the result's next four bits.
    """
    found = tl.full([], -(2**31), tl.int32)
    for digit in range(8):
        pivots = found + (tl.arange(0, 16) << (28 - 4 * digit))
        reaching = tl.zeros([_FEW // 2, 16], tl.int32 if scale is None else tl.int64)
        for first in range(0, row.count, _FEW // 2):
            _, values = read(row, first + tl.arange(0, _FEW // 2)[:, None])
            reaching += tl.where(ordered(values) >= pivots[None, :], 1 if scale is None else masses(values, scale), 0)
        found = tl.max(tl.where(tl.sum(reaching, 0) >= least, pivots, found))
    return unordered(tl.maximum(found, NOTHING))


@triton.jit
def kth_best(row: Row, k: tl.tensor) -> tl.tensor:
    """The result is -inf where the row is shorter than k."""
    if row.count <= _FEW:
        kth = unordered(_kth_of_few(ordered(read(row, tl.arange(0, _FEW))[1]), k, 32))
    else:
        kth = radix_search(row, k)
    return kth


@triton.jit
def append(listed: tl.tensor, count: tl.tensor, items: tl.tensor, is_chosen: tl.tensor, room: tl.tensor) -> tl.tensor:
    """Write the chosen items in order after the first `count`, while there is room. Returns the new count."""
    chosen = is_chosen.to(tl.int32)
    place = count + tl.cumsum(chosen, 0) - 1
    tl.store(listed + place, items, mask=is_chosen & (place < room))
    return count + tl.sum(chosen)


@triton.jit
def _bound_of_kth(peaks: tl.tensor, groups: tl.tensor, k: tl.tensor) -> tl.tensor:
    """At most the k-th best value, as `ordered` gives it. Groups are dealt into lanes, and k lanes' peaks reach it."""
    highest = tl.full([TILE // _FEW, _FEW], NOTHING, tl.int32)
    for first in range(0, groups, TILE):
        group = first + tl.arange(0, TILE // _FEW)[:, None] * _FEW + tl.arange(0, _FEW)[None, :]
        highest = tl.maximum(highest, tl.load(peaks + group, mask=group < groups, other=NOTHING))
    return tl.maximum(_kth_of_few(tl.max(highest, 0), k, 18), NOTHING + 1)


@triton.jit
def narrow(row: Row, peaks: tl.tensor, listed_groups: tl.tensor, k: tl.tensor) -> tl.tensor:
    """Write ascending places that hold a whole row's k best values, their ties and a few more. Returns how many.

    It reads only the groups whose peaks reach a bound. listed_groups: room for their numbers.
    """
    groups = row.count // GROUP
    bound = _bound_of_kth(peaks, groups, k)
    # An earlier pass may still be reading both lists.
    tl.debug_barrier()
    listed = 0
    for first in range(0, groups, TILE):
        group = first + tl.arange(0, TILE)
        peak = tl.load(peaks + group, mask=group < groups, other=NOTHING)
        listed = append(listed_groups, listed, group, peak >= bound, groups)
    tl.debug_barrier()
    count = 0
    for first in range(0, listed * GROUP, TILE):
        at = first + tl.arange(0, TILE)
        inside = at < listed * GROUP
        place = tl.load(listed_groups + at // GROUP, mask=inside, other=0) * GROUP + at % GROUP
        values = tl.load(row.data + place, mask=inside, other=-INF)
        count = append(row.places, count, place, ordered(values) >= bound, row.count)
    tl.debug_barrier()
    return count
