"""Stage 3: a task lists one item's words. A word's level is its most hits in any row, as in `ops._compact`."""

from typing import Any, NamedTuple

import torch
from numba import types
from numba.extending import intrinsic
from torch import Tensor

from ..contract._sign_codes import BLOCK_WORDS
from ..contract._sizes import REQUIRED_LEVEL
from .bitmaps import add_words, blocks_of, size_of
from .records import Table, record_tasks, row_of, scratch
from .runtime import kernel
from .simd import I64, address, broadcast, ints, longs, lowest_bit, read_some, signed_bytes


class _Call(NamedTuple):
    """hits: [items, vocabulary], int32 or bool. above, reaching: room for two bitmaps."""

    hits: Tensor
    is_mask: bool
    threshold: int
    required: Tensor | None
    minimum: int
    ids: Tensor
    passed: Tensor
    above: Table
    reaching: Table


@intrinsic
def _block_at_least(typing: Any, values: Any, first: Any, count: Any, level: Any) -> Any:
    """A bit for each of up to BLOCK_WORDS integers from `first` on that is at least `level`, which is positive."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = context.get_data_type(values.dtype)
        block = read_some(builder, address(context, builder, values, args[0], args[1]), element, BLOCK_WORDS, args[2])
        levels = broadcast(builder, builder.trunc(args[3], element), BLOCK_WORDS)
        return builder.bitcast(builder.icmp_signed(">=", block, levels), I64)

    return types.int64(values, types.int64, types.int64, types.int64), build


@kernel
def _mark(call: Any, item: int, level: int, bitmap: int) -> int:
    """Set the bitmap to the words that have this level or a higher one, and return their number."""
    vocabulary = call.hits.length
    hits = row_of(call.hits, item)
    for first in range(0, vocabulary, BLOCK_WORDS):
        left = vocabulary - first
        if level <= 0:
            bits = -1 if left >= BLOCK_WORDS else (1 << left) - 1
        elif level >= (2 if call.is_mask else REQUIRED_LEVEL):
            bits = 0
        elif call.is_mask:
            bits = _block_at_least(signed_bytes(hits), first, left, level)
        else:
            bits = _block_at_least(ints(hits), first, left, level)
        longs(bitmap)[first // BLOCK_WORDS] = bits
    add_words(bitmap, row_of(call.required, item), call.required.length if level <= REQUIRED_LEVEL else 0, vocabulary)
    return size_of(bitmap, (vocabulary + BLOCK_WORDS - 1) // BLOCK_WORDS)


@record_tasks(_Call)
def _compact(item: int, thread: int, call: Any) -> None:
    above = row_of(call.above, thread)
    reaching = row_of(call.reaching, thread)
    passed = _mark(call, item, call.threshold, reaching)
    ints(call.passed.data)[item] = passed
    wanted = min(max(passed, call.minimum), call.ids.length, call.hits.length)

    # Bisect for the highest level that has enough words. Those above it are listed, and its own fill what is left.
    room = 0
    if wanted == passed:
        above = reaching
    else:
        low = 0
        high = REQUIRED_LEVEL + 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if _mark(call, item, middle, reaching) >= wanted else (low, middle)
        _mark(call, item, low, reaching)
        room = wanted - _mark(call, item, high, above)

    ids = longs(row_of(call.ids, item))
    count = 0
    for block in range((call.hits.length + BLOCK_WORDS - 1) // BLOCK_WORDS):
        bits = longs(reaching)[block]
        while bits:
            is_above = longs(above)[block] >> lowest_bit(bits) & 1
            if is_above or room > 0:
                room -= 1 - is_above
                ids[count] = block * BLOCK_WORDS + lowest_bit(bits)
                count += 1
            bits &= bits - 1
    for place in range(count, call.ids.length):
        ids[place] = -1


def launch(
    hit_counts: Tensor,
    threshold: int,
    capacity: int,
    required: Tensor | None,
    minimum: int,
    ids: Tensor,
    passed: Tensor,
) -> None:
    items, rows, vocabulary = hit_counts.shape
    is_mask = hit_counts.dtype == torch.bool
    hits = hit_counts if rows == 1 else (hit_counts.view(torch.uint8) if is_mask else hit_counts).amax(1)
    size = 8 * blocks_of(vocabulary)
    bitmaps = scratch("above", size), scratch("reaching", size)
    _compact(items, _Call(hits, is_mask, threshold, required, minimum, ids, passed, *bitmaps))
