"""`sign_step` on a CPU: a cascade from the digits' top bits, through all four, to the weights."""

import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...ops._sign_step import dropped_bits, rounding_slack
from ..float_products import FORMATS
from ..plane_sums import CAN_LOOK_UP
from .frame import FACTS, FRAME, SPAN, SUMS
from .query import COLUMNS, centre, project, round_query
from .scan import scan
from .sweep import FOR_BOUND, FOR_CUT, FOR_SEEDS, sweep
from .thresholds import find_edges, finish, set_floor

# Rows are taken this many at a time, or an item's if those are more, which bounds the scratch memory.
_ROWS = 64


def _step(frame: Any, items: int, rows: int, width: int, spans: int, k: int, cut: float) -> None:
    centre(rows, frame)
    project(width // COLUMNS + 1, frame)
    round_query(rows, frame)
    scan(spans, frame)
    find_edges(rows, frame)
    if cut:
        sweep(spans * rows, frame, FOR_CUT)
    if k:
        sweep(spans * rows, frame, FOR_SEEDS)
    set_floor(items, frame)
    if k:
        sweep(spans * rows, frame, FOR_BOUND)
    finish(items, frame)


def launch(
    hidden: Tensor, offsets: Tensor | None, marks: Tensor | None,
    weight: Tensor, bias: Tensor | None, late_bias: Tensor | None, scale: float, cap: float,
    centre: Tensor, projection: Tensor, codes: Tensor, planes: Tensor, terms: Tensor, ratios: Tensor,
    k: int, cut: float, temperature: float, certified: bool, rounded: bool, whole_row: bool, bits: int,
    *results: Tensor,
) -> None:  # fmt: skip
    items, rows_per_item, dim = hidden.shape
    vocabulary, columns, width = weight.shape[0], terms.shape[1], projection.shape[0] - 1
    spans, heap_size = -(-columns // SPAN), 2 * k + 16
    switches = FORMATS[weight.dtype], *dropped_bits(weight, late_bias, rounded), certified, whole_row
    numbers = scale, cap, cut, temperature, rounding_slack(weight, late_bias, scale, cap, rounded)
    # Beyond this width a plane's sums would not fit in 16 bits.
    bits = bits if CAN_LOOK_UP and width <= 2**14 else 4

    biases = [part if part is None else part.float() for part in (bias, late_bias)]
    per_item = hidden.float(), offsets, marks, *results
    shared = weight, *biases, centre, projection, codes, planes, terms, ratios
    addresses = [0 if part is None else part.data_ptr() for part in (*per_item, *shared)]

    # Bytes a row, in the order of SCRATCH, then a row of logits if the caller does not want one.
    group = min(items, max(1, _ROWS // rows_per_item))
    needs = 4 * width, 4 * (width + COLUMNS), width, 4 * width, 4 * FACTS, 8 * SUMS * spans, 8 * heap_size + 63 & -64
    needs += columns, 0 if whole_row else 4 * columns  # type: ignore[assignment]
    starts = list(itertools.accumulate((need * group * rows_per_item for need in needs), initial=0))
    memory = torch.empty(starts[-1], dtype=torch.uint8, device="cpu")
    base = memory.data_ptr()
    *scratch, spare_logits, _ = [base + start for start in starts]
    if not whole_row:
        addresses[3] = spare_logits

    for first in range(0, items, group):
        count = min(group, items - first)
        rows = count * rows_per_item
        sizes = rows, rows_per_item, vocabulary, columns, dim, width, spans, k, heap_size, bits
        frame = np.array((*addresses, *scratch, *sizes, *switches, *numbers), FRAME)[()]
        _step(frame, count, rows, width, spans, k, cut)
        if first + group < items:
            for place, part in enumerate(per_item):
                addresses[place] += 0 if part is None else part.nbytes // items * group
