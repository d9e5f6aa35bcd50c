"""`search` in four launches: prepare, scan, a round from the estimates, and a round for the rows that it left open.

The scan keeps a few numbers for each group of 16 words. A round chooses words from those, makes them exact on all
programs, and answers from that list. The second round computes every logit of its rows, and mostly has none.
"""

import torch
import triton.language as tl
from torch import Tensor

from ...ops._head import Head, dropped_bits
from ...ops._request import Found, Request
from ...ops._sign_layout import SignLayout
from ..rounding import rescoring
from ..runtime import LARGE_OPTIONS, NVIDIA, ceiling
from .plan import EXACT_ROOM, Plan
from .prepare import COLUMNS, PARTS, Projecting, Queries
from .records import MEMBERS, TILE, Rows, Source
from .scan import Scanned, scan_kernel


def launch(hidden: Tensor, head: Head, layout: SignLayout, request: Request, *results: Tensor) -> None:
    (rows, dim) = hidden.shape
    vocabulary = head.weight.shape[0]
    rounded = request.rounded
    plan = Plan(hidden, vocabulary, request, Found(*results), True)
    width = layout.projection.shape[0] - 1
    queries = Queries(
        integers=plan.empty(rows, width, dtype=torch.int8),
        parts=plan.empty(PARTS.value, rows, width // COLUMNS.value),
        steps=plan.empty(rows),
        constants=plan.empty(rows),
        width=width,
    )
    plan.prepare(Projecting(hidden, layout.centre, layout.projection, queries, dim, tl.constexpr(1 if rows < 4 else 4)))

    exact = rescoring(hidden, head, rounded)
    (estimated, known) = plan.summaries(True)
    # Edits keep several more values for each word in registers, so their tiles are shared among more threads.
    is_edited = plan.rules.EDITED.value
    together = 16 if rows <= 16 or is_edited else 32
    shape = map(tl.constexpr, (together, 32 if width % 128 else 64, NVIDIA))
    per_word = layout.scales, layout.priors, layout.errors, layout.duplicates
    scanned = Scanned(queries, layout.codes.view(torch.int8), *per_word, layout.ratio, *shape)
    scan_kernel[(ceiling(rows, together) * plan.groups * MEMBERS.value // TILE.value,)](
        scanned, exact, plan.rules, plan.asked, estimated, plan.work, plan.found.logits,
        num_warps=8 if is_edited else 4, num_stages=3, **LARGE_OPTIONS,
    )  # fmt: skip

    # The first round keeps its lists where the second keeps its logits.
    dtype = head.weight.dtype if dropped_bits(head, rounded).late else torch.float32
    cells = max(plan.groups * MEMBERS.value * dtype.itemsize // 4, 4 * EXACT_ROOM)
    memory = plan.empty(rows, cells, dtype=torch.int32)
    plan.run_round(Source(exact, layout.errors, None), estimated, plan.lists(memory))

    logits = memory.view(dtype)
    source = Source(exact, None, Rows(logits, logits.stride(0), vocabulary), tl.constexpr(True))
    plan.run_round(source, known, plan.lists(plan.empty(rows, 4 * EXACT_ROOM, dtype=torch.int32)))
