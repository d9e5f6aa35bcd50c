"""Rescore listed words of a composed head, as `ops._composed.after_base` does for all of them."""

from typing import Any

import numpy as np

from ..float_products import FP32, fp32_row, one_row
from ..parts import DECODED_BYTES, addresses_at, decode
from ..rounding import rounded
from ..runtime import inlined, kernel, on_stack
from ..simd import LANES, floats, fma, load, longs, splat, total
from .records import float_at


@kernel
def base_products(head: Any, words: int, state: int, sums: int) -> None:
    """Of WORDS listed words, from the weights or the digits."""
    if not head.parts or not addresses_at(head.parts).digits:
        one_row(head.weight.data, head.weight.format, head.dim, words, state, sums)
        return
    decoded, places = on_stack(DECODED_BYTES), on_stack(64)
    decode(addresses_at(head.parts), head.dim, words, decoded, places)
    fp32_row(decoded, FP32, head.dim, places, state, sums)


@inlined
def _dot(first: int, second: int, count: int) -> Any:
    sums = splat(np.float32(0))
    for at in range(0, count, LANES):
        sums = fma(load(floats(first), at, count - at), load(floats(second), at, count - at), sums)
    return total(sums)


@kernel
def _place_of(parts: Any, word: int) -> int:
    """Among the replaced words, or -1."""
    low = 0
    high = parts.replaced_count
    while low < high:
        middle = (low + high) >> 1
        if longs(parts.replaced)[middle] < word:
            low = middle + 1
        else:
            high = middle
    return low if low < parts.replaced_count and longs(parts.replaced)[low] == word else -1


@kernel
def after_base(head: Any, product: Any, word: int, state: int, row: int) -> tuple[Any, Any]:
    """The layer's output before its last rounding, and the same without any. row: its place in the call."""
    parts = addresses_at(head.parts)
    place = _place_of(parts, word)
    if place >= 0:
        product = _dot(parts.replacements + 4 * place * head.dim, state, head.dim)
    unrounded = product
    if parts.factors:
        product = rounded(product, head.dropped_bits) * floats(parts.factors)[word]
        unrounded *= floats(parts.factors)[word]
    bias = float_at(head.bias, word) if head.bias.data else np.float32(0)
    product += bias
    unrounded += bias
    if parts.rank:
        change = _dot(parts.up + 4 * word * parts.rank, parts.lowered + 4 * row * parts.rank, parts.rank)
        product = rounded(product, head.dropped_bits) + change
        unrounded += change
    return product, unrounded
