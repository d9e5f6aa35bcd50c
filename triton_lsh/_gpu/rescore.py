"""Stage 4: a gathered tl.dot. A program whose ids are all padding multiplies nothing."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from .runtime import INF, INTERPRETED, LARGE_OPTIONS, ceiling, launched, rows_together, split_program

# The interpreter's tl.dot is wrong for bf16, and so is its rounding to bf16.
_HAS_BF16 = tl.constexpr(not INTERPRETED)
_PADDED = tl.constexpr(512)


class Factors(NamedTuple):
    hidden: Tensor
    weight: Tensor
    bias: Tensor | None
    vocabulary: int
    dim: int


@triton.jit
def _products(given: Factors, row: tl.tensor, word: tl.tensor, DEPTH: tl.constexpr) -> tl.tensor:
    """[words, rows]: weight[word] @ hidden[row].T + bias[word]. The rows are in range, and a word is or is -1."""
    hidden = given.hidden
    weight = given.weight
    dim = given.dim
    IN_HALF: tl.constexpr = _HAS_BF16 and hidden.dtype == weight.dtype and weight.dtype != tl.pointer_type(tl.float32)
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
    if given.bias is not None:
        sums += tl.load(given.bias + word, mask=word >= 0, other=0.0).to(tl.float32)[:, None]
    return sums


@triton.jit
def _nearest_bf16(values: tl.tensor) -> tl.tensor:
    bits = values.to(tl.int32, bitcast=True)
    nearest = ((bits + 0x7FFF + ((bits >> 16) & 1)) >> 16 << 16).to(tl.float32, bitcast=True)
    return tl.where(values == values, nearest, values)


@triton.jit
def _words_at(ids: tl.tensor, column: tl.tensor, candidates: int, vocabulary: int) -> tl.tensor:
    word = tl.load(ids + column, mask=column < candidates, other=-1)
    return tl.where((word >= 0) & (word < vocabulary), word, -1).to(tl.int32)


@launched
@triton.jit(do_not_specialize=["rows", "candidates"])
def rescore_kernel(
    given: Factors, ids: tl.tensor, logits: tl.tensor, rows: int, candidates: int,
    WORDS: tl.constexpr, ROWS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """Multiply WORDS words by ROWS rows, DEPTH coordinates at a time."""
    # Row blocks vary fastest, so programs that read the same words run together and share them in L2.
    task, row_block = split_program(tl.cdiv(rows, ROWS))
    item = (task.to(tl.int32) // tl.cdiv(candidates, WORDS)).to(tl.int64)
    first = task.to(tl.int32) % tl.cdiv(candidates, WORDS) * WORDS
    ids += item * candidates
    low = item * rows + row_block * ROWS
    end = (item + 1) * rows
    # Most of a shared list is padding, so a few programs write all of that, in long runs. The others skip it.
    if first % _PADDED == 0:
        run = first + tl.arange(0, _PADDED)
        is_padding = (run < candidates) & (_words_at(ids, run, candidates, given.vocabulary) < 0)
        for own in range(low, tl.minimum(low + ROWS, end)):
            tl.store(logits + own * candidates + run, -INF, mask=is_padding)

    column = first + tl.arange(0, WORDS)
    word = _words_at(ids, column, candidates, given.vocabulary)
    if tl.max(word) >= 0:
        row = low + tl.arange(0, ROWS)
        sums = _products(given, tl.minimum(row, end - 1), word, DEPTH)
        if not _HAS_BF16 and logits.dtype.element_ty == tl.bfloat16:
            sums = _nearest_bf16(sums)
        tl.store(
            logits + row[None, :] * candidates + column[:, None], sums, (row < end)[None, :] & (word >= 0)[:, None]
        )


def launch(
    hidden: Tensor, weight: Tensor, ids: Tensor, bias: Tensor | None, dtype: torch.dtype, logits: Tensor
) -> None:
    items, rows, candidates = logits.shape
    if INTERPRETED:
        # The interpreter's time goes by the number of programs.
        words = 256
        together = 16
        depth = 128
    elif hidden.dtype == weight.dtype != torch.float32:
        # Rows that are not aligned are loaded value by value, with a register for each address.
        words = 64
        together = rows_together(rows)
        depth = 16 if weight.shape[1] % 16 else 64
    else:
        # In fp32, tl.dot holds its operands in registers.
        words = 16
        together = 16
        depth = 16
    programs = items * ceiling(candidates, words) * ceiling(rows, together)
    given = Factors(hidden, weight, bias, *weight.shape)
    rescore_kernel[(programs,)](
        given, ids, logits, rows, candidates, words, together, depth, num_stages=4, **LARGE_OPTIONS
    )
