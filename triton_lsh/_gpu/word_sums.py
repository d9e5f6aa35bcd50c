from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..contract._ledger import Sources, as_integers
from .runtime import INTERPRETED, OPTIONS, ceiling, launched

# The interpreter's time goes by the number of programs, so there each takes many more words.
WORDS = tl.constexpr(256 if INTERPRETED else 4)
DEPTH = tl.constexpr(128 if INTERPRETED else 512)


class Bits(NamedTuple):
    """A head's sources as integers."""

    weight: Tensor
    bias: Tensor | None
    late_bias: Tensor | None
    keys: Tensor
    vocabulary: int
    dim: int
    word_stride: int
    stride: int


def bits_of(sources: Sources, keys: Tensor) -> Bits:
    weight = sources.weight
    biases = (sources.bias, sources.late_bias)
    bias, late_bias = (None if part is None else as_integers(part).contiguous() for part in biases)
    vocabulary, dim = weight.shape
    return Bits(as_integers(weight), bias, late_bias, keys, vocabulary, dim, weight.stride(0), weight.stride(1))


@triton.jit
def sums_of(bits: Bits, word: tl.tensor) -> tl.tensor:
    """word: [WORDS] int64, in range."""
    sums = tl.zeros([WORDS], tl.int64)
    for first in range(0, bits.dim, DEPTH):
        at = first + tl.arange(0, DEPTH)
        places = word[:, None] * bits.word_stride + at.to(tl.int64)[None, :] * bits.stride
        values = tl.load(bits.weight + places, mask=(at < bits.dim)[None, :], other=0)
        keys = tl.load(bits.keys + at, mask=at < bits.dim, other=0)
        sums += tl.sum(values.to(tl.int64) * keys.to(tl.int64)[None, :], 1)
    if bits.bias is not None:
        sums += tl.load(bits.bias + word).to(tl.int64) * tl.load(bits.keys + bits.dim).to(tl.int64)
    if bits.late_bias is not None:
        sums += tl.load(bits.late_bias + word).to(tl.int64) * tl.load(bits.keys + bits.dim + 1).to(tl.int64)
    return sums


@launched
@triton.jit
def sums_kernel(bits: Bits, sums: tl.tensor) -> None:
    word = tl.program_id(0).to(tl.int64) * WORDS + tl.arange(0, WORDS)
    tl.store(sums + word, sums_of(bits, tl.minimum(word, bits.vocabulary - 1)), mask=word < bits.vocabulary)


def launch(sources: Sources, keys: Tensor, sums: Tensor) -> None:
    sums_kernel[(ceiling(sums.shape[0], WORDS.value),)](bits_of(sources, keys), sums, **OPTIONS)
