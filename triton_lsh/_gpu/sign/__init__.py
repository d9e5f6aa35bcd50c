"""The two launches that `sign_step` and `sign_draw` share: the query and the scan."""

from typing import NamedTuple

import torch
import triton
from torch import Tensor

from ...ops._head import Head
from ...ops._sign_layout import SignLayout
from ..runtime import NVIDIA, ROWS
from .query import COLUMNS, FACTS, PARTS, project_kernel
from .scan import TILE, scan_kernel


class Summarising(NamedTuple):
    """What a step wants of the scan besides the estimates. summaries: fp32 [SUMMARIES, rows, tiles]."""

    summaries: Tensor | None = None
    marks: Tensor | None = None
    temperature: float = 1.0
    cut: bool = False
    certified: bool = False


def estimate(hidden: Tensor, head: Head, layout: SignLayout, logits: Tensor, extra: Summarising) -> Tensor:
    """Fill logits: [rows, columns] with estimates, and return the rows' `facts`."""
    centre, projection, codes, _, terms, ratios = layout
    (vocabulary, dim), columns, width = head.weight.shape, terms.shape[1], projection.shape[0] - 1
    rows, blocks = hidden.numel() // dim, width // COLUMNS.value
    queries, facts = codes.new_empty((rows, width), dtype=torch.int8), terms.new_empty((rows, FACTS.value))
    parts, together = terms.new_empty((PARTS.value, rows, blocks)), 1 if rows < 4 else 4
    project_kernel[(triton.cdiv(rows, together) * (blocks + 1),)](
        hidden, centre, projection, queries, parts, facts, rows, width, dim, TOGETHER=together, num_warps=4
    )
    scan_kernel[(triton.cdiv(rows, ROWS.value) * triton.cdiv(columns, TILE.value),)](
        queries, parts, facts, codes.view(torch.int8), terms, ratios, extra.marks, logits, extra.summaries,
        rows, vocabulary, columns, width, head.scale, head.cap, extra.temperature,
        DEPTH=32 if width % 128 else 64, PTX=NVIDIA, CUT=extra.cut, CERTIFIED=extra.certified, CAPPED=head.cap > 0,
        num_warps=4, num_stages=3,
    )  # fmt: skip
    return facts
