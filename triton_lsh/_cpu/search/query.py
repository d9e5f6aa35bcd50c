"""Project the states, and round each query: to int8 for the 4-bit codes, and to tables for the planes."""

from typing import Any

import numpy as np

from ...ops._bounds import DEVIATIONS
from ...ops._sign_codes import QUERY_LIMIT
from ...ops._sign_layout import FINEST
from ..float_products import FP32, ROWS, WORDS, fp32_row, fp32_rows
from ..plane_sums import TABLE_LIMIT
from ..runtime import inlined, kernel, on_stack, stage
from ..simd import (
    LANES,
    floats,
    fma,
    larger,
    largest,
    load,
    load_all,
    longs,
    magnitude,
    signed_bytes,
    splat,
    store,
    total,
    unsigned_bytes,
)
from ..strip_products import GROUPS_IN_16_BITS, LANE_LIMIT
from .memory import COLUMNS, facts_of, query_of, state_of
from .records import load_floats, memory_at


@stage
def centre(row: int, call: Any) -> None:
    """The products want their rows side by side, so this goes by `dim`, and not by the memory's stride."""
    dim = call.head.dim
    centred = floats(memory_at(call.memory).rows.centred)
    for at in range(0, dim, LANES):
        values = load_floats(call.group.given, row * dim + at, dim - at)
        store(floats(state_of(call, row)), at, dim - at, values)
        store(centred, row * dim + at, dim - at, values - load(floats(call.codes.centre), at, dim - at))


