"""From the states to each word's level, the most hits that it has in any of an item's rows."""

import triton
import triton.language as tl

from ...ops import _wta_layout
from ...ops._wta_layout import WTALayout
from ..count_hits import WORDS, end_to_end, of_lanes
from ..cuckoo_lookup import probe
from ..levels import REQUIRED_LEVEL, TILE, count_levels
from ..projection import projected
from ..runtime import launched, split_program
from ..wta_hash import hashed

COLUMNS = tl.constexpr(16)
CLEARED = tl.constexpr(4096)
BANDS = tl.constexpr(4)
SEGMENT = tl.constexpr(_wta_layout.SEGMENT)


@launched
@triton.jit
def vectors_kernel(
    hidden: tl.tensor, centre: tl.tensor, projection: tl.tensor, vectors: tl.tensor, zeroed: tl.tensor,
    rows: int, dim: int, width: int, projecting: int, size: int, TOGETHER: tl.constexpr,
) -> None:  # fmt: skip
    """The first `projecting` programs make the vectors to hash, and the others clear the counters."""
    program = tl.program_id(0).to(tl.int64)
    if program < projecting:
        group, block = split_program(tl.cdiv(width, COLUMNS))
        row = group * TOGETHER + tl.arange(0, TOGETHER)
        column = block * COLUMNS + tl.arange(0, COLUMNS)
        inside = (row < rows)[:, None] & (column < width)[None, :]
        if projection is not None:
            values = projected(
                hidden, tl.minimum(row, rows - 1), centre, projection, tl.minimum(column, width - 1), dim
            )
        else:
            place = row[:, None] * dim + column[None, :]
            values = tl.load(hidden + place, mask=inside & (column < dim)[None, :], other=1.0).to(tl.float32)
        tl.store(vectors + row[:, None] * width + column[None, :], values, mask=inside)
    else:
        cleared = (program - projecting) * CLEARED + tl.arange(0, CLEARED)
        tl.store(zeroed + cleared, 0, mask=cleared < size)


@launched
@triton.jit
def count_bands_kernel(
    vectors: tl.tensor, layout: WTALayout, cells: tl.tensor, rows: int, width: int, vocabulary: int,
    bands: int, hashes_per_band: int, window: int, slots: int, entry_size: int, TOGETHER: tl.constexpr,
) -> None:  # fmt: skip
    """A few bands of a few rows. Of rows with one code in a band, the first walks the span for all of them."""
    group, block = split_program(tl.cdiv(bands, BANDS))
    lane = tl.arange(0, BANDS * TOGETHER)
    member = lane % TOGETHER
    band = block * BANDS + lane // TOGETHER
    real = (band < bands) & (group * TOGETHER + member < rows)
    row = tl.minimum(group * TOGETHER + member, rows - 1)
    safe_band = tl.minimum(band, bands - 1)
    code = hashed(vectors, row, safe_band, layout.permutations, width, hashes_per_band, window)
    entry, is_there = probe(code, safe_band, layout.table, layout.seeds, slots, entry_size)

    same = (band[:, None] == band[None, :]) & (code[:, None] == code[None, :]) & real[None, :]
    one = tl.full([], 1, cells.dtype.element_ty)
    added = tl.sum(tl.where(same, one << (16 * member).to(cells.dtype.element_ty)[None, :], 0), 1)
    walks = real & is_there & (tl.min(tl.where(same, member[None, :], TOGETHER), 1) == member)
    for segment in range(entry_size - 2):
        start = tl.load(layout.table + entry + 1 + segment, mask=walks, other=0).to(tl.int64)
        stop = tl.load(layout.table + entry + 2 + segment, mask=walks, other=0).to(tl.int64)
        begin, end, source, total = end_to_end(start, stop, band, vocabulary)
        for first in range(0, total, WORDS):
            step = first + tl.arange(0, WORDS)
            low = tl.load(layout.low_ids + step + of_lanes(source, step, begin, end), mask=step < total, other=0)
            word = (low.to(tl.int32) & (SEGMENT - 1)) + segment * SEGMENT
            # No race: additions commute, no cell overflows into the next, and nothing reads them during this launch.
            amount = of_lanes(added, step, begin, end)
            counted = (step < total) & (word < vocabulary)
            tl.atomic_add(cells + group * vocabulary + word, amount, mask=counted, sem="relaxed")


@launched
@triton.jit
def rank_kernel(
    cells: tl.tensor, favour: tl.tensor, is_frequent: tl.tensor, required: tl.tensor,
    levels: tl.tensor, tile_counts: tl.tensor, counts: tl.tensor,
    rows: int, vocabulary: int, required_count: int, TOGETHER: tl.constexpr,
) -> None:  # fmt: skip
    item, tile = split_program(tl.cdiv(vocabulary, TILE))
    word = tile * TILE + tl.arange(0, TILE)
    level = tl.zeros([TILE], tl.int32)
    for first in range(0, rows, TOGETHER):
        own_row = first + tl.arange(0, TOGETHER)[None, :]
        row = item * rows + own_row
        real = (word < vocabulary)[:, None] & (own_row < rows)
        place = (row // TOGETHER * vocabulary + word[:, None]) * TOGETHER + row % TOGETHER
        hits = tl.load(cells + place, mask=real, other=0).to(tl.int32)
        if favour is not None:
            hits += tl.load(favour + row * vocabulary + word[:, None], mask=real, other=0).to(tl.int32)
        level = tl.maximum(level, tl.minimum(tl.max(hits, 1), REQUIRED_LEVEL - 1))
    level = tl.where(tl.load(is_frequent + word, mask=word < vocabulary, other=0) != 0, REQUIRED_LEVEL, level)
    count_levels(level, item, tile, vocabulary, required, required_count, levels, tile_counts, counts)
