"""The second launch: estimate a tile of logits on the matrix units, and summarise it."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..rounding import Rescoring, tanh
from ..runtime import INF, launched, split_program
from .groups import DEVIATIONS
from .prepare import COLUMNS, RESIDUE, SQUARES, TOTAL, Queries
from .records import FACTS, SPREAD, TILE, Asked, Rules, Summaries, Work
from .summary import Tile, summarise, words_of

_BLOCKS = tl.constexpr(32)


class Scanned(NamedTuple):
    """The parts of a `SignLayout` that the scan reads, and the rows' `queries`, which it multiplies them by.

    It takes ROWS rows, and DEPTH bytes of each code at a time.
    """

    queries: Queries
    codes: Tensor
    scales: Tensor
    priors: Tensor
    errors: Tensor
    duplicates: Tensor
    ratio: Tensor
    ROWS: Any
    DEPTH: Any
    PTX: Any


@triton.jit
def _nibbles(packed: tl.tensor, PTX: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """The low and the high digits. In PTX, each instruction serves four bytes."""
    if PTX:
        low = tl.inline_asm_elementwise("and.b32 $0, $1, 0x0f0f0f0f;", "=r,r", [packed], tl.int8, True, 4)
        high = tl.inline_asm_elementwise(
            "shr.u32 $0, $1, 4; and.b32 $0, $0, 0x0f0f0f0f;", "=r,r", [packed], tl.int8, True, 4
        )
    else:
        low = packed & 15
        high = (packed >> 4) & 15
    return low, high


@triton.jit
def _total(queries: Queries, row: tl.tensor, rows: int, PART: tl.constexpr) -> tl.tensor:
    blocks = queries.width // COLUMNS
    total = tl.zeros([row.shape[0], _BLOCKS], tl.float32)
    for first in range(0, blocks, _BLOCKS):
        block = first + tl.arange(0, _BLOCKS)[None, :]
        total += tl.load(queries.parts + (PART * rows + row[:, None]) * blocks + block, mask=block < blocks, other=0.0)
    return tl.sum(total, 1)


@launched
@triton.jit
def scan_kernel(
    index: Scanned, head: Rescoring, rules: Rules, asked: Asked, out: Summaries, work: Work, whole_rows: tl.tensor
) -> None:
    ROWS: tl.constexpr = index.ROWS
    DEPTH: tl.constexpr = index.DEPTH
    # Row blocks vary fastest, so programs that read the same codes run together and share them in L2.
    tile, row_block = split_program(tl.cdiv(work.rows, ROWS))
    real = row_block * ROWS + tl.arange(0, ROWS) < work.rows
    # Rows and words past the end stand for one in range, so that the loop needs no masks.
    row = tl.minimum(row_block * ROWS + tl.arange(0, ROWS), work.rows - 1)
    given_word = words_of(tile, out.groups, rules.vocabulary)
    word = tl.maximum(given_word, 0)

    length = tl.multiple_of(index.queries.width // 2, 32)
    code = index.codes + word.to(tl.int64)[:, None] * length + tl.arange(0, DEPTH)[None, :]
    query = index.queries.integers + row[None, :] * index.queries.width + tl.arange(0, DEPTH)[:, None]
    sums = tl.zeros([TILE, ROWS], tl.int32)
    for first in range(0, length, DEPTH):
        low, high = _nibbles(tl.load(code + first), index.PTX)
        sums = tl.dot(low, tl.load(query + first), sums, out_dtype=tl.int32)
        sums = tl.dot(high, tl.load(query + length + first), sums, out_dtype=tl.int32)

    # By Cauchy-Schwarz, neither the word's rounding nor the query's moves an estimate past error * certain.
    squares = _total(index.queries, row, work.rows, SQUARES)
    residue = tl.sqrt(_total(index.queries, row, work.rows, RESIDUE)) * tl.load(index.ratio)
    spread = tl.sqrt(squares + residue * residue) * head.scale
    certain = (tl.sqrt(squares) + residue) * (tl.sqrt(index.queries.width * 1.0) * head.scale)
    if tile == 0:
        tl.store(work.facts + row * FACTS + SPREAD, spread, mask=real)

    # A word's vector is scale * (2 * digits - 15).
    products = (2 * sums).to(tl.float32) - 15 * _total(index.queries, row, work.rows, TOTAL)[None, :]
    steps = tl.load(index.queries.steps + row)
    products *= steps[None, :] * tl.load(index.scales + word)[:, None]
    prior = tl.load(index.priors + word)
    estimates = (products + prior[:, None] + tl.load(index.queries.constants + row)[None, :]) * head.scale
    if head.CAPPED:
        estimates = tanh(estimates / head.cap) * head.cap

    error = tl.load(index.errors + word)[:, None]
    weighty = estimates + error * (spread * DEVIATIONS)[None, :]
    bounds = estimates + error * certain[None, :] if asked.CERTIFIED else weighty
    size = tl.abs(bounds)
    if head.late_bias is not None:
        size += tl.abs(tl.load(head.late_bias + word).to(tl.float32))[:, None] * head.scale
    crowds = tl.load(index.duplicates + word)
    summarise(Tile(estimates, bounds + size * head.slack, weighty, crowds), out, rules, asked, tile, row, real)
    if asked.WHOLE_ROW:
        place = row[None, :] * rules.vocabulary + word[:, None]
        tl.store(whole_rows + place, -INF, mask=real[None, :] & (given_word >= 0)[:, None])
