"""A composed head's `Parts` as kernels read them, and its rows of digits as floats."""

from typing import Any, NamedTuple

import numpy as np

from ..ops._composed import WIDEST_DIGITS, Parts
from ..ops._head import Head, dropped_bits
from .float_products import WORDS
from .rounding import rounded_finite
from .runtime import address_of, kernel, record_at
from .simd import floats, longs, signed_bytes

# Room for what `decode` writes.
DECODED_BYTES = 4 * WORDS * WIDEST_DIGITS


class Addresses(NamedTuple):
    """A tensor that is absent has the address 0. lowered: [rows, rank] fp32, the states' products with `down`."""

    digits: int
    steps: int
    offsets: int
    groups: int
    dropped_weight_bits: int
    replaced: int
    replacements: int
    replaced_count: int
    factors: int
    up: int
    lowered: int
    rank: int


addresses_at = record_at(Addresses)


def addresses_of(head: Head, parts: Parts, lowered: int = 0) -> Addresses:
    grouped = parts.offsets if parts.steps is None else parts.steps
    return Addresses(
        digits=address_of(parts.digits),
        steps=address_of(parts.steps),
        offsets=address_of(parts.offsets),
        groups=1 if grouped is None else grouped.shape[1],
        dropped_weight_bits=dropped_bits(head, parts.rounds_weights).first,
        replaced=address_of(parts.replaced),
        replacements=address_of(parts.replacements),
        replaced_count=0 if parts.replaced is None else len(parts.replaced),
        factors=address_of(parts.factors),
        up=address_of(parts.up),
        lowered=lowered,
        rank=0 if parts.up is None else parts.up.shape[1],
    )


@kernel
def decode(parts: Any, dim: int, words: int, rows: int, places: int) -> None:
    """Write the fp32 rows of WORDS listed words to `rows`. `places` becomes their list there, for the products."""
    size = dim // parts.groups
    dropped = parts.dropped_weight_bits
    for place in range(WORDS):
        word = longs(words)[place]
        longs(places)[place] = longs(places)[place + WORDS] = place
        for group in range(parts.groups):
            step = floats(parts.steps)[word * parts.groups + group] if parts.steps else np.float32(1)
            offset = floats(parts.offsets)[word * parts.groups + group] if parts.offsets else np.float32(0)
            digits = signed_bytes(parts.digits + word * dim + group * size)
            values = floats(rows + 4 * (place * dim + group * size))
            for at in range(size):
                values[at] = np.float32(digits[at]) * step + offset
    for at in range(WORDS * dim if dropped else 0):
        floats(rows)[at] = rounded_finite(floats(rows)[at], dropped)
