"""Estimate every logit, from the planes or from the 4-bit codes."""

from typing import Any

import numpy as np

from ...ops._sign_codes import BLOCK_WORDS
from ...ops._sign_layout import PRIORS, SCALES
from ..code_products import block_products, code_products
from ..float_products import WORDS
from ..plane_sums import ROWS, many_rows, one_row
from ..runtime import kernel, on_stack, tasks
from ..simd import LANES, floats, fma, ints, load_all, longs, splat, store_all, tanh, unsigned_bytes
from .frame import COLUMNS, CONSTANT, FACTS, SCANNED, SPAN, STEP, ZERO
from .query import centre, project, round_query

_SUMS_BYTES = 4 * ROWS * BLOCK_WORDS
_IDS_BYTES = 8 * (BLOCK_WORDS + 2 * WORDS)
# These words' bits are read from memory by the first rows, and from the cache by the others.
_WORDS_AT_ONCE = 512


@kernel
def scan_words(frame: Any, first_row: int, rows: int, start: int, end: int, bits: int) -> None:
    """For ROWS rows or for one, and for whole blocks of words."""
    columns, width, vocabulary, fine = frame.columns, frame.width, frame.vocabulary, bits >> 2
    top, second, ids = on_stack(_SUMS_BYTES), on_stack(_SUMS_BYTES), on_stack(_IDS_BYTES)
    scales = floats(frame.terms + 4 * (SCALES + (bits >> 1)) * columns)
    priors, queries = floats(frame.terms + 4 * PRIORS * columns), frame.queries + first_row * width
    scale, cap, tables = frame.scale, frame.cap, frame.tables + 4 * first_row * width
    for first in range(start, min(end, vocabulary), BLOCK_WORDS):
        if fine and rows == ROWS:
            block_products(frame.codes + first * (width >> 1), width >> 1, queries, top)
        elif fine:
            for place in range(BLOCK_WORDS + 2 * WORDS):
                longs(ids)[place] = min(first + place, vocabulary - 1)
            for at in range(0, BLOCK_WORDS, WORDS):
                code_products(frame.codes, width >> 1, ids + 8 * at, queries, top + 4 * at)
        for depth in range(bits & 3):
            plane, out = frame.planes + (depth * columns + first) * (width >> 3), second if depth else top
            if rows == ROWS:
                many_rows(plane, width >> 3, tables, out)
            else:
                one_row(plane, width >> 3, tables, out)

        for row in range(rows):
            facts = floats(frame.facts + 4 * (first_row + row) * FACTS)
            logits = floats(frame.logits + 4 * (first_row + row) * columns)
            step, zero, constant = splat(facts[STEP + fine]), splat(facts[ZERO + fine]), splat(facts[CONSTANT])
            for lane in range(0, BLOCK_WORDS, LANES):
                sums, word = load_all(ints(top), row * BLOCK_WORDS + lane), first + lane
                if bits == 2:
                    sums = sums + sums + load_all(ints(second), row * BLOCK_WORDS + lane)
                estimates = fma((sums + sums - zero) * step, load_all(scales, word), load_all(priors, word))
                estimates = (estimates + constant) * splat(scale)
                if cap:
                    estimates = tanh(estimates * splat(np.float32(1) / cap)) * splat(cap)
                store_all(logits, word, estimates)

    for row in range(first_row, first_row + rows):
        levels, logits = unsigned_bytes(frame.levels + row * columns), floats(frame.logits + 4 * row * columns)
        for word in range(start, end):
            levels[word] = SCANNED
        for word in range(max(vocabulary, start), end):
            logits[word] = -np.inf


@tasks
def _scan(span: int, frame: Any) -> None:
    end = min((span + 1) * SPAN, frame.columns)
    for start in range(span * SPAN, end, _WORDS_AT_ONCE):
        row = 0
        while row < frame.rows:
            rows = ROWS if frame.rows - row >= ROWS else 1
            scan_words(frame, row, rows, start, min(start + _WORDS_AT_ONCE, end), frame.bits)
            row += rows


def estimate(frame: Any, rows: int, width: int, columns: int) -> None:
    """Fill the frame's `facts`, `logits` and `levels`."""
    centre(rows, frame)
    project(width // COLUMNS + 1, frame)
    round_query(rows, frame)
    _scan(-(-columns // SPAN), frame)
