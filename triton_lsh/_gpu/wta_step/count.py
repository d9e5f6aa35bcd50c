"""From the states to each word's level, the most hits that it has in any of an item's rows."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ...ops import _wta_layout
from ...ops._wta_layout import WTALayout
from ..count_hits import WORDS, end_to_end, of_lanes
from ..cuckoo_lookup import probe
from ..levels import REQUIRED_LEVEL, TILE, Levels, Required, count_levels
from ..projection import projected
from ..runtime import launched, split_program
from ..wta_hash import hashed

COLUMNS = tl.constexpr(16)
CLEARED = tl.constexpr(4096)
BANDS = tl.constexpr(4)
SEGMENT = tl.constexpr(_wta_layout.SEGMENT)


class States(NamedTuple):
    """What the vectors are made of. Without a projection, a vector is the state with a 1 after it."""

    hidden: Tensor
    centre: Tensor
    projection: Tensor | None
    dim: int


class Vectors(NamedTuple):
    """data: [rows, width], which is hashed. The hits of TOGETHER rows are counted in one integer."""

    data: Tensor
    rows: int
    width: int
    TOGETHER: Any


class LayoutSizes(NamedTuple):
    """Those of a `WTALayout`'s tensors."""

    vocabulary: int
    bands: int
    hashes_per_band: int
    window: int
    slots: int
    entry_size: int


@launched
@triton.jit
def vectors_kernel(states: States, vectors: Vectors, zeroed: tl.tensor, size: int, projecting: int) -> None:
    """The first `projecting` programs make the vectors to hash, and the others clear the counters."""
    TOGETHER: tl.constexpr = vectors.TOGETHER
    program = tl.program_id(0).to(tl.int64)
    if program < projecting:
        group, block = split_program(tl.cdiv(vectors.width, COLUMNS))
        row = group * TOGETHER + tl.arange(0, TOGETHER)
        column = block * COLUMNS + tl.arange(0, COLUMNS)
        inside = (row < vectors.rows)[:, None] & (column < vectors.width)[None, :]
        if states.projection is not None:
            values = projected(
                states.hidden,
                tl.minimum(row, vectors.rows - 1),
                states.centre,
                states.projection,
                tl.minimum(column, vectors.width - 1),
                states.dim,
            )
        else:
            place = row[:, None] * states.dim + column[None, :]
            values = tl.load(states.hidden + place, mask=inside & (column < states.dim)[None, :], other=1.0).to(
                tl.float32
            )
        tl.store(vectors.data + row[:, None] * vectors.width + column[None, :], values, mask=inside)
    else:
        cleared = (program - projecting) * CLEARED + tl.arange(0, CLEARED)
        tl.store(zeroed + cleared, 0, mask=cleared < size)


@launched
@triton.jit
def count_bands_kernel(vectors: Vectors, layout: WTALayout, sizes: LayoutSizes, cells: tl.tensor) -> None:
    """A few bands of a few rows. Of rows with one code in a band, the first walks the span for all of them."""
    TOGETHER: tl.constexpr = vectors.TOGETHER
    group, block = split_program(tl.cdiv(sizes.bands, BANDS))
    lane = tl.arange(0, BANDS * TOGETHER)
    member = lane % TOGETHER
    band = block * BANDS + lane // TOGETHER
    real = (band < sizes.bands) & (group * TOGETHER + member < vectors.rows)
    row = tl.minimum(group * TOGETHER + member, vectors.rows - 1)
    safe_band = tl.minimum(band, sizes.bands - 1)
    code = hashed(vectors.data, row, safe_band, layout.permutations, vectors.width, sizes.hashes_per_band, sizes.window)
    entry, is_there = probe(code, safe_band, layout.table, layout.seeds, sizes.slots, sizes.entry_size)

    same = (band[:, None] == band[None, :]) & (code[:, None] == code[None, :]) & real[None, :]
    one = tl.full([], 1, cells.dtype.element_ty)
    added = tl.sum(tl.where(same, one << (16 * member).to(cells.dtype.element_ty)[None, :], 0), 1)
    walks = real & is_there & (tl.min(tl.where(same, member[None, :], TOGETHER), 1) == member)
    for segment in range(sizes.entry_size - 2):
        start = tl.load(layout.table + entry + 1 + segment, mask=walks, other=0).to(tl.int64)
        stop = tl.load(layout.table + entry + 2 + segment, mask=walks, other=0).to(tl.int64)
        begin, end, source, total = end_to_end(start, stop, band, sizes.vocabulary)
        for first in range(0, total, WORDS):
            step = first + tl.arange(0, WORDS)
            low = tl.load(layout.low_ids + step + of_lanes(source, step, begin, end), mask=step < total, other=0)
            word = (low.to(tl.int32) & (SEGMENT - 1)) + segment * SEGMENT
            # No race: additions commute, no cell overflows into the next, and nothing reads them during this launch.
            amount = of_lanes(added, step, begin, end)
            counted = (step < total) & (word < sizes.vocabulary)
            tl.atomic_add(cells + group * sizes.vocabulary + word, amount, mask=counted, sem="relaxed")


@launched
@triton.jit
def rank_kernel(
    cells: tl.tensor, favour: tl.tensor, is_frequent: tl.tensor, required: Required, levels: Levels, rows: int,
    TOGETHER: tl.constexpr,
) -> None:  # fmt: skip
    vocabulary = levels.vocabulary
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
    count_levels(level, item, tile, required, levels)
