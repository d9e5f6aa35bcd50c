"""A row's Gumbel noise: a cheap bound for a vector of words, and the exact value for one that may win."""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..contract._bounds import SMALLEST_NOISE
from ..contract._hashes import ALMOST_ONE, GOLDEN, MULTIPLIERS, mixed
from ..contract._sign_codes import BLOCK_WORDS
from .records import Table, dtype_of, record_at, row_of, scratch
from .runtime import inlined, kernel
from .simd import F32, I32, LANES, bit_patterns, broadcast, floats, fma, lane_of, larger, load, longs, splat, vector
from .twister import exponential_at, rough_uniforms, stream_bytes, unroll

_mixed = kernel(mixed)


class RowNoise(NamedTuple):
    """A row's noise comes from the address `table`, from a twister's raw words at `stream`, or else from the keys."""

    vocabulary: int
    table: int
    stream: int
    first_word: int
    first_key: int
    second_key: int


noise_at = record_at(RowNoise)
NOISE_BYTES = dtype_of(RowNoise).itemsize


def stream_buffer(vocabulary: int) -> Table:
    return scratch("stream", stream_bytes(vocabulary + BLOCK_WORDS))


@intrinsic
def _keyed_uniforms(typing: Any, word: Any, first_key: Any, second_key: Any) -> Any:
    """The uniform draws behind `keyed_noise`, for LANES words from `word` on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        ints = ir.VectorType(I32, LANES)
        reals = ir.VectorType(F32, LANES)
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
def start_noise(noise: Any, source: Any, place: int, vocabulary: int, buffer: int) -> None:
    """Fill in the `RowNoise` for the row at `place` of a `NoiseSource`. buffer: the thread's row of `stream_buffer`."""
    noise.vocabulary = vocabulary
    noise.first_word = source.first_word
    noise.table = row_of(source.table, place)
    noise.stream = 0
    if source.twisters.data:
        noise.stream = unroll(row_of(source.twisters, place), source.first_word, vocabulary + BLOCK_WORDS, buffer)
    if source.seeds.data:
        seed = longs(source.seeds.data)[place]
        position = longs(source.positions.data)[place]
        noise.first_key = _mixed(_mixed(seed + GOLDEN) ^ position)
        noise.second_key = _mixed(_mixed(_mixed(position + GOLDEN) + seed) ^ seed >> 32)


@inlined
def gumbel_bounds(noise: Any, word: int) -> Any:
    """At least `gumbel` for the words from `word` on: a float's bits are nearly its logarithm.

    A uniform draw is below the exponential one that it becomes, so its bound serves too.
    """
    if noise.table:
        draws = larger(load(floats(noise.table), word, noise.vocabulary - word), splat(0.0))
    elif noise.stream:
        draws = rough_uniforms(noise.stream, word)
    else:
        draws = _keyed_uniforms(noise.first_word + word, noise.first_key, noise.second_key)
    return fma(bit_patterns(draws), splat(-math.log(2) / 2**23), splat(127 * math.log(2) + 1e-3))


@kernel
def gumbel(noise: Any, word: int) -> float:
    """Minus the log of the word's exponential noise, in fp64."""
    if noise.table:
        draw = np.float64(floats(noise.table)[word])
    elif noise.stream:
        draw = np.float64(exponential_at(noise.stream, word))
    else:
        uniform = lane_of(_keyed_uniforms(noise.first_word + word, noise.first_key, noise.second_key), 0)
        draw = -math.log1p(-min(np.float64(uniform), ALMOST_ONE))
    return -math.log(draw if draw > SMALLEST_NOISE else SMALLEST_NOISE)
