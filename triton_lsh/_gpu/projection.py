"""A few states times a few rows of an index's projection, in fp32."""

import triton
import triton.language as tl

# A program has this many of the projection's values in flight at a time.
_LOADED = tl.constexpr(16384)


@triton.jit
def projected(
    hidden: tl.tensor, row: tl.tensor, centre: tl.tensor, projection: tl.tensor, column: tl.tensor, dim: int
) -> tl.tensor:
    """[rows, columns] of (hidden - centre) @ projection.T. Both are in range.

    A plain multiply-and-sum. In fp32, tl.dot would put every column on the same banks of shared memory.
    """
    PARTS: tl.constexpr = _LOADED // column.shape[0] // 128
    sums = tl.zeros([row.shape[0], column.shape[0], 128], tl.float32)
    for first in range(0, dim, PARTS * 128):
        for part in tl.static_range(PARTS):
            at = (tl.arange(0, 128) + first + part * 128)[None, None, :]
            states = tl.load(hidden + row[:, None, None] * dim + at, mask=at < dim, other=0.0)
            vectors = tl.load(projection + column[None, :, None] * dim + at, mask=at < dim, other=0.0)
            sums += (states.to(tl.float32) - tl.load(centre + at, mask=at < dim, other=0.0)) * vectors
    return tl.sum(sums, 2)
