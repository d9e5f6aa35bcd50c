"""The best keys of a list, in order, with no sort. One program does it, in memory that is its alone."""

import triton
import triton.language as tl

from .keys import HIGHEST, LOWEST, NOTHING

LANES = tl.constexpr(1024)
# A round finds this many keys. The lanes outnumber them, so that few of the best share a lane.
_ROUND = tl.constexpr(256)
_OWN, _OTHERS = tl.constexpr(256), tl.constexpr(16)


@triton.jit
def _edge(keys: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    """A value that just `wanted` of these distinct keys reach, or all of them if there are fewer."""
    edge, bit, count = tl.full([], NOTHING, tl.int64), tl.full([], 63, tl.int64), tl.sum((keys != NOTHING).to(tl.int32))
    while (count > wanted) & (bit >= 0):
        trial = edge ^ (tl.full([], 1, tl.int64) << bit)
        reaching = tl.sum((keys >= trial).to(tl.int32))
        edge, count = tl.where(reaching >= wanted, trial, edge), tl.where(reaching >= wanted, reaching, count)
        bit -= 1
    return tl.maximum(edge, LOWEST)


@triton.jit
def _write_in_order(keys: tl.tensor, size: tl.tensor, out: tl.tensor, wanted: tl.tensor) -> None:
    """A key's place is the number of keys above it."""
    for first in range(0, tl.maximum(size, wanted), _OWN):
        place = first + tl.arange(0, _OWN)
        own, above = tl.load(keys + place, mask=place < size, other=NOTHING), tl.zeros([_OWN], tl.int32)
        for start in range(0, size, _OTHERS):
            other = start + tl.arange(0, _OTHERS)
            others = tl.load(keys + other, mask=other < size, other=NOTHING)
            above += tl.sum((others[:, None] > own[None, :]).to(tl.int32), 0)
        rank = tl.where(place < size, above, place)
        tl.store(out + rank, own, mask=rank < wanted)


@triton.jit
def best_keys(keys: tl.tensor, size: tl.tensor, k: int, spare: tl.tensor, out: tl.tensor) -> None:
    """Write the k best of keys[:size] to `out`, padded with NOTHING. `spare` has room for `size` keys.

    No race: barriers keep each stage's stores from the next one's loads, and from the caller's on either side.
    """
    previous = tl.full([], HIGHEST, tl.int64)
    tl.debug_barrier()
    for done in range(0, k, _ROUND):
        wanted, best = tl.minimum(k - done, _ROUND), tl.full([LANES], NOTHING, tl.int64)
        for first in range(0, size, LANES):
            place = first + tl.arange(0, LANES)
            found = tl.load(keys + place, mask=place < size, other=NOTHING)
            best = tl.maximum(best, tl.where(found < previous, found, NOTHING))
        edge, count = _edge(best, wanted), tl.zeros([], tl.int32)
        for first in range(0, size, LANES):
            place = first + tl.arange(0, LANES)
            found = tl.load(keys + place, mask=place < size, other=NOTHING)
            chosen = (found >= edge) & (found < previous)
            tl.store(spare + count + tl.cumsum(chosen.to(tl.int32), 0) - 1, found, mask=chosen)
            count += tl.sum(chosen.to(tl.int32))
        tl.debug_barrier()
        _write_in_order(spare, count, out + done, wanted)
        tl.debug_barrier()
        previous = tl.load(out + done + wanted - 1)
        tl.debug_barrier()
