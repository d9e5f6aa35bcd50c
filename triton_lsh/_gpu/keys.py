"""Integers that order as scores do: NaN first, as in torch, and of equal scores the earlier place."""

import triton
import triton.language as tl

from .runtime import INF

LANES = tl.constexpr(512)
# No key; under every key; and above every one.
NOTHING, LOWEST, HIGHEST = map(tl.constexpr, (-(2**63), -(2**63) + 1, 2**63 - 1))


@triton.jit
def _flip(bits: tl.tensor) -> tl.tensor:
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


@triton.jit
def ordered(score: tl.tensor) -> tl.tensor:
    bits = tl.where(score == 0, 0, score.to(tl.int32, bitcast=True))
    return tl.where(score == score, _flip(bits), 0x7FC00000)


@triton.jit
def unordered(bits: tl.tensor) -> tl.tensor:
    return _flip(bits).to(tl.float32, bitcast=True)


@triton.jit
def key_of(score: tl.tensor, place: tl.tensor) -> tl.tensor:
    return (ordered(score).to(tl.int64) << 32) | (0x7FFFFFFF - place).to(tl.int64)


@triton.jit
def score_of(key: tl.tensor) -> tl.tensor:
    return unordered((key >> 32).to(tl.int32))


@triton.jit
def place_of(key: tl.tensor) -> tl.tensor:
    return 0x7FFFFFFF - (key & 0x7FFFFFFF).to(tl.int32)


@triton.jit
def fold(summary: tl.tensor, tiles: int) -> tuple[tl.tensor, tl.tensor]:
    """For each lane, the best of every LANES-th tile, and that tile."""
    best, where = tl.full([LANES], -INF, tl.float32), tl.zeros([LANES], tl.int32)
    for first in range(0, tiles, LANES):
        tile = first + tl.arange(0, LANES)
        value = tl.load(summary + tile, mask=tile < tiles, other=-INF)
        where, best = tl.where(value > best, tile, where), tl.where(value > best, value, best)
    return best, where


@triton.jit
def kth_best(values: tl.tensor, k: int) -> tl.tensor:
    """At most the k-th best, and within 2**-13 of it, by bisection. It is -inf where there are fewer than k."""
    edge = tl.max(values)
    if k > 1:
        keys, found = ordered(values) >> 10, tl.full([], -(2**21), tl.int32)
        for bit in range(22):
            trial = found + (2**21 >> bit)
            found = tl.where(tl.sum((keys >= trial).to(tl.int32)) >= k, trial, found)
        edge = unordered(found << 10)
    return tl.where(edge == edge, edge, -INF)
