"""`sign_step` on a CPU: a cascade from the digits' top bits, through all four, to the weights."""

from typing import Any

from torch import Tensor

from ...ops._head import Head
from ...ops._sign_layout import SignLayout
from ...ops._sign_step import Needs
from ..runtime import scratch
from ..sign.frame import SPAN, frame_of, head_fields, scan_scratch
from ..sign.scan import estimate
from .sweep import FOR_BOUND, FOR_CUT, FOR_SEEDS, SUMS, sweep
from .thresholds import find_edges, finish, set_floor

# Rows are taken this many at a time, or an item's if those are more, which bounds the scratch memory.
_ROWS = 64
_RESULTS = "logits", "scores", "best_rows", "best_words", "normaliser", "normaliser_error", "floor", "scored"


def _search(frame: Any, items: int, rows: int, spans: int, needs: Needs) -> None:
    find_edges(rows, frame)
    if needs.cut:
        sweep(spans * rows, frame, FOR_CUT)
    if needs.k:
        sweep(spans * rows, frame, FOR_SEEDS)
    set_floor(items, frame)
    if needs.k:
        sweep(spans * rows, frame, FOR_BOUND)
    finish(items, frame)


def launch(
    hidden: Tensor, offsets: Tensor | None, marks: Tensor | None, head: Head, layout: SignLayout, needs: Needs,
    *results: Tensor,
) -> None:  # fmt: skip
    (items, rows_per_item, _), (fields, _kept) = (
        hidden.shape,
        head_fields(head, layout, needs.rounded, needs.certified, needs.bits),
    )
    width, columns = fields["width"], fields["columns"]
    group, spans, heap_size = min(items, max(1, _ROWS // rows_per_item)), -(-columns // SPAN), 2 * needs.k + 16
    own = {"sums": 8 * SUMS * spans * group * rows_per_item, "heaps": 8 * heap_size * group * rows_per_item}
    fields |= scratch(scan_scratch(group * rows_per_item, width, columns) | own)
    fields |= {"rows_per_item": rows_per_item, "spans": spans, "heap_size": heap_size, "k": needs.k}
    fields |= {"whole_row": needs.whole_row, "cut": needs.cut, "temperature": needs.temperature}

    per_item = {
        "hidden": hidden.float(),
        "offsets": offsets,
        "marks": marks,
        **dict(zip(_RESULTS, results, strict=True)),
    }
    if not needs.whole_row:
        del per_item["logits"]
    for first in range(0, items, group):
        count = min(group, items - first)
        addresses = {
            name: part.data_ptr() + part.nbytes // items * first for name, part in per_item.items() if part is not None
        }
        frame = frame_of(fields, addresses, {"rows": count * rows_per_item})
        estimate(frame, count * rows_per_item, width, columns)
        _search(frame, count, count * rows_per_item, spans, needs)
