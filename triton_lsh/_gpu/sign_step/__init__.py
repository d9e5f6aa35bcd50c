"""`sign_step` in four launches, with no atomics. Programs of one launch never read what another of them writes."""

import torch
import triton
from torch import Tensor

from ...ops._sign_step import dropped_bits, rounding_slack
from ..runtime import NVIDIA, REGISTERS, ROWS
from .finish import finish_rows_kernel, pick_kernel
from .query import COLUMNS, FACTS, PARTS, project_kernel
from .scan import SUMMARIES, TILE, scan_kernel
from .sweep import SPAN, SUMS, sweep_kernel


def launch(
    hidden: Tensor, offsets: Tensor | None, marks: Tensor | None,
    weight: Tensor, bias: Tensor | None, late_bias: Tensor | None, scale: float, cap: float,
    centre: Tensor, projection: Tensor, codes: Tensor, planes: Tensor, terms: Tensor, ratios: Tensor,
    k: int, cut: float, temperature: float, certified: bool, rounded: bool, whole_row: bool, bits: int,
    logits: Tensor, scores: Tensor, best_rows: Tensor, best_words: Tensor,
    normaliser: Tensor, normaliser_error: Tensor, floor: Tensor, scored: Tensor,
) -> None:  # fmt: skip
    items, rows_per_item, dim = hidden.shape
    rows, vocabulary, columns, width = items * rows_per_item, len(weight), terms.shape[1], len(projection) - 1
    row_blocks, blocks = triton.cdiv(rows, ROWS.value), width // COLUMNS.value
    tiles, spans = triton.cdiv(columns, TILE.value), triton.cdiv(columns, SPAN.value)
    switches = {"CUT": cut > 0, "CERTIFIED": certified, "CAPPED": cap > 0}

    queries, facts = codes.new_empty((rows, width), dtype=torch.int8), terms.new_empty((rows, FACTS.value))
    parts = terms.new_empty((PARTS.value, rows, blocks))
    project_kernel[(row_blocks * (blocks + 1),)](
        hidden, centre, projection, queries, parts, facts, rows, width, dim, num_warps=4
    )

    logits = logits if whole_row else terms.new_empty((rows, columns))
    summaries = terms.new_empty((SUMMARIES.value, rows, tiles))
    scan_kernel[(row_blocks * tiles,)](
        queries, parts, facts, codes.view(torch.int8), terms, ratios, marks, logits, summaries,
        rows, vocabulary, columns, width, scale, cap, temperature,
        DEPTH=32 if width % 128 else 64, PTX=NVIDIA, **switches, num_warps=4, num_stages=3,
    )  # fmt: skip

    picks = 0 if whole_row else min(k, SPAN.value)
    lists = codes.new_empty((rows, spans, SPAN.value), dtype=torch.int32)
    sums = terms.new_empty((SUMS.value, rows, spans))
    keys = codes.new_empty((picks, rows, spans), dtype=torch.int64) if picks else None
    exact = codes.new_empty((rows, columns)) if whole_row and cut else None
    dropped, late_dropped = dropped_bits(weight, late_bias, rounded)
    sweep_kernel[(rows * spans,)](
        hidden, weight, bias, late_bias, terms, marks, facts, summaries, logits, lists, sums, keys, exact, floor,
        rows, vocabulary, columns, dim, k, picks,
        scale, cap, cut, temperature, rounding_slack(weight, late_bias, scale, cap, rounded),
        DROPPED=dropped, LATE_DROPPED=late_dropped, **switches, num_warps=16, **REGISTERS,
    )  # fmt: skip

    per_row = sums, facts, normaliser, normaliser_error, scored
    if whole_row:
        shares = spans if cut else 1
        finish_rows_kernel[(rows * shares,)](
            *per_row, logits, exact, floor, rows, spans, shares, columns, temperature,
            CUT=cut > 0, num_warps=4, **REGISTERS,
        )  # fmt: skip
    else:
        pick_kernel[(items,)](
            *per_row, keys, offsets, scores, best_rows, best_words,
            rows, spans, rows_per_item, vocabulary, k, temperature, CUT=cut > 0, num_warps=8, **REGISTERS,
        )  # fmt: skip
