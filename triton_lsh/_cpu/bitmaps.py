"""Sets of words, as an int64 for each block of 64. A bitmap is given by its address."""

from ..contract._sign_codes import BLOCK_WORDS
from .runtime import inlined, kernel
from .simd import bit_count, longs


def blocks_of(vocabulary: int) -> int:
    return (vocabulary + BLOCK_WORDS - 1) // BLOCK_WORDS


@kernel
def clear(bitmap: int, blocks: int) -> None:
    for block in range(blocks):
        longs(bitmap)[block] = 0


@inlined
def add_word(bitmap: int, word: int) -> None:
    longs(bitmap)[word // BLOCK_WORDS] |= 1 << word % BLOCK_WORDS


@inlined
def has_word(bitmap: int, word: int) -> bool:
    return longs(bitmap)[word // BLOCK_WORDS] >> word % BLOCK_WORDS & 1 != 0


@kernel
def add_words(bitmap: int, ids: int, count: int, vocabulary: int) -> None:
    """ids: the address of `count` int64. Those out of range are skipped."""
    for place in range(count):
        if 0 <= longs(ids)[place] < vocabulary:
            add_word(bitmap, longs(ids)[place])


@kernel
def size_of(bitmap: int, blocks: int) -> int:
    size = 0
    for block in range(blocks):
        size += bit_count(longs(bitmap)[block])
    return size
