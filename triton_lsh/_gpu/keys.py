"""Integers that order as scores do, and the k-th best of a few scores."""

import triton
import triton.language as tl

from .runtime import INF

_PIVOTS = tl.constexpr(16)


@triton.jit
def _flip(bits: tl.tensor) -> tl.tensor:
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


@triton.jit
def ordered(score: tl.tensor) -> tl.tensor:
    """The score is not NaN. The two zeros are equal."""
    return _flip(tl.where(score == 0, 0, score.to(tl.int32, bitcast=True)))


@triton.jit
def unordered(bits: tl.tensor) -> tl.tensor:
    return _flip(bits).to(tl.float32, bitcast=True)


@triton.jit
def key_of(score: tl.tensor, place: tl.tensor) -> tl.tensor:
    """Of equal scores, the earlier place has the higher key."""
    return (ordered(score).to(tl.int64) << 32) | (0x7FFFFFFF - place).to(tl.int64)


@triton.jit
def score_of(key: tl.tensor) -> tl.tensor:
    return unordered((key >> 32).to(tl.int32))


@triton.jit
def place_of(key: tl.tensor) -> tl.tensor:
    return 0x7FFFFFFF - (key & 0x7FFFFFFF).to(tl.int32)


@triton.jit
def kth_best(values: tl.tensor, k: int) -> tl.tensor:
    """At most the k-th best, and near it. Values under -1e38 do not count, and it is -inf where too few are left."""
    edge = tl.max(values)
    if k > 1:
        real = values > -1e38
        low = tl.min(tl.where(real, values, INF))
        width = tl.minimum(edge, 1e38) - low
        for _ in range(3):
            width /= _PIVOTS
            pivots = low + width * tl.arange(0, _PIVOTS)
            reaching = tl.sum((values[None, :] >= pivots[:, None]).to(tl.int32), 1)
            low = tl.max(tl.where(reaching >= k, pivots, -INF))
        edge = low
    return tl.where(edge > -1e38, edge, -INF)
