"""Stage 1 of `sign` in three launches: project the states, round them to int8, and scan the codes."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..contract import _sign_codes, _sizes
from ..contract._sign_layout import SignLayout
from ..contract._stages import Estimates
from .runtime import INF, LARGE_OPTIONS, NVIDIA, OPTIONS, ceiling, launched, rows_together, split_program

_QUERY_LIMIT = tl.constexpr(_sign_codes.QUERY_LIMIT)
_BLOCK_WORDS = tl.constexpr(_sign_codes.BLOCK_WORDS)
_LANE_LIMIT = tl.constexpr(_sizes.LANE_LIMIT)
_LONGEST_QUERY = tl.constexpr(_sizes.LONGEST_QUERY)
_RUN = tl.constexpr(_sizes.GROUPS_IN_16_BITS)
# A program projects this many rows on this many columns.
_PROJECTED_ROWS = tl.constexpr(4)
_PROJECTED_COLUMNS = tl.constexpr(8)
# A program scans this many words.
WORDS = tl.constexpr(128)
# The last axis of `Queries.terms`. An estimate is (integers . digits * STEP - OFFSET) * scale + prior + CONSTANT.
_STEP, _OFFSET, _CONSTANT, _TERMS = map(tl.constexpr, range(4))


class Queries(NamedTuple):
    """projected: [rows, width + 1] fp32. integers: [rows, width] int8, the low nibbles' coordinates first."""

    projected: Tensor
    integers: Tensor
    terms: Tensor
    width: int


@launched
@triton.jit(do_not_specialize=["rows"])
def project_kernel(hidden: tl.tensor, layout: SignLayout, out: Queries, dim: int, rows: int) -> None:
    """A plain multiply and sum. In fp32, tl.dot would put every column on the same banks of shared memory."""
    row_block, column_block = split_program(tl.cdiv(out.width + 1, _PROJECTED_COLUMNS))
    row = row_block * _PROJECTED_ROWS + tl.arange(0, _PROJECTED_ROWS)[:, None]
    column = column_block * _PROJECTED_COLUMNS + tl.arange(0, _PROJECTED_COLUMNS)[None, :]
    sums = tl.zeros([_PROJECTED_ROWS, _PROJECTED_COLUMNS, 128], tl.float32)
    for first in tl.range(0, dim, 128, loop_unroll_factor=3):
        at = first + tl.arange(0, 128)[None, None, :]
        states = tl.load(hidden + row[:, :, None] * dim + at, (row < rows)[:, :, None] & (at < dim), 0.0)
        centre = tl.load(layout.centre + at, at < dim, 0.0)
        vectors = tl.load(layout.projection + tl.minimum(column, out.width)[:, :, None] * dim + at, at < dim, 0.0)
        states, vectors = tl.broadcast(states.to(tl.float32) - centre, vectors)
        sums = tl.fma(states, vectors, sums)
    tl.store(out.projected + row * (out.width + 1) + column, tl.sum(sums, 2), (row < rows) & (column <= out.width))


