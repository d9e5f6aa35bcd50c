"""Integers that order as scores do: NaN first, as in torch, and of equal scores the earlier place."""

import triton
import triton.language as tl

NOTHING = tl.constexpr(-(2**63))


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
