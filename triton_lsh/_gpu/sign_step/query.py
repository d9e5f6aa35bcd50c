"""Project the states, and round each query to int8."""

import triton
import triton.language as tl

from ...ops import _sign_codes
from ..rescore import exact_logits
from ..runtime import ROWS, split_program

COLUMNS = tl.constexpr(16)
DEPTH = tl.constexpr(64)
LIMIT = tl.constexpr(float(_sign_codes.QUERY_LIMIT))
# The columns of `facts`, fp32 [rows, FACTS]. The scan writes SPREAD and CERTAIN, and the sweep writes TOTAL.
STEP, CONSTANT, SPREAD, CERTAIN, TOTAL, FACTS = map(tl.constexpr, range(6))
# The first axis of `parts`, fp32 [PARTS, rows, blocks]: sums over a block of coordinates. OFFSET centres the digits.
SQUARES, RESIDUE, OFFSET, PARTS = map(tl.constexpr, range(4))


@triton.jit
def project_kernel(
    hidden: tl.tensor, centre: tl.tensor, projection: tl.tensor, queries: tl.tensor, parts: tl.tensor, facts: tl.tensor,
    rows: int, width: int, dim: int,
) -> None:  # fmt: skip
    """No program sees a whole query, so each takes the step from the same first coordinates. After a random rotation
    those tell the size of all. What is clipped goes into the residue, which widens the bound, so a bad guess is safe.
    """
    blocks = width // COLUMNS
    row_block, block = split_program(blocks + 1)
    row, lane = row_block * ROWS + tl.arange(0, ROWS), tl.arange(0, COLUMNS)
    real, column = row < rows, block * COLUMNS + lane
    sample = exact_logits(hidden, row, rows, centre, projection, None, lane.to(tl.int64), width, dim, DEPTH)
    query = exact_logits(hidden, row, rows, centre, projection, None, column, width + 1, dim, DEPTH)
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
