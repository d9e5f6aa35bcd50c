"""The one pass over the index: estimate a block of words for all of a group's rows, and keep their highest bounds."""

from typing import Any

import numpy as np

from ...ops._sign_layout import ERRORS, PRIORS, SCALES
from .. import plane_sums
from ..code_products import code_products
from ..float_products import WORDS
from ..runtime import inlined, kernel, on_stack, stage, take_next
from ..simd import (
    LANES,
    first,
    floats,
    fma,
    ints,
    larger,
    largest,
    load_all,
    longs,
    magnitude,
    prefetch,
    splat,
    store_all,
    tanh,
)
from ..strip_products import (
    ROWS,
    STRIP_WORDS,
    TILE_ROWS,
    release_tiles,
    strip_products,
    take_tiles,
    tile_products,
    unpack_strip,
)
from .memory import facts_of, logits_of, peaks_of, query_of, terms_of
from .records import BLOCK, load_floats, memory_at

_BLOCKS_IN_A_RUN = 4
_BLOCKS_IN_A_TASK = WORDS * _BLOCKS_IN_A_RUN
# Fewer rows than this wait on memory anyway, so their codes are not unpacked first.
_MANY_ROWS = 3
_WORDS_AHEAD = 4
_IDS_BYTES = 8 * 3 * WORDS
_RUN_SUMS_BYTES = 4 * WORDS * _MANY_ROWS * BLOCK


@inlined
def highest_logits(call: Any, estimates: Any, margins: Any, word: int) -> Any:
    """Bounds for the words from `word` on. Rounding can raise a logit too."""
    highest = estimates + margins
    size = magnitude(highest)
    if call.head.late_bias.data:
        late_bias = load_floats(call.head.late_bias, word, call.vocabulary - word)
        size = fma(magnitude(late_bias), splat(call.head.scale), size)
    return fma(size, splat(call.head.slack), highest)


@kernel
def _sum_strips(call: Any, block: int, strip: int, sums: int) -> None:
    width = call.codes.width
    rows = call.group.rows
    length = call.codes.width >> 1
    together = TILE_ROWS if call.codes.tiles else ROWS
    # Each turn over the rows fetches its share of the strip after the next.
    turns = (rows + together - 1) // together
    stride = (2 * STRIP_WORDS + turns - 1) // turns
    for word in range(0, BLOCK, STRIP_WORDS):
        codes = call.codes.codes + (block * BLOCK + word) * length
        unpack_strip(codes, length, strip)
        for turn in range(turns):
            row = turn * together
            ahead = codes + 2 * STRIP_WORDS * length + turn * stride * (width >> 2)
            if call.codes.tiles:
                tile_products(strip, width, query_of(call, row), sums + 4 * (row * BLOCK + word), ahead, stride)
            else:
                strip_products(strip, width, query_of(call, row), sums + 4 * (row * BLOCK + word), ahead, stride)


@kernel
def _sum_planes(call: Any, block: int, sums: int) -> None:
    memory = memory_at(call.memory)
    length = call.codes.width >> 3
    rows = call.group.rows
    for depth in range(call.codes.bits):
        plane = call.codes.planes + (depth * call.blocks + block) * BLOCK * length
        row = 0
        while row < rows:
            tables = memory.rows.tables + row * memory.row_strides.tables
            out = sums + 4 * (depth * rows + row) * BLOCK
            if rows - row >= plane_sums.ROWS:
                plane_sums.many_rows(plane, length, tables, out)
                row += plane_sums.ROWS
            else:
                plane_sums.one_row(plane, length, tables, out)
                row += 1
    if call.codes.bits == 2:
        for at in range(rows * BLOCK):
            ints(sums)[at] = 2 * ints(sums)[at] + ints(sums)[rows * BLOCK + at]


@kernel
def _finish(call: Any, block: int, sums: int) -> None:
    start = block * BLOCK
    level = call.codes.bits >> 1
    scale = call.head.scale
    cap = call.head.cap
    priors, scales = floats(terms_of(call, PRIORS)), floats(terms_of(call, SCALES + level))
    errors = floats(terms_of(call, ERRORS + level))
    left = call.vocabulary - start
    for row in range(call.group.rows):
        facts = facts_of(call, row)
        logits = floats(logits_of(call, row))
        peak = splat(-np.inf)
        step, offset = splat(np.float32(2) * facts.scan_step), splat(-facts.scan_zero * facts.scan_step)
        constant, bound = splat(facts.constant), splat(facts.scan_bound)
        for lane in range(0, BLOCK, LANES):
            word = start + lane
            products = fma(load_all(ints(sums), row * BLOCK + lane), step, offset)
            estimates = (fma(products, load_all(scales, word), load_all(priors, word)) + constant) * splat(scale)
            if cap:
                estimates = tanh(estimates * splat(np.float32(1) / cap)) * splat(cap)
            if left < BLOCK:
                estimates = first(left - lane, estimates, splat(-np.inf))
            store_all(logits, word, estimates)
            prefetch(logits, word + BLOCK)
            peak = larger(highest_logits(call, estimates, load_all(errors, word) * bound, word), peak)
        floats(peaks_of(call, row))[block] = largest(peak)


@kernel
def _scan_runs(call: Any, start: int) -> None:
    """A task's blocks, for few rows. They are read as WORDS runs side by side, which memory serves sooner than one."""
    ids = on_stack(_IDS_BYTES)
    products = on_stack(64)
    sums = on_stack(_RUN_SUMS_BYTES)
    rows = call.group.rows
    for leading in range(start, min(start + _BLOCKS_IN_A_RUN, call.blocks)):
        for place in range(BLOCK):
            for run in range(WORDS):
                word = (leading + run * _BLOCKS_IN_A_RUN) * BLOCK + place
                longs(ids)[run] = min(word, call.vocabulary - 1)
                longs(ids)[2 * WORDS + run] = min(word + _WORDS_AHEAD, call.vocabulary - 1)
            for row in range(rows):
                code_products(call.codes.codes, call.codes.width >> 1, ids, query_of(call, row), products)
                for run in range(WORDS):
                    ints(sums)[(run * rows + row) * BLOCK + place] = ints(products)[run]
        for run in range(WORDS):
            block = leading + run * _BLOCKS_IN_A_RUN
            if block < call.blocks:
                _finish(call, block, sums + 4 * run * rows * BLOCK)


@stage
def scan(thread: int, call: Any) -> None:
    memory = memory_at(call.memory)
    strip = memory.threads.strip + thread * memory.thread_stride
    sums = memory.threads.sums + thread * memory.thread_stride
    if call.codes.tiles:
        take_tiles()
    start = take_next(call.group.next) * _BLOCKS_IN_A_TASK
    while start < call.blocks:
        if call.codes.bits == 4 and call.group.rows < _MANY_ROWS:
            _scan_runs(call, start)
        else:
            for block in range(start, min(start + _BLOCKS_IN_A_TASK, call.blocks)):
                if call.codes.bits < 4:
                    _sum_planes(call, block, sums)
                else:
                    _sum_strips(call, block, strip, sums)
                _finish(call, block, sums)
        start = take_next(call.group.next) * _BLOCKS_IN_A_TASK
    if call.codes.tiles:
        release_tiles()
