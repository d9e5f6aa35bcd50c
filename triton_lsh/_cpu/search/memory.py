"""A search's scratch memory. It is kept between calls, since faulting in fresh pages takes as long as a scan."""

import itertools
import threading
from typing import Any, NamedTuple

import numpy as np

from ..runtime import Record, dtype_of, inlined
from ..strip_products import STRIP_WORDS, TILE_ROWS
from ..twister import stream_bytes
from .records import BLOCK, SPARE, Call, EditLists, Facts, Memory, RowMemory, ThreadMemory, facts_at, memory_at

# A group's logits take at most about this much, whatever the number of rows, unless one item's are more.
_GROUP_BYTES = 2**25
_MOST_ROWS = 64
# The projection's columns in one task.
COLUMNS = 64


class Sizes(NamedTuple):
    rows: int
    threads: int
    blocks: int
    width: int
    best: int


def rows_in_a_group(blocks: int, beams: int) -> int:
    rows = min(_MOST_ROWS, max(TILE_ROWS, _GROUP_BYTES // (4 * BLOCK * blocks) // TILE_ROWS * TILE_ROWS))
    return max(1, rows // beams) * beams


def _lines(size: int) -> int:
    return size + 63 & -64


def _strides(sizes: Sizes) -> tuple[RowMemory, ThreadMemory]:
    width = sizes.width
    words = BLOCK * sizes.blocks
    blocks = sizes.blocks + 16
    rows = RowMemory(
        states=4 * width,
        centred=4 * width,
        projected=4 * (width + COLUMNS),
        queries=width,
        tables=4 * width,
        facts=dtype_of(Facts).itemsize,
        # Rows whose distance is a multiple of the page would share the cache's sets.
        logits=4 * words + 64,
        exact=8 * blocks,
        peaks=4 * blocks,
        offers=8 * sizes.best,
    )
    threads = ThreadMemory(
        strip=STRIP_WORDS * width,
        sums=2 * 4 * BLOCK * (sizes.rows + TILE_ROWS),
        peaks=4 * blocks,
        listed=8 * blocks,
        touched=blocks,
        luck=4 * words,
        shift=4 * words,
        counts=4 * words,
        words=2 * 8 * (words + SPARE),
        keys=8 * words,
        above=8 * (words + 1),
        leaders=8 * words,
        stream=stream_bytes(words + BLOCK),
    )
    return RowMemory._make(map(_lines, rows)), ThreadMemory._make(map(_lines, threads))


class _Scratch(threading.local):
    """What a calling thread keeps. Few of the pages for the kernels' threads are ever touched."""

    def __init__(self) -> None:
        self.call = Record(Call)
        self.edits = Record(EditLists)
        self._memory = Record(Memory)
        self._bytes = np.empty(0, np.uint8)
        self._sizes: Sizes | None = None
        self._address = 0

    def memory_for(self, sizes: Sizes) -> int:
        """The address of a `Memory`, valid until this thread asks again."""
        if sizes != self._sizes:
            row_strides, thread_sizes = _strides(sizes)
            # The matrix instructions read whole tiles of rows.
            row_sizes = RowMemory._make(stride * sizes.rows for stride in row_strides)
            row_sizes = row_sizes._replace(queries=row_strides.queries * (sizes.rows + TILE_ROWS))
            total = sum(row_sizes) + sum(thread_sizes) * sizes.threads + 64
            if len(self._bytes) < total:
                self._bytes = np.empty(total, np.uint8)
            starts = itertools.accumulate((*row_sizes, *thread_sizes), initial=_lines(self._bytes.ctypes.data))
            rows = RowMemory._make(next(starts) for _ in row_sizes)
            threads = ThreadMemory._make(next(starts) for _ in thread_sizes)
            self._address = self._memory.holding(Memory(rows, row_strides, threads, sum(thread_sizes)))
            self._sizes = sizes
        return self._address


SCRATCH = _Scratch()


@inlined
def state_of(call: Any, row: int) -> int:
    memory = memory_at(call.memory)
    return memory.rows.states + row * memory.row_strides.states


@inlined
def facts_of(call: Any, row: int) -> Any:
    memory = memory_at(call.memory)
    return facts_at(memory.rows.facts + row * memory.row_strides.facts)


@inlined
def logits_of(call: Any, row: int) -> int:
    memory = memory_at(call.memory)
    return memory.rows.logits + row * memory.row_strides.logits


@inlined
def peaks_of(call: Any, row: int) -> int:
    memory = memory_at(call.memory)
    return memory.rows.peaks + row * memory.row_strides.peaks


@inlined
def query_of(call: Any, row: int) -> int:
    memory = memory_at(call.memory)
    return memory.rows.queries + row * memory.row_strides.queries


@inlined
def offers_of(call: Any, row: int) -> int:
    memory = memory_at(call.memory)
    return memory.rows.offers + row * memory.row_strides.offers


@inlined
def terms_of(call: Any, term: int) -> int:
    return call.codes.terms + 4 * term * BLOCK * call.blocks
