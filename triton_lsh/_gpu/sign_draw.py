"""`sign_draw` in five launches: the query, the scan, and the three of `draw`."""

import triton.language as tl
from torch import Tensor

from ..ops._draw import Drawn, Rules
from ..ops._head import Head
from ..ops._sign_layout import ERRORS, SignLayout
from .draw import draw_rows
from .draw.rows import Row
from .sign import estimate
from .sign.scan import ONLY_ESTIMATES
from .sign.words import rescoring


def launch(
    hidden: Tensor, rules: Rules, head: Head, layout: SignLayout, certified: bool, bits: int, *results: Tensor
) -> None:
    columns = layout.terms.shape[1]
    logits = layout.terms.new_empty((hidden.shape[0], columns))
    facts = estimate(hidden, head, layout, logits, ONLY_ESTIMATES)
    source = Row(logits, layout.terms[ERRORS + 2], facts, head.weight.shape[0], columns, tl.constexpr(certified))
    draw_rows(source, rescoring(hidden, head, True), rules, Drawn(*results))
