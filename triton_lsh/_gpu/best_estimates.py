"""The leaders on a GPU: words are dealt into as many groups as there are leaders, and each group gives its best.

That is one pass with no selection. Of the best words, a few meet in one group, which lowers the floor a little.
"""

import triton
import triton.language as tl
from torch import Tensor

from ..contract._request import Request
from ..contract._sign_layout import SignLayout
from ..contract._stages import Estimates
from .edits import EditTables, edit_of, edit_tables, edited
from .runtime import INF, LARGE_OPTIONS, ceiling, launched, split_program
from .settings import GivenSettings, applied_settings, given_settings

# A program has this many groups, whose words lie side by side in one sector of memory, and reads DEPTH of each at once.
GROUPS = tl.constexpr(8)
_DEPTH = tl.constexpr(512)


@launched
@triton.jit(do_not_specialize=["width"])
def leaders_kernel(
    estimates: Estimates, given: GivenSettings, tables: EditTables, leaders: tl.tensor, columns: int, width: int
) -> None:
    row, block = split_program(tl.cdiv(width, GROUPS))
    settings = applied_settings(given, row)
    groups = width // GROUPS * GROUPS
    group = block.to(tl.int32) * GROUPS + tl.arange(0, GROUPS)
    best = tl.full([_DEPTH, GROUPS], -INF, tl.float32)
    leader = tl.zeros([_DEPTH, GROUPS], tl.int32)
    for first in range(0, tl.where(block * GROUPS < groups, tl.cdiv(columns, groups), 0), _DEPTH):
        word = (first + tl.arange(0, _DEPTH))[:, None] * groups + group[None, :]
        logits = tl.load(estimates.logits + row * columns + word, mask=word < columns, other=-INF)
        scores = edited(logits, edit_of(tables, row, word, word < given.vocabulary), settings)
        leader = tl.where(scores > best, word, leader)
        best = tl.where(scores > best, scores, best)
    highest = tl.max(best, 0)
    leader = tl.min(tl.where(best == highest[None, :], leader, columns), 0)
    is_word = (highest > -INF) & (leader < given.vocabulary)
    tl.store(leaders + row * width + group, tl.where(is_word, leader, -1), mask=group < width)


def launch(estimates: Estimates, layout: SignLayout, request: Request, most: int, leaders: Tensor) -> None:
    rows, width = leaders.shape
    vocabulary = layout.vocabulary
    given = given_settings(request, vocabulary)
    tables = edit_tables(request.edits, leaders, vocabulary)
    leaders_kernel[(rows * ceiling(width, GROUPS.value),)](
        estimates, given, tables, leaders, estimates.logits.shape[1], width, num_warps=16, **LARGE_OPTIONS
    )
