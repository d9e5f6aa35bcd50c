"""Project the states, and round each query: to int8 for the 4-bit codes, and to tables for the planes."""

from typing import Any

import numpy as np

from ...ops._sign_codes import QUERY_LIMIT
from ..float_products import FP32, ROWS, WORDS, fp32_row, fp32_rows
from ..plane_sums import TABLE_LIMIT
from ..runtime import on_stack, tasks
from ..simd import floats, longs, signed_bytes, unsigned_bytes
from .frame import CERTAIN, COLUMNS, CONSTANT, FACTS, SPREAD, STEP, ZERO


@tasks
def centre(row: int, frame: Any) -> None:
    for at in range(frame.dim):
        place = row * frame.dim + at
        floats(frame.centred)[place] = floats(frame.hidden)[place] - floats(frame.centre)[at]


@tasks
def project(task: int, frame: Any) -> None:
    columns, sums, width = on_stack(64), on_stack(64), frame.width
    for first in range(task * COLUMNS, min((task + 1) * COLUMNS, width + 1), WORDS):
        for place in range(2 * WORDS):
            longs(columns)[place] = min(first + place, width)
        row = 0
        while row < frame.rows:
            count, states = ROWS if frame.rows - row >= ROWS else 1, frame.centred + 4 * row * frame.dim
            if count == ROWS:
                fp32_rows(frame.projection, FP32, frame.dim, columns, states, sums)
            else:
                fp32_row(frame.projection, FP32, frame.dim, columns, states, sums)
            for place in range(count * WORDS):
                at = (row + place // WORDS) * (width + COLUMNS) + first + place % WORDS
                floats(frame.projected)[at] = floats(sums)[place]
            row += count


@tasks
def round_query(row: int, frame: Any) -> None:
    width, facts = frame.width, floats(frame.facts + 4 * row * FACTS)
    query = floats(frame.projected + 4 * row * (width + COLUMNS))
    integers, tables = signed_bytes(frame.queries + row * width), unsigned_bytes(frame.tables + 4 * row * width)

    # A group is the four coordinates that one nibble of a plane stands for: `first`, and every eighth after it.
    squares, sizes, largest, largest_group = 0.0, 0.0, 1e-30, 1e-30
    for group in range(width // 4):
        first, size = (group >> 3 << 5) + (group & 1) * 4 + (group >> 1 & 3), 0.0
        for at in range(first, first + 32, 8):
            squares += np.float64(query[at]) * query[at]
            size += abs(query[at])
            largest = largest if largest > abs(query[at]) else abs(query[at])
        sizes += size
        largest_group = largest_group if largest_group > size else size
    # Rounding adds up to a half for each coordinate, to a table's range and to the sum of all tables.
    coarse_step, fine_step = largest_group / (TABLE_LIMIT - 2), largest / QUERY_LIMIT
    if coarse_step * (65535 - width) < sizes:
        coarse_step = sizes / (65535 - width)

    finite = squares < 1e36
    coarse_residue, fine_residue, coarse_zero, fine_zero = 0.0, 0.0, np.int64(0), np.int64(0)
    per_coarse, per_fine = 1 / coarse_step, 1 / fine_step
    for group in range(width // 4):
        first, table = (group >> 3 << 5) + (group & 1) * 4 + (group >> 1 & 3), 16 * group
        tables[table] = 0
        for bit in range(4):
            at = first + 8 * bit
            value = query[at] if finite else np.float32(0)
            fine, coarse = np.int64(np.rint(value * per_fine)), np.int64(np.rint(value * per_coarse))
            integers[(at >> 3 << 2) + (at & 3) + (at >> 2 & 1) * (width >> 1)] = fine
            fine_miss, coarse_miss = value - fine * fine_step, value - coarse * coarse_step
            fine_residue, fine_zero = fine_residue + fine_miss * fine_miss, fine_zero + fine
            coarse_residue, coarse_zero = coarse_residue + coarse_miss * coarse_miss, coarse_zero + abs(coarse)
            # An entry adds up the sizes of the coordinates whose sign agrees with the word's bit.
            for entry in range(table, table + (1 << bit)):
                tables[entry + (1 << bit)] = tables[entry] + (coarse if coarse > 0 else 0)
                tables[entry] -= coarse if coarse < 0 else 0

    coarse_ratio, fine_ratio = floats(frame.ratios)[frame.bits >> 1], floats(frame.ratios)[2]
    facts[STEP], facts[STEP + 1] = coarse_step, fine_step
    facts[ZERO], facts[ZERO + 1] = coarse_zero * (2 * frame.bits - 1), fine_zero * 15
    facts[SPREAD + 1] = np.sqrt(squares + fine_residue * fine_ratio * fine_ratio) * frame.scale
    facts[SPREAD] = np.sqrt(squares + coarse_residue * coarse_ratio * coarse_ratio) * frame.scale
    if frame.bits == 4:
        facts[SPREAD] = facts[SPREAD + 1]
    facts[CERTAIN] = np.sqrt(width) * (np.sqrt(squares) + np.sqrt(fine_residue) * fine_ratio) * frame.scale
    # No estimate of NaN is below any threshold, so a state that is not finite has every word rescored.
    facts[CONSTANT] = query[width] if finite else np.nan
