"""Every word's product with a composed head. Digits are decoded a few rows at a time, and never as a whole."""

import torch
from torch import Tensor

from .._precision import full_precision
from ..ops._composed import Parts, after_base
from ..ops._head import Head
from . import dense
from .float_products import FP32, ROWS, WORDS, fp32_row, fp32_rows
from .parts import DECODED_BYTES, Addresses, addresses_at, addresses_of, decode
from .runtime import Record, on_stack, tasks
from .simd import floats, longs

_COLUMNS = 256


@tasks
def _digit_products(task: int, parts: int, vocabulary: int, dim: int, hidden: int, rows: int, out: int) -> None:
    decoded = on_stack(DECODED_BYTES)
    words = on_stack(64)
    places = on_stack(64)
    sums = on_stack(64)
    for first in range(task * _COLUMNS, min((task + 1) * _COLUMNS, vocabulary), WORDS):
        for place in range(WORDS):
            longs(words)[place] = min(first + place, vocabulary - 1)
        decode(addresses_at(parts), dim, words, decoded, places)
        row = 0
        while row < rows:
            count = ROWS if rows - row >= ROWS else 1
            if count == ROWS:
                fp32_rows(decoded, FP32, dim, places, hidden + 4 * row * dim, sums)
            else:
                fp32_row(decoded, FP32, dim, places, hidden + 4 * row * dim, sums)
            for place in range(count * WORDS):
                floats(out)[(row + place // WORDS) * vocabulary + longs(words)[place % WORDS]] = floats(sums)[place]
            row += count


def products(hidden: Tensor, head: Head, parts: Parts, rounded: bool) -> Tensor:
    """hidden: [rows, dim] -> [rows, vocabulary], in the head's dtype if `rounded`, and otherwise in fp32."""
    (rows, dim) = hidden.shape
    vocabulary = head.weight.shape[0]
    if parts.digits is None:
        base = dense.products(hidden, head.weight, None, rounded=False)
    else:
        states = hidden.float().contiguous()
        record = Record(Addresses)
        base = states.new_empty((rows, vocabulary))
        address = record.holding(addresses_of(head, parts))
        _digit_products(-(-vocabulary // _COLUMNS), address, vocabulary, dim, states.data_ptr(), rows, base.data_ptr())
    with torch.no_grad(), full_precision(hidden.device):
        return after_base(base, hidden, head, parts, rounded)


def launch(hidden: Tensor, head: Head, parts: Parts, rounded: bool, out: Tensor) -> None:
    out.copy_(products(hidden, head, parts, rounded))
