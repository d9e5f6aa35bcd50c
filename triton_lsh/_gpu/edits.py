"""Bans, biases and penalties. One launch turns their lists of ids into tables that the kernels look words up in."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..contract._request import WordEdits
from ..contract._stages import AppliedSettings
from .runtime import INF, OPTIONS, ceiling, launched, split_program

# A word's mark counts in its low bits how often the word was generated, and has these flags above them.
IN_PROMPT, BANNED, WANTED = (tl.constexpr(1 << bit) for bit in (28, 29, 30))
# A program marks this many words of one row, and reads this many ids at a time.
_WORDS = tl.constexpr(8192)
_IDS = tl.constexpr(1024)


class Table(NamedTuple):
    """[rows, length]. The stride is 0 where one row stands for all."""

    data: Tensor
    stride: int
    length: int


class EditTables(NamedTuple):
    """Each is [rows, vocabulary]. marks: int32. listed_bias: fp32, the sums of `bias_values`."""

    banned_mask: Table | None
    wanted_mask: Table | None
    bias: Table | None
    marks: Table | None
    listed_bias: Table | None


class IdLists(NamedTuple):
    generated: Table | None
    prompt: Table | None
    banned_ids: Table | None
    wanted_ids: Table | None
    lowered_ids: Table | None
    bias_ids: Table | None
    bias_values: Table | None


class WordEdit(NamedTuple):
    """What the tables hold for some words of one row. A ban is a shift of -inf."""

    shift: tl.tensor
    mark: tl.tensor


@triton.jit
def _look_up(table: Table, row: tl.tensor, column: tl.tensor, inside: tl.tensor, other: int = 0) -> tl.tensor:
    return tl.load(table.data + row * table.stride + column, mask=inside, other=other)


@triton.jit
def _enter(table: Table, ids: Table, row: tl.tensor, low: tl.tensor, FLAG: tl.constexpr, values: Table = None) -> None:
    """For each id among this program's words: set FLAG, or add the id's value, or else count it."""
    if ids is not None:
        for first in range(0, ids.length, _IDS):
            at = first + tl.arange(0, _IDS)
            word = _look_up(ids, row, at, at < ids.length, -1)
            is_own = (word >= low) & (word < tl.minimum(low + _WORDS, table.length))
            entry = table.data + row * table.stride + word
            if FLAG:
                tl.atomic_or(entry, FLAG, mask=is_own, sem="relaxed")
            elif values is not None:
                tl.atomic_add(entry, _look_up(values, row, at, is_own), mask=is_own, sem="relaxed")
            else:
                tl.atomic_add(entry, 1, mask=is_own, sem="relaxed")


@launched
@triton.jit
def mark_kernel(lists: IdLists, marks: Table, listed_bias: Table) -> None:
    """No race: a program has its words to itself, and clears them before the barrier."""
    row, stretch = split_program(tl.cdiv(marks.length, _WORDS))
    low = stretch * _WORDS
    word = low + tl.arange(0, _WORDS)
    tl.store(marks.data + row * marks.stride + word, 0, mask=word < marks.length)
    if listed_bias is not None:
        tl.store(listed_bias.data + row * listed_bias.stride + word, 0.0, mask=word < marks.length)
    tl.debug_barrier()
    _enter(marks, lists.generated, row, low, 0)
    _enter(marks, lists.prompt, row, low, IN_PROMPT)
    _enter(marks, lists.banned_ids, row, low, BANNED)
    _enter(marks, lists.wanted_ids, row, low, WANTED)
    _enter(marks, lists.lowered_ids, row, low, WANTED)
    _enter(listed_bias, lists.bias_ids, row, low, 0, lists.bias_values)


def _table(part: Tensor | None) -> Table | None:
    if part is None or not part.numel():
        return None
    return Table(part, part.shape[1] * (part.shape[0] > 1), part.shape[1])


def edit_tables(edits: WordEdits, like: Tensor, vocabulary: int) -> EditTables:
    """`like` has the rows."""
    lists = IdLists._make(_table(getattr(edits, name)) for name in IdLists._fields)
    marks = listed_bias = None
    if any(lists):
        # Rows of a round length can be read several words at a time.
        shape = like.shape[0], ceiling(vocabulary, 16) * 16
        marks = _table(like.new_empty(shape, dtype=torch.int32))
        listed_bias = _table(like.new_empty(shape, dtype=torch.float32)) if lists.bias_ids else None
        mark_kernel[(shape[0] * ceiling(shape[1], _WORDS.value),)](lists, marks, listed_bias, num_warps=8, **OPTIONS)
    return EditTables(_table(edits.banned_mask), _table(edits.wanted_mask), _table(edits.bias), marks, listed_bias)


@triton.jit
def edit_of(tables: EditTables, row: tl.tensor, word: tl.tensor, inside: tl.tensor) -> WordEdit:
    """An absent table leaves constants, so the compiler drops the work on it."""
    shift = tl.full(word.shape, -0.0, tl.float32)
    mark = tl.zeros(word.shape, tl.int32)
    if tables.listed_bias is not None:
        shift += _look_up(tables.listed_bias, row, word, inside)
    if tables.bias is not None:
        shift += _look_up(tables.bias, row, word, inside)
    if tables.marks is not None:
        mark = _look_up(tables.marks, row, word, inside)
    if tables.banned_mask is not None:
        mark |= tl.where(_look_up(tables.banned_mask, row, word, inside), BANNED, 0)
    if tables.wanted_mask is not None:
        mark |= tl.where(_look_up(tables.wanted_mask, row, word, inside), WANTED, 0)
    return WordEdit(tl.where(mark >= BANNED, -INF, shift), mark)


@triton.jit
def edited(logits: tl.tensor, edit: WordEdit, settings: AppliedSettings) -> tl.tensor:
    """As `ops._scores.edited`, but for the ties of an infinite temperature, which only `decide` needs."""
    scores = logits + edit.shift
    count = edit.mark & (IN_PROMPT - 1)
    penalised = tl.where(scores < 0, scores * settings.repetition, tl.div_rn(scores, settings.repetition))
    penalised = penalised - settings.frequency * count - tl.where(count > 0, settings.presence, 0.0)
    return tl.where(edit.shift == -INF, -INF, tl.where(edit.mark != 0, penalised, scores))
