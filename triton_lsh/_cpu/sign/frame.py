"""What the stages of a step or a draw share: one record of sizes, settings and addresses."""

from typing import Any

import numpy as np
from torch import Tensor

from ...ops._head import Head, dropped_bits, rounding_slack
from ...ops._sign_layout import SignLayout
from ..float_products import FORMATS
from ..plane_sums import CAN_LOOK_UP
from ..runtime import address_of

# A task covers this many words of every row. Its codes stay in the second cache while the rows take turns.
SPAN = 2048
# How a logit in the row was found.
SCANNED, REFINED, EXACT = range(3)

# The columns of `facts`, fp32 [rows, FACTS]. The first three are pairs: for the scanned bits, then for all four.
STEP, ZERO, SPREAD, CERTAIN, CONSTANT, TOTAL, SEED_EDGE, EDGE, BANNED_EDGE, GAIN, TAIL_SHIFT = 0, 2, 4, *range(6, 14)
FACTS = 16
# The projection's columns in one task.
COLUMNS = 64

# A step and a draw share one record, so that the stages which they share are compiled once. An absent tensor is 0.
_INTEGERS = (
    # The head and its index. Rounding drops `dropped_bits` bits, or `late_dropped_bits` after a late bias.
    *("weight", "bias", "late_bias", "weight_format", "dropped_bits", "late_dropped_bits", *SignLayout._fields),
    *("vocabulary", "columns", "dim", "width", "bits", "certified"),
    # The rows, and their scratch memory.
    *("hidden", "rows", "centred", "projected", "queries", "tables", "facts", "logits", "levels"),
    # The results of both.
    *("scores", "best_words", "normaliser", "scored"),
    # A step's own.
    *("offsets", "marks", "rows_per_item", "spans", "k", "whole_row", "sums", "heaps", "heap_size"),
    *("best_rows", "normaliser_error", "floor"),
    # A draw's own.
    *("settings", "shift", "shift_stride", "counts", "noise", "seeds", "positions", "first_word", "best", "report"),
    *("places", "next_row", "workspace", "tokens", "best_scores", "close"),
)
_FLOATS = ("scale", "cap", "slack", "cut", "temperature")
FRAME = np.dtype([(name, np.int64) for name in _INTEGERS] + [(name, np.float32) for name in _FLOATS])
_EMPTY = dict.fromkeys((*_INTEGERS, *_FLOATS), 0)


def frame_of(*fields: dict[str, Any]) -> Any:
    merged = _EMPTY.copy()
    for part in fields:
        merged.update(part)
    return np.array(tuple(merged.values()), FRAME)[()]


def head_fields(
    head: Head, layout: SignLayout, rounded: bool, certified: bool, bits: int
) -> tuple[dict[str, Any], list[Tensor | None]]:
    """The fields, and tensors that have to outlive the frame."""
    biases = [part if part is None else part.float() for part in (head.bias, head.late_bias)]
    fields = dict(zip(("bias", "late_bias", *layout._fields), map(address_of, (*biases, *layout)), strict=True))
    fields["dropped_bits"], fields["late_dropped_bits"] = dropped_bits(head, rounded)
    fields["vocabulary"], fields["dim"] = head.weight.shape
    width = layout.projection.shape[0] - 1
    return fields | {
        "weight": head.weight.data_ptr(),
        "weight_format": FORMATS[head.weight.dtype],
        "columns": layout.terms.shape[1],
        "width": width,
        # Beyond this width a plane's sums would not fit in 16 bits.
        "bits": bits if CAN_LOOK_UP and width <= 2**14 else 4,
        "certified": certified,
        "scale": head.scale,
        "cap": head.cap,
        "slack": rounding_slack(head, rounded),
    }, biases


def scan_scratch(rows: int, width: int, columns: int) -> dict[str, int]:
    """The bytes that estimating takes."""
    per_row = {"centred": 4 * width, "projected": 4 * (width + COLUMNS), "queries": width, "tables": 4 * width}
    per_row |= {"facts": 4 * FACTS, "logits": 4 * columns, "levels": columns}
    return {name: rows * size for name, size in per_row.items()}
