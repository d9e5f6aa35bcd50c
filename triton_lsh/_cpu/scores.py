"""A row's settings, and the edits that turn its logits into scores. `ops._scores` is the specification."""

from typing import Any, NamedTuple

import numpy as np

from ..contract._bounds import LOWEST_TEMPERATURE, ONLY_IN_PROMPT
from ..contract._request import Request, RowSettings, ScoreKind
from ..contract._sign_codes import BLOCK_WORDS
from .bitmaps import add_word, blocks_of, clear, has_word
from .records import Table, dtype_of, record_at, row_of, scratch
from .runtime import inlined, kernel
from .simd import (
    LANES,
    LOWEST,
    floats,
    if_less,
    lane_of,
    load,
    load_all,
    longs,
    magnitude,
    splat,
    store_all,
    unsigned_bytes,
)

_DRAW = int(ScoreKind.DRAW)


class Row(NamedTuple):
    """One row of a request. The settings are as in `AppliedSettings`, and the fields after them are addresses.

    bias, banned, wanted: the row's own part of the edits that have a value for every word, or 0.
    shift, counts: fp32 for each word, from the edits that list ids. They hold values only in the `touched` blocks.
    """

    vocabulary: int
    blocks: int
    has_edits: bool
    edits_every_word: bool
    is_valid: bool
    samples: bool
    all_tie: bool
    top_k: int
    temperature: float
    top_p: float
    min_p: float
    repetition: float
    frequency: float
    presence: float
    bias: int
    banned: int
    wanted: int
    shift: int
    counts: int
    touched: int


class EditTables(NamedTuple):
    """Each thread's workspace for a `Row`'s tables."""

    shift: Table
    counts: Table
    touched: Table


row_at = record_at(Row)
ROW_BYTES = dtype_of(Row).itemsize


def edit_tables(vocabulary: int) -> EditTables:
    blocks = blocks_of(vocabulary)
    size = 4 * (blocks * BLOCK_WORDS + LANES)
    return EditTables(scratch("shift", size), scratch("counts", size), scratch("touched", blocks))


def with_fp32_settings(request: Request) -> Request:
    if not any(part is not None for part in request.per_row):
        return request
    return request._replace(per_row=RowSettings(*(part if part is None else part.float() for part in request.per_row)))


@inlined
def _setting(given: Any, number: float, place: int) -> Any:
    return floats(given.data)[place] if given.data else number


@kernel
def _read_settings(row: Any, request: Any, place: int) -> None:
    given = request.per_row
    numbers = request.settings
    temperature = _setting(given.temperature, numbers.temperature, place)
    top_k = _setting(given.top_k, numbers.top_k, place)
    top_p = _setting(given.top_p, numbers.top_p, place)
    min_p = _setting(given.min_p, numbers.min_p, place)
    row.repetition = _setting(given.repetition, numbers.repetition, place)
    row.frequency = _setting(given.frequency, numbers.frequency, place)
    row.presence = _setting(given.presence, numbers.presence, place)

    is_valid = (temperature >= 0) & (top_k == top_k) & (top_p >= 0) & (top_p <= 1) & (min_p >= 0) & (min_p <= 1)
    row.is_valid = is_valid & (row.repetition > 0) & (abs(row.frequency) < np.inf) & (abs(row.presence) < np.inf)
    if not row.is_valid:
        temperature = top_p = row.repetition = np.float32(1)
        top_k = min_p = row.frequency = row.presence = np.float32(0)
    noise = request.noise
    if request.draws and not (noise.table.data | noise.seeds.data | noise.twisters.data):
        temperature = np.float32(0)

    row.samples = (temperature > 0) & request.draws
    row.all_tie = temperature == np.inf
    row.temperature = min(max(temperature, LOWEST_TEMPERATURE), 1 / LOWEST_TEMPERATURE) if temperature > 0 else 1.0
    row.top_k = np.int64(top_k) if row.samples & (top_k >= 1) & (top_k < row.vocabulary) else 0
    row.top_p = top_p if row.samples else 1.0
    row.min_p = min_p if row.samples else 0.0


