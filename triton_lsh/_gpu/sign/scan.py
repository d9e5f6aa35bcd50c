"""Estimate every logit on the matrix units, and keep each tile's best."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ...ops import _sign_layout, _sign_step
from ...ops._sign_layout import SignLayout
from ..runtime import INF, ROWS, split_program
from ..spans import dealt
from .query import CERTAIN, COLUMNS, CONSTANT, FACTS, OFFSET, RESIDUE, SPREAD, SQUARES, STEP, Queries

TILE = tl.constexpr(128)
PRIORS = tl.constexpr(_sign_layout.PRIORS)
SCALES, ERRORS = tl.constexpr(_sign_layout.SCALES + 2), tl.constexpr(_sign_layout.ERRORS + 2)
DEVIATIONS = tl.constexpr(_sign_step.DEVIATIONS)
# The first axis of `summaries`, fp32 [SUMMARIES, rows, tiles]. BEST is the free words' best lower bound, or where the
# step is certified their best estimate, whose word is in BEST_WORD's bits. The others are the largest shares.
BEST, BEST_WORD, FREE_SHARE, ANY_SHARE, SUMMARIES = map(tl.constexpr, range(5))


class Summarising(NamedTuple):
    """What a step wants of the scan besides the estimates. summaries: fp32 [SUMMARIES, rows, tiles]."""

    summaries: Tensor | None
    marks: Tensor | None
    temperature: float
    CUT: Any
    CERTIFIED: Any


ONLY_ESTIMATES = Summarising(None, None, 1.0, tl.constexpr(False), tl.constexpr(False))


@triton.jit
def tanh(x: tl.tensor) -> tl.tensor:
    return 1.0 - 2.0 / (tl.exp(2.0 * x) + 1.0)


@triton.jit
def _nibbles(packed: tl.tensor, PTX: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """As int8: the low digit, and 16 * (the high digit - 8). In PTX, one instruction does either for four bytes."""
    if PTX:
        low = tl.inline_asm_elementwise("and.b32 $0, $1, 0x0f0f0f0f;", "=r,r", [packed], tl.int8, True, 4)
        high = tl.inline_asm_elementwise(
            "lop3.b32 $0, $1, 0xf0f0f0f0, 0x80808080, 0x6a;", "=r,r", [packed], tl.int8, True, 4
        )
    else:
        low, high = packed & 15, (packed & -16) ^ -128
    return low, high


@triton.jit
def _summarise(
    extra: Summarising, estimates: tl.tensor, deviation: tl.tensor, row: tl.tensor, rows: int, word: tl.tensor,
    tile: tl.tensor, columns: int,
) -> None:  # fmt: skip
    """estimates, deviation: [TILE, ROWS]."""
    free, tiles = estimates, tl.cdiv(columns, TILE)
    if extra.marks is not None:
        marks = tl.load(extra.marks + tl.minimum(row, rows - 1)[None, :] * columns + word[:, None])
        free = tl.where(marks == 0, estimates, -INF)
    summary, stride = extra.summaries + row * tiles + tile, rows * tiles
    if extra.CERTIFIED:
        best = tl.max(free, 0)
        best_word = tl.max(tl.where(free == best[None, :], word[:, None], 0), 0)
        tl.store(summary + BEST_WORD * stride, best_word.to(tl.float32, bitcast=True), mask=row < rows)
    else:
        best = tl.max(free - DEVIATIONS * deviation, 0)
    tl.store(summary + BEST * stride, best, mask=row < rows)
    if extra.CUT:
        noise = deviation * tl.minimum(deviation * (0.5 / extra.temperature), DEVIATIONS)
        tl.store(summary + FREE_SHARE * stride, tl.max(free - noise, 0), mask=row < rows)
        tl.store(summary + ANY_SHARE * stride, tl.max(estimates - noise, 0), mask=row < rows)


@triton.jit
def scan_kernel(
    projected: Queries, layout: SignLayout, logits: tl.tensor, extra: Summarising,
    vocabulary: int, columns: int, scale: float, cap: float,
    DEPTH: tl.constexpr, PTX: tl.constexpr, CAPPED: tl.constexpr,
) -> None:  # fmt: skip
    queries, parts, facts, rows, width = projected
    codes, terms = layout.codes, layout.terms
    # Row blocks vary fastest, so programs that read the same codes run together and share them in L2.
    tile, row_block = split_program(tl.cdiv(rows, ROWS))
    tiles, length = tl.cdiv(columns, TILE), tl.multiple_of(width // 2, 32)
    row, word = row_block * ROWS + tl.arange(0, ROWS), dealt(tile, tiles, TILE, 8)
    # Rows and words past the end repeat the last, so that the loop needs no masks.
    safe_row, safe_word = tl.minimum(row, rows - 1), tl.minimum(word, vocabulary - 1)
    code = codes + safe_word.to(tl.int64)[:, None] * length + tl.arange(0, DEPTH)[None, :]
    query = queries + safe_row[None, :] * width + tl.arange(0, DEPTH)[:, None]
    low_sums, high_sums = tl.zeros([TILE, ROWS], tl.int32), tl.zeros([TILE, ROWS], tl.int32)
    for first in range(0, length, DEPTH):
        low, high = _nibbles(tl.load(code + first), PTX)
        low_sums = tl.dot(low, tl.load(query + first), low_sums, out_dtype=tl.int32)
        high_sums = tl.dot(high, tl.load(query + length + first), high_sums, out_dtype=tl.int32)
    products = (2 * low_sums + (high_sums >> 3)).to(tl.float32)

    blocks = width // COLUMNS
    squares, residue, offset = tl.zeros([ROWS], tl.float32), tl.zeros([ROWS], tl.float32), tl.zeros([ROWS], tl.float32)
    for first in range(0, blocks, 32):
        block = first + tl.arange(0, 32)
        own, inside = parts + safe_row[:, None] * blocks + block[None, :], (block < blocks)[None, :]
        squares += tl.sum(tl.load(own + SQUARES * rows * blocks, mask=inside, other=0.0), 1)
        residue += tl.sum(tl.load(own + RESIDUE * rows * blocks, mask=inside, other=0.0), 1)
        offset += tl.sum(tl.load(own + OFFSET * rows * blocks, mask=inside, other=0.0), 1)
    residue = tl.sqrt(residue) * tl.load(layout.ratios + 2)
    spread = tl.sqrt(squares + residue * residue) * scale
    if tile == 0:
        tl.store(facts + row * FACTS + SPREAD, spread, mask=row < rows)
        certain = (tl.sqrt(squares) + residue) * (tl.sqrt(width * 1.0) * scale)
        tl.store(facts + row * FACTS + CERTAIN, certain, mask=row < rows)

    # No estimate of NaN is below any threshold, so a state that is not finite has every word rescored.
    constant = tl.where(squares < 1e36, tl.load(facts + safe_row * FACTS + CONSTANT), INF - INF)
    products = (products + offset[None, :]) * tl.load(facts + safe_row * FACTS + STEP)[None, :]
    word_scale, prior = tl.load(terms + SCALES * columns + safe_word), tl.load(terms + PRIORS * columns + safe_word)
    estimates = (products * word_scale[:, None] + prior[:, None] + constant[None, :]) * scale
    if CAPPED:
        estimates = tanh(estimates / cap) * cap
    estimates = tl.where((word < vocabulary)[:, None], estimates, -INF)
    tl.store(
        logits + row[None, :] * columns + word[:, None],
        estimates,
        mask=(row < rows)[None, :] & (word < columns)[:, None],
    )

    if extra.summaries is not None:
        deviation = tl.load(terms + ERRORS * columns + safe_word)[:, None] * spread[None, :]
        _summarise(extra, estimates, deviation, row, rows, safe_word, tile, columns)
