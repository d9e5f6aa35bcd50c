"""Stage 1 of `sign`, the one pass over the codes: a task estimates a few blocks of words for every row."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..contract._sign_codes import BLOCK_WORDS
from ..contract._sign_layout import SignLayout
from ..contract._stages import Estimates
from .code_products import code_products
from .float_products import WORDS
from .query import Queries, queries_of
from .records import Table, record_tasks, row_of, scratch
from .runtime import kernel, on_stack
from .simd import (
    LANES,
    LOWEST,
    floats,
    fma,
    if_less,
    ints,
    larger,
    largest,
    load_all,
    longs,
    prefetch,
    splat,
    store_all,
    tanh,
)
from .strip_products import (
    ROWS,
    STRIP_WORDS,
    TILE_ROWS,
    can_use_tiles,
    release_tiles,
    strip_products,
    take_tiles,
    tile_products,
    unpack_strip,
)

_BLOCKS_IN_A_RUN = 4
_BLOCKS_IN_A_TASK = WORDS * _BLOCKS_IN_A_RUN
# Fewer rows than this wait on memory anyway, so their codes are not unpacked first.
_MANY_ROWS = 3
# From this many rows, a tile of AMX is full enough to beat vector instructions.
_ROWS_FOR_TILES = 6
_WORDS_AHEAD = 4
_IDS_BYTES = 8 * 3 * WORDS


class _Call(NamedTuple):
    """strip: room for a strip's unpacked codes. sums: room for blocks' int32 products, [rows, BLOCK_WORDS] each."""

    queries: Queries
    rows: int
    layout: SignLayout
    scale: float
    cap: float
    estimates: Estimates
    uses_tiles: bool
    strip: Table
    sums: Table


@kernel
def _finish(call: Any, block: int, sums: int) -> None:
    """Turn a block's products into its estimates and its peak."""
    scale = splat(call.scale)
    cap = call.cap
    priors = floats(call.layout.priors.data)
    scales = floats(call.layout.scales.data)
    for row in range(call.rows):
        terms = floats(row_of(call.queries.terms, row))
        step = splat(terms[0])
        offset = splat(terms[1])
        constant = splat(terms[2])
        logits = floats(row_of(call.estimates.logits, row))
        peak = splat(-np.inf)
        for lane in range(0, BLOCK_WORDS, LANES):
            word = block * BLOCK_WORDS + lane
            products = fma(load_all(ints(sums), row * BLOCK_WORDS + lane), step, offset)
            prior = load_all(priors, word)
            estimates = (fma(products, load_all(scales, word), prior) + constant) * scale
            if cap:
                estimates = if_less(prior, splat(LOWEST), prior, tanh(estimates / splat(cap)) * splat(cap))
            store_all(logits, word, estimates)
            prefetch(logits, word + BLOCK_WORDS)
            peak = larger(estimates, peak)
        floats(row_of(call.estimates.peaks, row))[block] = largest(peak)


@kernel
def _scan_runs(call: Any, start: int, end: int, sums: int) -> None:
    """For few rows. The blocks are read as WORDS runs side by side, which memory serves sooner than one."""
    ids = on_stack(_IDS_BYTES)
    products = on_stack(64)
    rows = call.rows
    codes = call.layout.codes
    last_word = call.layout.vocabulary - 1
    for leading in range(start, min(start + _BLOCKS_IN_A_RUN, end)):
        for place in range(BLOCK_WORDS):
            for run in range(WORDS):
                word = (leading + run * _BLOCKS_IN_A_RUN) * BLOCK_WORDS + place
                longs(ids)[run] = min(word, last_word)
                longs(ids)[2 * WORDS + run] = min(word + _WORDS_AHEAD, last_word)
            for row in range(rows):
                code_products(codes.data, codes.length, ids, row_of(call.queries.integers, row), products)
                for run in range(WORDS):
                    ints(sums)[(run * rows + row) * BLOCK_WORDS + place] = ints(products)[run]
        for run in range(WORDS):
            block = leading + run * _BLOCKS_IN_A_RUN
            if block < end:
                _finish(call, block, sums + 4 * run * rows * BLOCK_WORDS)


@kernel
def _scan_strips(call: Any, start: int, end: int, sums: int, strip: int) -> None:
    """For many rows. Each turn over the rows fetches its share of the strip after the next."""
    length = call.layout.codes.length
    width = 2 * length
    together = TILE_ROWS if call.uses_tiles else ROWS
    turns = (call.rows + together - 1) // together
    stride = (2 * STRIP_WORDS + turns - 1) // turns
    for block in range(start, end):
        for word in range(0, BLOCK_WORDS, STRIP_WORDS):
            codes = row_of(call.layout.codes, block * BLOCK_WORDS + word)
            unpack_strip(codes, length, strip)
            for turn in range(turns):
                queries = row_of(call.queries.integers, turn * together)
                out = sums + 4 * (turn * together * BLOCK_WORDS + word)
                ahead = codes + 2 * STRIP_WORDS * length + turn * stride * (width >> 2)
                if call.uses_tiles:
                    tile_products(strip, width, queries, out, ahead, stride)
                else:
                    strip_products(strip, width, queries, out, ahead, stride)
        _finish(call, block, sums)


@record_tasks(_Call)
def _scan(task: int, thread: int, call: Any) -> None:
    start = task * _BLOCKS_IN_A_TASK
    end = min(start + _BLOCKS_IN_A_TASK, call.estimates.peaks.length)
    if call.rows < _MANY_ROWS:
        _scan_runs(call, start, end, row_of(call.sums, thread))
        return
    if call.uses_tiles:
        take_tiles()
    _scan_strips(call, start, end, row_of(call.sums, thread), row_of(call.strip, thread))
    if call.uses_tiles:
        release_tiles()


def launch(hidden: Tensor, layout: SignLayout, scale: float, cap: float, *outputs: Tensor) -> None:
    estimates = Estimates(*outputs)
    queries = queries_of(hidden, layout, scale, estimates.spread, estimates.reach)
    rows = hidden.shape[0]
    padded_rows, width = queries.integers.shape
    uses_tiles = rows >= _ROWS_FOR_TILES and can_use_tiles()
    workspace = scratch("strip", STRIP_WORDS * width), scratch("sums", 4 * padded_rows * BLOCK_WORDS)
    tasks = -(-estimates.peaks.shape[1] // _BLOCKS_IN_A_TASK)
    _scan(tasks, _Call(queries, rows, layout, scale, cap, estimates, uses_tiles, *workspace))