@kernel
def _spread(row: Any, ids: Any, place: int, table: int, value: float, values: int) -> None:
    """Add `value`, or each id's own of `values` unless that is 0, to its entry in `table`. A ban is final."""
    own_ids = longs(row_of(ids, place))
    for at in range(ids.length):
        word = own_ids[at]
        if not 0 <= word < row.vocabulary:
            continue
        block = word // BLOCK_WORDS
        if not has_word(row.touched, block):
            add_word(row.touched, block)
            for first in range(block * BLOCK_WORDS, (block + 1) * BLOCK_WORDS, LANES):
                store_all(floats(row.shift), first, splat(0.0))
                store_all(floats(row.counts), first, splat(0.0))
        if value == -np.inf:
            floats(table)[word] = value
        else:
            floats(table)[word] += floats(values)[at] if values else np.float32(value)


@kernel
def start_row(row: Any, request: Any, place: int, vocabulary: int, tables: Any, thread: int) -> None:
    """Fill in the `Row` for the request's row at `place`."""
    row.vocabulary = vocabulary
    row.blocks = (vocabulary + BLOCK_WORDS - 1) // BLOCK_WORDS
    _read_settings(row, request, place)

    edits = request.edits
    row.bias = row_of(edits.bias, place)
    row.banned = row_of(edits.banned_mask, place)
    row.wanted = row_of(edits.wanted_mask, place)
    row.edits_every_word = row.bias | row.banned | row.wanted | row.all_tie != 0
    lengths = edits.bias_ids.length + edits.generated.length + edits.prompt.length + edits.banned_ids.length
    row.has_edits = row.edits_every_word + lengths + edits.wanted_ids.length + edits.lowered_ids.length != 0

    row.shift = row_of(tables.shift, thread)
    row.counts = row_of(tables.counts, thread)
    row.touched = row_of(tables.touched, thread)
    clear(row.touched, row.blocks // BLOCK_WORDS + 1)
    _spread(row, edits.bias_ids, place, row.shift, 0.0, row_of(edits.bias_values, place))
    _spread(row, edits.generated, place, row.counts, 1.0, 0)
    _spread(row, edits.prompt, place, row.counts, ONLY_IN_PROMPT, 0)
    _spread(row, edits.banned_ids, place, row.shift, -np.inf, 0)
    _spread(row, edits.wanted_ids, place, row.shift, -np.inf, 0)
    _spread(row, edits.lowered_ids, place, row.shift, -np.inf, 0)


@inlined
def words_to_list(request: Any, row: Any) -> int:
    """As `ops._best_estimates.words_to_list`."""
    is_truncated = (row.top_k > 0) | (row.top_p < 1) | (row.min_p > 0)
    return 0 if is_truncated & (request.report == _DRAW) else request.best


@inlined
def is_edited(row: Any, block: int) -> bool:
    return (row.edits_every_word != 0) | has_word(row.touched, block)


@kernel
def edited(row: Any, logits: Any, word: int) -> Any:
    """The scores of a vector of words from `word` on, as far as they lie in its block."""
    zero = splat(0.0)
    banned = splat(-np.inf)
    left = row.vocabulary - word
    is_touched = has_word(row.touched, word // BLOCK_WORDS)
    shift = load_all(floats(row.shift), word) if is_touched else zero
    if row.bias:
        shift = if_less(shift, splat(LOWEST), banned, shift + load(floats(row.bias), word, left))
    if row.banned:
        shift = if_less(zero, load(unsigned_bytes(row.banned), word, left), banned, shift)
    if row.wanted:
        shift = if_less(zero, load(unsigned_bytes(row.wanted), word, left), banned, shift)
    scores = logits + shift
    if is_touched:
        counts = load_all(floats(row.counts), word)
        repeated = if_less(scores, zero, scores * splat(row.repetition), scores / splat(row.repetition))
        penalised = repeated - splat(row.frequency) * counts - splat(row.presence)
        scores = if_less(zero, counts, if_less(counts, splat(1.0), repeated, penalised), scores)
    scores = if_less(shift, splat(LOWEST), banned, scores)
    return if_less(magnitude(scores), splat(np.inf), zero, scores) if row.all_tie else scores


@kernel
def edited_word(row: Any, logit: float, word: int) -> Any:
    return lane_of(edited(row, splat(logit), word), 0) if is_edited(row, word // BLOCK_WORDS) else logit
