"""A draw's Gumbel noise for some words of one row, as in `ops._noise`."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..contract import _bounds, _hashes
from ..contract._request import NoiseSource, Request

_SMALLEST_NOISE = tl.constexpr(_bounds.SMALLEST_NOISE)
_ALMOST_ONE = tl.constexpr(_hashes.ALMOST_ONE)
_GOLDEN = tl.constexpr(_hashes.GOLDEN)
_FIRST_MULTIPLIER, _SECOND_MULTIPLIER = map(tl.constexpr, _hashes.MULTIPLIERS)


class Noise(NamedTuple):
    """A table of exponential noise, or else seeds and positions, or neither."""

    table: Tensor | None
    seeds: Tensor | None
    positions: Tensor | None
    first_word: int
    vocabulary: int
    IS_GIVEN: Any


def noise_of(request: Request, vocabulary: int) -> Noise:
    source = request.noise if request.draws else NoiseSource()
    table = source.table
    if source.twisters is not None:  # These states are a CPU generator's, so only the interpreter meets them.
        table = _hashes.twister_noise(source.twisters, source.first_word, vocabulary).contiguous()
    return Noise(table, source.seeds, source.positions, source.first_word, vocabulary, tl.constexpr(source.is_given))


@triton.jit
def _mixed(value: tl.tensor) -> tl.tensor:
    value = (value ^ (value >> 16)) * tl.full([], _FIRST_MULTIPLIER, tl.uint32)
    value = (value ^ (value >> 13)) * tl.full([], _SECOND_MULTIPLIER, tl.uint32)
    return value ^ (value >> 16)


@triton.jit
def _variates(noise: Noise, row: tl.tensor, word: tl.tensor, inside: tl.tensor) -> tl.tensor:
    """The table's entries, or the uniform numbers behind `keyed_noise`."""
    if noise.table is not None:
        variates = tl.load(noise.table + row * noise.vocabulary + word, mask=inside, other=1.0)
        variates = tl.where(variates > _SMALLEST_NOISE, variates, _SMALLEST_NOISE)
    else:
        seed = tl.load(noise.seeds + row)
        position = tl.load(noise.positions + row).to(tl.uint32)
        golden = tl.full([], _GOLDEN, tl.uint32)
        first = _mixed(_mixed(seed.to(tl.uint32) + golden) ^ position)
        second = _mixed(_mixed(_mixed(position + golden) + seed.to(tl.uint32)) ^ (seed >> 32).to(tl.uint32))
        bits = _mixed(_mixed((word + noise.first_word).to(tl.uint32) ^ first) + second)
        variates = tl.minimum(((bits >> 1).to(tl.float32) + 0.5) * 2.0**-31, _ALMOST_ONE)
    return variates


@triton.jit
def gumbel(noise: Noise, row: tl.tensor, word: tl.tensor, inside: tl.tensor) -> tl.tensor:
    u = _variates(noise, row, word, inside)
    if noise.table is None:
        # This is -log(1 - u). The winners have a small u, which 1 - u would lose.
        series = u * (1 + u * (1 / 2 + u * (1 / 3 + u * (1 / 4 + u * (1 / 5 + u * (1 / 6))))))
        u = tl.where(u < 1 / 16, series, -tl.log(1 - u))
    return -tl.log(u)


@triton.jit
def gumbel_bound(noise: Noise, row: tl.tensor, word: tl.tensor, inside: tl.tensor) -> tl.tensor:
    """At least `gumbel`, and far cheaper. A float's bits are just under its logarithm, and u is under -log(1 - u)."""
    bits = _variates(noise, row, word, inside).to(tl.int32, bitcast=True)
    return (127 - bits.to(tl.float32) * 2.0**-23) * 0.6931472 + 1e-3
