"""`wta_step` in four launches: project; hash, probe and count; rank by hits; and threshold and rescore."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...ops._head import Head
from ...ops._wta_layout import WTALayout
from ...ops._wta_step import Shortlist, Shortlisting
from ..levels import LEVELS, TILE, new_levels, required_of
from ..rounding import rescoring
from ..runtime import LARGE_OPTIONS, OPTIONS
from .count import (
    BANDS,
    CLEARED,
    COLUMNS,
    LayoutSizes,
    States,
    Vectors,
    count_bands_kernel,
    rank_kernel,
    vectors_kernel,
)
from .shortlist import BLOCK, shortlist_kernel


def launch(hidden: Tensor, head: Head, layout: WTALayout, listing: Shortlisting, *results: Tensor) -> None:
    found = Shortlist(*results)
    (items, rows_per_item, dim) = hidden.shape
    (bands, vocabulary) = layout.low_ids.shape
    rows = items * rows_per_item
    is_balanced = len(layout.projection) > 0
    empty = found.logits.new_empty
    # A word's 16-bit cells for this many rows make one integer, so rows that share a span share its atomics.
    together, cell_type = (2, torch.int32) if rows <= 2 else (4, torch.int64)
    groups = triton.cdiv(rows, together)
    width = dim + (not is_balanced)

    # One buffer holds all that has to start at zero: the cells, and each item's histogram.
    cell_words = groups * vocabulary * together // 2
    zeroed = empty(cell_words + items * LEVELS.value, dtype=torch.int32)
    cells, histograms = zeroed.split([cell_words, items * LEVELS.value])
    states = States(hidden, layout.centre, layout.projection if is_balanced else None, dim)
    vectors = Vectors(empty((rows, width)), rows, width, tl.constexpr(together))
    projecting = groups * triton.cdiv(width, COLUMNS.value)
    vectors_kernel[(projecting + triton.cdiv(len(zeroed), CLEARED.value),)](
        states, vectors, zeroed, len(zeroed), projecting, num_warps=4, **OPTIONS
    )

    sizes = LayoutSizes(vocabulary, *layout.permutations.shape, *layout.table.shape[1:])
    count_bands_kernel[(groups * triton.cdiv(bands, BANDS.value),)](
        vectors, layout, sizes, cells.view(cell_type), num_warps=4, **LARGE_OPTIONS
    )

    levels = new_levels(histograms.view(items, LEVELS.value), vocabulary)
    rank_kernel[(items * triton.cdiv(vocabulary, TILE.value),)](
        cells.view(torch.int16), listing.favour, layout.is_frequent, required_of(listing.required), levels,
        rows_per_item, TOGETHER=together, num_warps=8, **OPTIONS,
    )  # fmt: skip

    shortlist_kernel[(items * triton.cdiv(listing.capacity, BLOCK.value),)](
        rescoring(hidden, head, True), levels, found, rows_per_item, listing.threshold, listing.capacity,
        listing.minimum, num_warps=8, **LARGE_OPTIONS,
    )  # fmt: skip
