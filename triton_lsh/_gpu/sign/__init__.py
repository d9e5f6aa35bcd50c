"""The two launches that `sign_step` and `sign_draw` share: the query and the scan."""

import torch
import triton
from torch import Tensor

from ...ops._head import Head
from ...ops._sign_layout import SignLayout
from ..runtime import NVIDIA, ROWS
from .query import COLUMNS, FACTS, PARTS, Queries, project_kernel
from .scan import TILE, Summarising, scan_kernel


def estimate(hidden: Tensor, head: Head, layout: SignLayout, logits: Tensor, extra: Summarising) -> Tensor:
    """Fill logits: [rows, columns] with estimates, and return the rows' `facts`."""
    (vocabulary, dim), columns, width = head.weight.shape, layout.terms.shape[1], layout.projection.shape[0] - 1
    rows, blocks, empty = hidden.numel() // dim, width // COLUMNS.value, layout.terms.new_empty
    layout = layout._replace(codes=layout.codes.view(torch.int8))
    integers, parts = empty((rows, width), dtype=torch.int8), empty((PARTS.value, rows, blocks))
    queries, together = Queries(integers, parts, empty((rows, FACTS.value)), rows, width), 1 if rows < 4 else 4
    project_kernel[(triton.cdiv(rows, together) * (blocks + 1),)](
        hidden, layout, queries, dim, TOGETHER=together, num_warps=4
    )
    scan_kernel[(triton.cdiv(rows, ROWS.value) * triton.cdiv(columns, TILE.value),)](
        queries, layout, logits, extra, vocabulary, columns, head.scale, head.cap,
        DEPTH=32 if width % 128 else 64, PTX=NVIDIA, CAPPED=head.cap > 0, num_warps=4, num_stages=3,
    )  # fmt: skip
    return queries.facts
