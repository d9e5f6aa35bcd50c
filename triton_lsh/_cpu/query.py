"""Turn states into the int8 queries that the scan multiplies by the codes."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..contract._sign_codes import QUERY_LIMIT
from ..contract._sign_layout import SignLayout
from ..contract._sizes import GROUPS_IN_16_BITS, LANE_LIMIT, LONGEST_QUERY
from . import rescore
from .records import record_tasks, row_of
from .runtime import kernel
from .simd import floats, signed_bytes
from .strip_products import TILE_ROWS


class Queries(NamedTuple):
    """integers: [rows, width] int8, padded to whole tiles of rows. The low nibbles' coordinates come first.

    terms: [rows, 3] fp32. A word's estimate is (its digits @ integers * terms[0] + terms[1]) * its scale + terms[2],
    plus its prior.
    """

    integers: Tensor
    terms: Tensor


class _Call(NamedTuple):
    projected: Tensor
    ratio: Tensor
    scale: float
    queries: Queries
    spread: Tensor
    reach: Tensor


@kernel
def _rounding_step(query: Any, width: int) -> float:
    """As `ops._estimate._rounding_step`."""
    step = 1e-30
    for first in range(0, width, 4 * GROUPS_IN_16_BITS):
        # The nibbles' halves are laid end to end, and a lane takes the same two of every four coordinates in a run.
        for lane in range(0, 4, 2):
            signed = sizes = 0.0
            for byte in range(first + lane, min(first + 4 * GROUPS_IN_16_BITS, width), 4):
                half = byte >= width >> 1
                at = 2 * (byte - lane - half * (width >> 1)) + 4 * half + lane
                signed += query[at] + query[at + 1]
                sizes += abs(query[at]) + abs(query[at + 1])
                step = max(step, max(abs(query[at]), abs(query[at + 1])) * (1 / QUERY_LIMIT))
            step = max(step, (sizes + abs(signed)) / (2 * LANE_LIMIT))
    return step


@record_tasks(_Call)
def _round(row: int, thread: int, call: Any) -> None:
    width = call.projected.length - 1
    query = floats(row_of(call.projected, row))
    integers = signed_bytes(row_of(call.queries.integers, row))
    step = np.float32(_rounding_step(query, width))
    squares = residue = total = 0.0
    for at in range(width):
        rounded = np.rint(query[at] / step)
        rounded = rounded if abs(rounded) <= QUERY_LIMIT else np.float32(0)
        integers[(at >> 3 << 2) + (at & 3) + (at >> 2 & 1) * (width >> 1)] = np.int64(rounded)
        miss = np.float64(query[at] - rounded * step)
        squares += np.float64(query[at]) * query[at]
        residue += miss * miss
        total += rounded

    terms = floats(row_of(call.queries.terms, row))
    terms[0] = 2 * step
    terms[1] = -15 * total * step
    terms[2] = query[width]
    residue = np.sqrt(residue) * floats(call.ratio.data)[0]
    is_finite = squares + abs(query[width]) < LONGEST_QUERY
    floats(call.spread.data)[row] = np.sqrt(squares + residue * residue) * call.scale if is_finite else np.nan
    floats(call.reach.data)[row] = (np.sqrt(squares) + residue) * np.sqrt(width) * call.scale


def queries_of(hidden: Tensor, layout: SignLayout, scale: float, spread: Tensor, reach: Tensor) -> Queries:
    """Project and round the states, and write the rows' spread and reach."""
    rows = hidden.shape[0]
    width = layout.projection.shape[0] - 1
    projected = spread.new_empty((1, rows, width + 1))
    rescore.launch(hidden.detach() - layout.centre, layout.projection, None, None, projected.dtype, projected)
    integers = spread.new_empty((rows + -rows % TILE_ROWS, width), dtype=torch.int8)
    queries = Queries(integers, spread.new_empty((rows, 3)))
    _round(rows, _Call(projected, layout.ratio, scale, queries, spread, reach))
    return queries
