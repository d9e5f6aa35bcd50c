import triton
import triton.language as tl
from torch import Tensor

from .runtime import INF, INTERPRETED, ROWS, split_program

# The interpreter's tl.dot is wrong for bf16.
HALF_DOT = tl.constexpr(not INTERPRETED)
# Few words to a program, so that a short list still occupies many multiprocessors.
WORDS = tl.constexpr(16)


@triton.jit
def exact_logits(
    hidden: tl.tensor, row: tl.tensor, rows: int,
    weight: tl.tensor, bias: tl.tensor, word: tl.tensor, vocabulary: int, dim: int, DEPTH: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """[ROWS, words]: hidden[row] @ weight[word].T + bias[word], and -inf for a word out of range."""
    real = (word >= 0) & (word < vocabulary)
    logits = tl.zeros([ROWS, word.shape[0]], tl.float32)
    for first in range(0, dim, DEPTH):
        at = first + tl.arange(0, DEPTH)
        states = tl.load(
            hidden + row[:, None] * dim + at[None, :], mask=(row < rows)[:, None] & (at < dim)[None, :], other=0.0
        )
        vectors = tl.load(
            weight + word[None, :] * dim + at[:, None], mask=real[None, :] & (at < dim)[:, None], other=0.0
        )
        if HALF_DOT and states.dtype == vectors.dtype:
            logits = tl.dot(states, vectors, logits, input_precision="ieee")
        else:
            logits = tl.dot(states.to(tl.float32), vectors.to(tl.float32), logits, input_precision="ieee")
    if bias is not None:
        logits += tl.load(bias + word, mask=real, other=0.0).to(tl.float32)[None, :]
    return tl.where(real[None, :], logits, -INF)


@triton.jit
def rescore_kernel(
    hidden: tl.tensor, weight: tl.tensor, bias: tl.tensor, ids: tl.tensor, logits: tl.tensor,
    rows: int, candidates: int, vocabulary: int, dim: int,
) -> None:  # fmt: skip
    item, block = split_program(tl.cdiv(candidates, WORDS))
    column, end = block * WORDS + tl.arange(0, WORDS), (item + 1) * rows
    word = tl.load(ids + item * candidates + column, mask=column < candidates, other=-1)
    for first in range(0, rows, ROWS):
        row = item * rows + first + tl.arange(0, ROWS)
        tile = exact_logits(hidden, row, end, weight, bias, word, vocabulary, dim, 64)
        inside = (row < end)[:, None] & (column < candidates)[None, :]
        tl.store(logits + row[:, None] * candidates + column[None, :], tile, mask=inside)


def launch(hidden: Tensor, weight: Tensor, ids: Tensor, bias: Tensor | None, logits: Tensor) -> None:
    items, rows, candidates = logits.shape
    programs = items * triton.cdiv(candidates, WORDS.value)
    rescore_kernel[(programs,)](hidden, weight, bias, ids, logits, rows, candidates, *weight.shape)
