from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from .runtime import INF, INTERPRETED, LARGE_OPTIONS, ROWS, launched, split_program

# The interpreter's tl.dot is wrong for bf16.
HALF_DOT = tl.constexpr(not INTERPRETED)
# Few words to a program, so that a short list still occupies many multiprocessors.
WORDS = tl.constexpr(16)


class Factors(NamedTuple):
    hidden: Tensor
    weight: Tensor
    bias: Tensor | None
    vocabulary: int
    dim: int


@triton.jit
def products(
    hidden: tl.tensor, row: tl.tensor, weight: tl.tensor, bias: tl.tensor, word: tl.tensor, dim: int
) -> tl.tensor:
    """[words, rows]: weight[word] @ hidden[row].T + bias[word]. The rows are in range, and a word is or is -1."""
    IN_HALF: tl.constexpr = HALF_DOT and hidden.dtype == weight.dtype and weight.dtype.element_ty != tl.float32
    # In fp32, tl.dot holds its operands in registers.
    DEPTH: tl.constexpr = 16 if HALF_DOT and not IN_HALF else 64 if word.shape[0] > 64 else 128
    at = tl.arange(0, DEPTH)
    vectors = weight + word.to(tl.int64)[:, None] * dim + at[None, :]
    states = hidden + row[None, :] * dim + at[:, None]
    sums = tl.zeros([word.shape[0], row.shape[0]], tl.float32)
    for first in range(0, dim, DEPTH):
        some = tl.load(vectors + first, mask=(word >= 0)[:, None] & (first + at < dim)[None, :], other=0.0)
        part = tl.load(states + first, mask=(first + at < dim)[:, None], other=0.0)
        if IN_HALF:
            sums = tl.dot(some, part, sums)
        else:
            sums = tl.dot(some.to(tl.float32), part.to(tl.float32), sums, input_precision="ieee")
    if bias is not None:
        sums += tl.load(bias + word, mask=word >= 0, other=0.0).to(tl.float32)[:, None]
    return sums


@launched
@triton.jit
def rescore_kernel(given: Factors, ids: tl.tensor, logits: tl.tensor, rows: int, candidates: int) -> None:
    item, block = split_program(tl.cdiv(candidates, WORDS))
    column = block * WORDS + tl.arange(0, WORDS)
    end = (item + 1) * rows
    word = tl.load(ids + item * candidates + column, mask=column < candidates, other=-1)
    word = tl.where((word >= 0) & (word < given.vocabulary), word, -1)
    for first in range(0, rows, ROWS):
        row = item * rows + first + tl.arange(0, ROWS)
        sums = products(given.hidden, tl.minimum(row, end - 1), given.weight, given.bias, word, given.dim)
        tile = tl.where((word >= 0)[:, None], sums, -INF)
        inside = (row < end)[None, :] & (column < candidates)[:, None]
        tl.store(logits + row[None, :] * candidates + column[:, None], tile, mask=inside)


def launch(hidden: Tensor, weight: Tensor, ids: Tensor, bias: Tensor | None, logits: Tensor) -> None:
    items, rows, candidates = logits.shape
    programs = items * triton.cdiv(candidates, WORDS.value)
    given = Factors(hidden, weight, bias, *weight.shape)
    rescore_kernel[(programs,)](given, ids, logits, rows, candidates, **LARGE_OPTIONS)
