"""A row's noise: exactly for a few words, and as a cheap bound for all."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...ops._draw import SMALLEST_NOISE
from ...ops._keyed_noise import ALMOST_ONE, GOLDEN, MULTIPLIERS, mixed
from ..runtime import inlined, kernel
from ..simd import F32, I32, LANES, bit_patterns, broadcast, floats, fma, splat, store_all, vector

_mixed = kernel(mixed)


@intrinsic
def _uniform(typing: Any, word: Any, first_key: Any, second_key: Any) -> Any:
    """The uniform draws behind `keyed_noise`, for LANES words from `word` on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        ints, reals = ir.VectorType(I32, LANES), ir.VectorType(F32, LANES)
        start, first, second = (broadcast(builder, builder.trunc(arg, I32)) for arg in args)

        def mix(value: Any) -> Any:
            for shift, multiplier in zip((16, 13), MULTIPLIERS, strict=True):
                value = builder.mul(builder.xor(value, builder.lshr(value, ints(shift))), ints(multiplier - 2**32))
            return builder.xor(value, builder.lshr(value, ints(16)))

        bits = mix(builder.add(mix(builder.xor(builder.add(start, ints(list(range(LANES)))), first)), second))
        halved = builder.sitofp(builder.lshr(bits, ints(1)), reals)
        return builder.fmul(builder.fadd(halved, reals(0.5)), reals(2.0**-31))

    return vector(types.int64, types.int64, types.int64), build


@kernel
def fill_keyed(out: int, seed: int, position: int, first_word: int, words: int) -> None:
    first = _mixed(_mixed(seed + GOLDEN) ^ position)
    second = _mixed(_mixed(_mixed(position + GOLDEN) + seed) ^ seed >> 32)
    for word in range(0, words, LANES):
        store_all(floats(out), word, _uniform(first_word + word, first, second))


@inlined
def gumbel_bound(noise: Any) -> Any:
    """At least -log(noise), and at most 0.07 more: a float's bits are nearly its logarithm.

    A uniform draw is below the exponential one that it becomes, so its bound serves too.
    """
    return fma(bit_patterns(noise), splat(-math.log(2) / 2**23), splat(127 * math.log(2) + 1e-3))


@kernel
def gumbel(walk: Any, word: int) -> float:
    noise = float(floats(walk.noise)[word])
    noise = -math.log1p(-min(noise, ALMOST_ONE)) if walk.uniform else noise
    return -math.log(noise if noise > SMALLEST_NOISE else SMALLEST_NOISE)
