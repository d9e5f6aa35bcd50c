"""Project the states, and round each query to int8."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ...ops import _sign_codes
from ...ops._sign_layout import SignLayout
from ..runtime import split_program

COLUMNS = tl.constexpr(16)
# A program multiplies this many pairs at a time.
_PRODUCTS = tl.constexpr(4096)
LIMIT = tl.constexpr(float(_sign_codes.QUERY_LIMIT))
# The columns of `facts`, fp32 [rows, FACTS]. The scan writes SPREAD and CERTAIN, and the sweep writes TOTAL.
STEP, CONSTANT, SPREAD, CERTAIN, TOTAL, FACTS = map(tl.constexpr, range(6))
# The first axis of `parts`, fp32 [PARTS, rows, blocks]: sums over a block of coordinates. OFFSET centres the digits.
SQUARES, RESIDUE, OFFSET, PARTS = map(tl.constexpr, range(4))


class Queries(NamedTuple):
    """The projected states. integers: int8 [rows, width], in the order of the codes' nibbles."""

    integers: Tensor
    parts: Tensor
    facts: Tensor
    rows: int
    width: int


@triton.jit
def projected(
    hidden: tl.tensor, row: tl.tensor, rows: int, centre: tl.tensor, projection: tl.tensor, column: tl.tensor,
    columns: int, dim: int,
) -> tl.tensor:  # fmt: skip
    """[rows, columns] of (hidden - centre) @ projection.T.

    A plain multiply-and-sum. In fp32, tl.dot would put every column on the same banks of shared memory.
    """
    DEPTH: tl.constexpr = _PRODUCTS // row.shape[0] // column.shape[0]
    sums = tl.zeros([row.shape[0], column.shape[0], DEPTH], tl.float32)
    for first in range(0, dim, DEPTH):
        at = first + tl.arange(0, DEPTH)[None, None, :]
        states = tl.load(
            hidden + row[:, None, None] * dim + at, mask=(row < rows)[:, None, None] & (at < dim), other=0.0
        )
        inside = (column < columns)[None, :, None] & (at < dim)
        vectors = tl.load(projection + column[None, :, None] * dim + at, mask=inside, other=0.0)
        sums += (states.to(tl.float32) - tl.load(centre + at, mask=at < dim, other=0.0)) * vectors
    return tl.sum(sums, 2)


@triton.jit
def project_kernel(hidden: tl.tensor, layout: SignLayout, out: Queries, dim: int, TOGETHER: tl.constexpr) -> None:
    """No program sees a whole query, so each takes the step from the same first coordinates. After a random rotation
    those tell the size of all. What is clipped goes into the residue, which widens the bound, so a bad guess is safe.
    """
    queries, parts, facts, rows, width = out
    centre, projection, blocks = layout.centre, layout.projection, width // COLUMNS
    row_block, block = split_program(blocks + 1)
    row, lane = row_block * TOGETHER + tl.arange(0, TOGETHER), tl.arange(0, COLUMNS)
    real, column = row < rows, block * COLUMNS + lane
    sample = projected(hidden, row, rows, centre, projection, lane.to(tl.int64), width, dim)
    query = projected(hidden, row, rows, centre, projection, column, width + 1, dim)
    step = tl.maximum(tl.sqrt(tl.sum(sample * sample, 1) / COLUMNS) * (5.5 / LIMIT), 1e-30)
    if block == blocks:
        tl.store(facts + row * FACTS + STEP, step, mask=real)
        tl.store(facts + row * FACTS + CONSTANT, tl.sum(tl.where(lane[None, :] == 0, query, 0.0), 1), mask=real)
    else:
        integers = tl.floor(query / step[:, None] + 0.5)
        integers = tl.where(integers == integers, tl.minimum(tl.maximum(integers, -LIMIT), LIMIT), 0.0)
        residue = query - integers * step[:, None]
        # The low nibbles' coordinates come first, then the high nibbles'.
        high = column % 8 // 4
        place = column // 8 * 4 + column % 4 + high * (width // 2)
        tl.store(queries + row[:, None] * width + place[None, :], integers.to(tl.int8), mask=real[:, None])
        own = parts + row * blocks + block
        tl.store(own + SQUARES * rows * blocks, tl.sum(query * query, 1), mask=real)
        tl.store(own + RESIDUE * rows * blocks, tl.sum(residue * residue, 1), mask=real)
        tl.store(
            own + OFFSET * rows * blocks, tl.sum(integers * tl.where(high == 1, 1.0, -15.0)[None, :], 1), mask=real
        )
