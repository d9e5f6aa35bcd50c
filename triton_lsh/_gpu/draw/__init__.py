"""`draw` in three launches, with no atomics and no sort, and the part of it that `sign_draw` shares.

Seeds set each row's floor, spans list the words that reach it, and one program for each row draws from the list.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...ops._draw import SETTINGS, Drawn, Report, Rules
from ..runtime import ALL_REGISTERS, REGISTERS
from ..spans import SPAN, programs_per_row
from .decide import decide_kernel
from .gather import SUMS, Work, gather_kernel, seed_kernel
from .rows import Edits, Row

_UNEDITED = (None,) * len(SETTINGS), tuple(float(setting.off) for setting in SETTINGS.values())


def draw_rows(source: Row, head: Any, rules: Rules, drawn: Drawn) -> None:
    """`head` is a `Rescoring`, or None where the source's logits are exact."""
    rows, spans, empty = drawn.tokens.shape[0], triton.cdiv(source.vocabulary, SPAN.value), drawn.scores.new_empty
    keys, packed = (empty((rows, spans * SPAN.value), dtype=torch.int64) for _ in range(2))
    # A floor for top_k needs several times k groups.
    groups = 32 if spans >= 12 else 256
    seeds, sums = empty((2, rows, spans * groups)), empty((SUMS.value, rows, spans))
    work = Work(seeds, empty((rows, 3)), keys, packed, sums, rows, spans, tl.constexpr(groups))
    programs = programs_per_row(rows, spans)

    def run(per_row: tuple[Any, ...], numbers: tuple[float, ...], edits: Edits, raw: bool) -> None:
        given = source, head, per_row, numbers, edits, work
        seed_kernel[(rows * spans,)](*given, num_warps=8, **REGISTERS)
        gather_kernel[(rows * programs,)](*given, programs, num_warps=8, **REGISTERS)
        decide_kernel[(rows,)](*given, drawn, RAW=raw, num_warps=8, **ALL_REGISTERS)

    raw = rules.report == Report.LOGITS
    shift_stride = source.vocabulary if rules.shift is not None and rules.shift.shape[0] > 1 else 0
    noise = rules.noise, rules.seeds, rules.positions, rules.first_word
    whole = tl.constexpr(rules.report == Report.DRAW)
    edits = Edits(rules.shift, shift_stride, rules.counts, *noise, 0 if raw else rules.best, whole)
    run(tuple(rules.per_row), tuple(map(float, rules.numbers)), edits, False)
    if raw:
        run(*_UNEDITED, Edits(None, 0, None, None, None, None, 0, rules.best, tl.constexpr(True)), True)


def launch(logits: Tensor, rules: Rules, *results: Tensor) -> None:
    vocabulary = logits.shape[1]
    draw_rows(Row(logits, None, None, vocabulary, vocabulary, tl.constexpr(False)), None, rules, Drawn(*results))