@stage
def project(task: int, call: Any) -> None:
    columns = on_stack(64)
    sums = on_stack(64)
    memory = memory_at(call.memory)
    width = call.codes.width
    dim = call.head.dim
    rows = call.group.rows
    for first in range(task * COLUMNS, min((task + 1) * COLUMNS, width + 1), WORDS):
        for place in range(2 * WORDS):
            longs(columns)[place] = min(first + place, width)
        row = 0
        while row < rows:
            count = ROWS if rows - row >= ROWS else 1
            states = memory.rows.centred + 4 * row * dim
            if count == ROWS:
                fp32_rows(call.codes.projection, FP32, dim, columns, states, sums)
            else:
                fp32_row(call.codes.projection, FP32, dim, columns, states, sums)
            for place in range(count * WORDS):
                own = memory.rows.projected + (row + place // WORDS) * memory.row_strides.projected
                floats(own)[first + place % WORDS] = floats(sums)[place]
            row += count


@inlined
def _byte_of(at: int, width: int) -> int:
    """Where a coordinate lies in a rounded query: the low nibbles' first, then the high nibbles'."""
    return (at >> 3 << 2) + (at & 3) + (at >> 2 & 1) * (width >> 1)


@kernel
def _fullest_lane(integers: Any, width: int) -> int:
    """The most that the coordinates of one sign add up to, in any lane of `strip_products`' 16-bit sums."""
    fullest = 0
    for first in range(0, width, 4 * GROUPS_IN_16_BITS):
        for lane in range(0, 4, 2):
            signed = sizes = 0
            for at in range(first + lane, min(first + 4 * GROUPS_IN_16_BITS, width), 4):
                one, other = np.int64(integers[at]), np.int64(integers[at + 1])
                signed += one + other
                sizes += abs(one) + abs(other)
            fullest = max(fullest, (sizes + abs(signed)) >> 1)
    return fullest


@kernel
def _round_to_bytes(query: Any, width: int, step: float, integers: Any) -> tuple[float, int]:
    """Returns the squared length of what rounding has left out, and the integers' sum."""
    residue = np.float32(0)
    zero = 0
    inverse = np.float32(1 / step)
    for at in range(width):
        rounded = np.rint(query[at] * inverse)
        integers[_byte_of(at, width)] = np.int64(rounded)
        miss = query[at] - rounded * np.float32(step)
        residue += miss * miss
        zero += np.int64(rounded)
    return residue, zero


@kernel
def _round_to_tables(query: Any, width: int, tables: Any) -> tuple[float, float, int]:
    """Returns the step, the squared length of what rounding has left out, and the sum of the integers' sizes."""
    # A group is the four coordinates that one nibble of a plane stands for: `first`, and every eighth after it.
    sizes, largest_group = 0.0, 1e-30
    for group in range(width // 4):
        first = (group >> 3 << 5) + (group & 1) * 4 + (group >> 1 & 3)
        size = 0.0
        for at in range(first, first + 32, 8):
            size += abs(query[at])
        sizes += size
        largest_group = largest_group if largest_group > size else size
    # Rounding adds up to a half for each coordinate, to a table's range and to the sum of all tables.
    step = max(largest_group / (TABLE_LIMIT - 2), sizes / (65535 - width))
    residue = 0.0
    zero = 0
    inverse = 1 / step
    for group in range(width // 4):
        first = (group >> 3 << 5) + (group & 1) * 4 + (group >> 1 & 3)
        table = 16 * group
        tables[table] = 0
        for bit in range(4):
            value = query[first + 8 * bit]
            rounded = np.int64(np.rint(value * inverse))
            residue += (value - rounded * step) * (value - rounded * step)
            zero += abs(rounded)
            # An entry adds up the sizes of the coordinates whose sign agrees with the word's bit.
            for entry in range(table, table + (1 << bit)):
                tables[entry + (1 << bit)] = tables[entry] + max(rounded, 0)
                tables[entry] -= min(rounded, 0)
    return step, residue, zero


@stage
def round_query(row: int, call: Any) -> None:
    memory = memory_at(call.memory)
    facts = facts_of(call, row)
    width = call.codes.width
    bits = call.codes.bits
    query = floats(memory.rows.projected + row * memory.row_strides.projected)
    integers = signed_bytes(query_of(call, row))
    lane_squares, peaks = splat(0.0), splat(1e-30)
    for at in range(0, width, LANES):
        values = load_all(query, at)
        lane_squares = fma(values, values, lane_squares)
        peaks = larger(magnitude(values), peaks)
    squares = np.float64(total(lane_squares))
    step = np.float64(largest(peaks)) / QUERY_LIMIT
    # A state that is not finite has no estimates. The search gives its row up when it sees this NaN.
    facts.constant = query[width] if squares < 1e36 else np.nan
    if not squares < 1e36:
        return

    residue, zero = _round_to_bytes(query, width, step, integers)
    fullest = _fullest_lane(integers, width)
    if fullest > LANE_LIMIT:
        # Rounding moves each of a lane's coordinates by up to a half, both times.
        step *= (fullest + GROUPS_IN_16_BITS) / (LANE_LIMIT - GROUPS_IN_16_BITS)
        residue, zero = _round_to_bytes(query, width, step, integers)
    ratios = floats(call.codes.ratios)
    scale = call.head.scale
    facts.step = step
    facts.zero = 15 * zero
    facts.spread = np.sqrt(squares + residue * ratios[FINEST] * ratios[FINEST]) * scale
    # By Cauchy-Schwarz, neither the word's rounding nor the query's moves an estimate past error * certain.
    certain = np.sqrt(width) * (np.sqrt(squares) + np.sqrt(residue) * ratios[FINEST]) * scale
    facts.bound = certain if call.question.certified else DEVIATIONS * facts.spread
    facts.scan_step = facts.step
    facts.scan_zero = facts.zero
    facts.scan_bound = facts.bound
    if bits < 4:
        tables = unsigned_bytes(memory.rows.tables + row * memory.row_strides.tables)
        facts.scan_step, coarse_residue, sizes = _round_to_tables(query, width, tables)
        facts.scan_zero = sizes * (2 * bits - 1)
        facts.scan_bound = (
            DEVIATIONS * np.sqrt(squares + coarse_residue * ratios[bits >> 1] * ratios[bits >> 1]) * scale
        )
