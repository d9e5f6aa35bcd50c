"""`sign_step` in four launches, with no atomics. Programs of one launch never read what another of them writes."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...ops._head import Head
from ...ops._sign_layout import SignLayout
from ...ops._sign_step import Needs, Results
from ..runtime import ALL_REGISTERS, REGISTERS
from ..sign import estimate
from ..sign.scan import SUMMARIES, TILE, Summarising
from ..sign.words import rescoring
from ..spans import SPAN, programs_per_row
from .finish import finish_rows_kernel, pick_kernel
from .sweep import SUMS, Work, sweep_kernel


def launch(
    hidden: Tensor, offsets: Tensor | None, marks: Tensor | None, head: Head, layout: SignLayout, needs: Needs,
    *results: Tensor,
) -> None:  # fmt: skip
    out, terms, (k, cut, temperature, certified, rounded, whole_row, _) = Results(*results), layout.terms, needs
    items, rows_per_item, _ = hidden.shape
    rows, vocabulary, columns = items * rows_per_item, head.weight.shape[0], terms.shape[1]
    tiles, spans = triton.cdiv(columns, TILE.value), triton.cdiv(columns, SPAN.value)

    logits = out.logits if whole_row else terms.new_empty((rows, columns))
    summaries = terms.new_empty((SUMMARIES.value, rows, tiles))
    summarising = Summarising(summaries, marks, temperature, tl.constexpr(cut > 0), tl.constexpr(certified))
    facts = estimate(hidden, head, layout, logits, summarising)

    picks = 0 if whole_row else min(k, SPAN.value)
    words = terms.new_empty((rows, spans, SPAN.value), dtype=torch.int32)
    sums = terms.new_empty((SUMS.value, rows, spans))
    keys = terms.new_empty((items, 2, picks, rows_per_item, spans), dtype=torch.int64) if picks else None
    is_exact = terms.new_empty((rows, columns), dtype=torch.uint8) if whole_row and cut else None
    work = Work(logits, facts, summaries, words, sums, keys, is_exact, rows, rows_per_item, spans, vocabulary, columns)
    programs = programs_per_row(rows, spans)
    sweep_kernel[(rows * programs,)](
        rescoring(hidden, head, rounded), work, terms, marks, out.floor, programs, k, picks, cut, temperature,
        CUT=cut > 0, CERTIFIED=certified, num_warps=8, **REGISTERS,
    )  # fmt: skip

    if whole_row:
        shares = spans if cut else 1
        finish_rows_kernel[(rows * shares,)](work, out, shares, temperature, CUT=cut > 0, num_warps=4, **REGISTERS)
    else:
        pick_kernel[(items,)](work, out, offsets, k, picks, temperature, CUT=cut > 0, num_warps=8, **ALL_REGISTERS)