@launched
@triton.jit
def round_kernel(queries: Queries, ratio: tl.tensor, out: Estimates, scale: float, PADDED_WIDTH: tl.constexpr) -> None:
    """One program for each row. Its step is the twin's, which also suits AVX2, so every device estimates alike."""
    row = tl.program_id(0).to(tl.int64)
    width = queries.width
    place = tl.arange(0, PADDED_WIDTH)
    nibble = (place >= width // 2).to(tl.int32)
    byte = place - nibble * (width // 2)
    projected = queries.projected + row * (width + 1)
    query = tl.load(projected + byte // 4 * 8 + nibble * 4 + byte % 4, mask=place < width, other=0.0)
    constant = tl.load(projected + width)

    lanes = tl.reshape(query, [PADDED_WIDTH // (4 * _RUN), _RUN, 2, 2])
    fullest = tl.sum(tl.sum(tl.abs(lanes), 3), 1) + tl.abs(tl.sum(tl.sum(lanes, 3), 1))
    step = tl.maximum(tl.maximum(tl.max(tl.abs(query)) / _QUERY_LIMIT, tl.max(fullest) / (2 * _LANE_LIMIT)), 1e-30)
    integers = tl.floor(query / step + 0.5)
    tl.store(queries.integers + row * width + place, integers.to(tl.int8), mask=place < width)
    # A coded vector is scale * (2 * digits - 15).
    tl.store(queries.terms + row * _TERMS + _STEP, 2 * step)
    tl.store(queries.terms + row * _TERMS + _OFFSET, 15 * step * tl.sum(integers))
    tl.store(queries.terms + row * _TERMS + _CONSTANT, constant)

    squares = tl.sum(query * query)
    misses = query - integers * step
    residue = tl.sqrt(tl.sum(misses * misses)) * tl.load(ratio)
    spread = tl.sqrt(squares + residue * residue) * scale
    tl.store(out.spread + row, tl.where(squares + tl.abs(constant) < _LONGEST_QUERY, spread, float("nan")))
    tl.store(out.reach + row, (tl.sqrt(squares) + residue) * tl.sqrt(width * 1.0) * scale)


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


@launched
@triton.jit(do_not_specialize=["rows"])
def scan_kernel(
    queries: Queries, layout: SignLayout, out: Estimates, scale: float, cap: float | None, columns: int, rows: int,
    ROWS: tl.constexpr, DEPTH: tl.constexpr, PTX: tl.constexpr,
) -> None:  # fmt: skip
    """Multiply WORDS codes by ROWS queries on the matrix units, DEPTH bytes at a time."""
    # Row blocks vary fastest, so programs that read the same codes run together and share them in L2.
    tile, row_block = split_program(tl.cdiv(rows, ROWS))
    given_row = row_block * ROWS + tl.arange(0, ROWS)
    given_word = tile * WORDS + tl.arange(0, WORDS)
    # Rows and words past the end stand for one in range, so that the loop needs no masks.
    row = tl.minimum(given_row, rows - 1)
    word = tl.minimum(given_word, columns - 1)
    length = tl.multiple_of(queries.width // 2, 32)
    codes = layout.codes + word[:, None] * length + tl.arange(0, DEPTH)[None, :]
    integers = queries.integers + row[None, :] * queries.width + tl.arange(0, DEPTH)[:, None]
    sums = tl.zeros([WORDS, ROWS], tl.int32)
    for first in range(0, length, DEPTH):
        low, high = _nibbles(tl.load(codes + first), PTX)
        sums = tl.dot(low, tl.load(integers + first), sums, out_dtype=tl.int32)
        sums = tl.dot(high, tl.load(integers + length + first), sums, out_dtype=tl.int32)

    terms = queries.terms + row[None, :] * _TERMS
    products = sums.to(tl.float32) * tl.load(terms + _STEP) - tl.load(terms + _OFFSET)
    priors = tl.load(layout.priors + word)[:, None]
    logits = (products * tl.load(layout.scales + word)[:, None] + priors + tl.load(terms + _CONSTANT)) * scale
    if cap is not None:
        logits = tl.where(priors == -INF, -INF, (1 - 2 / (tl.exp(2 * logits / cap) + 1)) * cap)
    is_row = (given_row < rows)[None, :]
    tl.store(
        out.logits + given_row[None, :] * columns + given_word[:, None],
        logits,
        is_row & (given_word < columns)[:, None],
    )
    blocks = columns // _BLOCK_WORDS
    block = tile * (WORDS // _BLOCK_WORDS) + tl.arange(0, WORDS // _BLOCK_WORDS)[:, None]
    peaks = tl.max(tl.reshape(logits, [WORDS // _BLOCK_WORDS, _BLOCK_WORDS, ROWS]), 1)
    tl.store(out.peaks + given_row[None, :] * blocks + block, peaks, is_row & (block < blocks))


def launch(hidden: Tensor, layout: SignLayout, scale: float, cap: float, *results: Tensor) -> None:
    out = Estimates(*results)
    rows, dim = hidden.shape
    columns = layout.errors.shape[0]
    width = layout.projection.shape[0] - 1
    floats = out.spread.new_empty
    queries = Queries(
        floats((rows, width + 1)), floats((rows, width), dtype=torch.int8), floats((rows, _TERMS.value)), width
    )
    programs = ceiling(rows, _PROJECTED_ROWS.value) * ceiling(width + 1, _PROJECTED_COLUMNS.value)
    project_kernel[(programs,)](hidden, layout, queries, dim, rows, **OPTIONS)
    padded_width = max(128, 1 << (width - 1).bit_length())
    round_kernel[(rows,)](
        queries, layout.ratio, out, scale, padded_width, num_warps=4 if padded_width <= 2048 else 16, **LARGE_OPTIONS
    )
    together = rows_together(rows)
    scan_kernel[(ceiling(rows, together) * ceiling(columns, WORDS.value),)](
        queries, layout._replace(codes=layout.codes.view(torch.int8)), out, scale, cap or None, columns, rows,
        together, 32 if width % 128 else 64, PTX=NVIDIA, num_stages=3, **LARGE_OPTIONS,
    )  # fmt: skip
