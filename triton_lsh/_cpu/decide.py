"""Stage 5: a task answers one item, row by row. The numbered steps are those of its twin."""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..contract._request import Found, Request, ScoreKind
from ..contract._sign_codes import BLOCK_WORDS
from ..contract._stages import Passed
from .best import EMPTY, kth_best, offer_all, place_of, pop_worst, score_of, start_heap
from .draw import (
    LISTED_BYTES,
    TRUNCATION_BYTES,
    draw,
    drop_truncated,
    listed_at,
    mass_from,
    must_defer,
    start_truncation,
    truncation_at,
)
from .noise import NOISE_BYTES, noise_at, start_noise, stream_buffer
from .records import Table, load_floats, record_tasks, row_of, scratch
from .runtime import inlined, kernel, on_stack
from .scores import (
    ROW_BYTES,
    EditTables,
    edit_tables,
    edited,
    edited_word,
    is_edited,
    row_at,
    start_row,
    with_fp32_settings,
)
from .simd import LANES, LOWEST, floats, if_less, ints, load_all, longs, splat, store_all, unsigned_bytes

_SCORES, _LOGITS, _DRAW = map(int, ScoreKind)


class _Workspace(NamedTuple):
    """words, logits, scores: for a row's `Listed`. row_heap: for a row's top_k. item_heap: for an item's best."""

    tables: EditTables
    stream: Table
    words: Table
    logits: Table
    scores: Table
    row_heap: Table
    item_heap: Table


class _Call(NamedTuple):
    """sharing: how many consecutive rows share a list of ids."""

    logits: Tensor
    ids: Tensor | None
    sharing: int
    vocabulary: int
    request: Request
    passed: Passed
    out: Found
    workspace: _Workspace


@inlined
def _value(column: Any, place: int, default: float) -> Any:
    return floats(column.data)[place] if column.data else np.float32(default)


@kernel
def _read_row(call: Any, place: int, thread: int, row: Any, listed: Any) -> None:
    """Fill in the row's `Listed`: the words of its list that are in its own mask."""
    listed.words = row_of(call.workspace.words, thread)
    listed.logits = row_of(call.workspace.logits, thread)
    listed.scores = row_of(call.workspace.scores, thread)
    listed.floor = _value(call.passed.floor, place, -np.inf)
    listed.rest = _value(call.passed.score_rest, place, -np.inf)
    listed.rest_error = _value(call.passed.score_error, place, 0.0)
    listed.dropped = _value(call.passed.dropped, place, -np.inf)
    words = ints(listed.words)
    logits = floats(listed.logits)
    scores = floats(listed.scores)

    count = length = call.logits.length
    for first in range(0, length, LANES):
        store_all(logits, first, load_floats(call.logits, place, first))
    ids = row_of(call.ids, place // call.sharing)
    mask = row_of(call.passed.mask, place)
    if ids | mask:
        count = 0
        for at in range(length):
            word = longs(ids)[at] if ids else at
            if 0 <= word < call.vocabulary and (not mask or unsigned_bytes(mask)[word]):
                words[count] = word
                logits[count] = logits[at]
                scores[count] = edited_word(row, logits[at], word) if row.has_edits else logits[at]
                count += 1
    else:
        for word in range(length):
            words[word] = word
        for first in range(0, length, LANES):
            values = load_all(logits, first)
            store_all(scores, first, edited(row, values, first) if is_edited(row, first // BLOCK_WORDS) else values)
    store_all(logits, count, splat(-np.inf))
    store_all(scores, count, splat(-np.inf))
    listed.count = count


@kernel
def _write_whole_row(listed: Any, logits: Any, place: int) -> None:
    out = floats(row_of(logits, place))
    for word in range(logits.length):
        out[word] = -np.inf
    for at in range(listed.count if logits.length else 0):
        out[ints(listed.words)[at]] = floats(listed.logits)[at]


@kernel
def _draw_token(call: Any, place: int, thread: int, row: Any, listed: Any) -> int:
    """Step 1: draw, and mark a close or a deferred draw. If the draw is reported, dropped words lose their scores."""
    heap = row_of(call.workspace.row_heap, thread)
    start_heap(heap, 1)
    offer_all(heap, 1, listed.scores, listed.count, 0, 0)
    winner = place_of(longs(heap)[0])
    listed.best = score_of(longs(heap)[0])
    is_close = not abs(listed.best) < np.inf
    if (row.samples != 0) & ~is_close:
        noise = noise_at(on_stack(NOISE_BYTES))
        truncation = truncation_at(on_stack(TRUNCATION_BYTES))
        start_noise(noise, call.request.noise, place, row.vocabulary, row_of(call.workspace.stream, thread))
        start_truncation(truncation, listed, row, heap)
        winner, is_close = draw(listed, row, noise, truncation)
        is_open = must_defer(listed, row, truncation, is_close)
        if call.request.report == _DRAW and drop_truncated(listed, row, truncation):
            is_open |= (row.top_p < 1) & (listed.rest_error > 0)
            is_close |= call.request.best > 0
        if (winner < 0) | (is_open & (call.request.may_defer != 0)):
            winner = -1
            is_close = False
            ints(call.out.scored.data)[place] = 0
    unsigned_bytes(call.out.close.data)[place] = is_close
    return ints(listed.words)[winner] if (listed.best > -np.inf) & (winner >= 0) else -1


@kernel
def _normalise(call: Any, place: int, thread: int, row: Any, listed: Any) -> None:
    """Steps 2 and 3: write the normaliser, and overwrite the row's scores with the reported ones."""
    request = call.request
    reports_draw = request.report == _DRAW
    summed = listed.scores if reports_draw else listed.logits
    temperature = row.temperature if reports_draw or not row.samples else np.float32(1)
    peak = log_mass = normaliser = error = np.float32(0)
    if request.accuracy:
        rest = _value(call.passed.logit_rest, place, -np.inf)
        rest_error = _value(call.passed.logit_error, place, 0.0)
        if reports_draw:
            rest = listed.rest if row.top_p == 1 else np.float32(-np.inf)
            rest_error = listed.rest_error
        peak = kth_best(row_of(call.workspace.row_heap, thread), 1, summed, listed.count)
        rest_mass = math.exp((np.float64(rest) - peak) / temperature)
        mass = mass_from(summed, listed.count, LOWEST, peak, temperature) + rest_mass
        log_mass = np.float32(math.log(mass))
        normaliser = peak / temperature + log_mass
        error = np.float32(rest_error * rest_mass / mass)
    floats(call.out.normaliser.data)[place] = normaliser
    floats(call.out.normaliser_error.data)[place] = error if error == error else 0

    source = floats(listed.logits if request.report == _LOGITS else listed.scores)
    shift = splat(temperature * normaliser)
    offset = splat(_value(request.offsets, place, 0.0))
    for first in range(0, listed.count, LANES):
        values = load_all(source, first)
        if request.report == _SCORES:
            reported = values - shift + offset
        else:
            reported = (values - splat(peak)) / splat(temperature) - splat(log_mass)
        store_all(floats(listed.scores), first, if_less(values, splat(LOWEST), values, reported))


@kernel
def _score_of_token(listed: Any, token: int) -> Any:
    words = ints(listed.words)
    low, high = 0, listed.count
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if words[middle] < token else (low, middle)
    return floats(listed.scores)[low] if low < listed.count and words[low] == token else np.float32(-np.inf)


@record_tasks(_Call)
def _decide(item: int, thread: int, call: Any) -> None:
    request, out = call.request, call.out
    row = row_at(on_stack(ROW_BYTES))
    listed = listed_at(on_stack(LISTED_BYTES))
    heap = row_of(call.workspace.item_heap, thread)
    start_heap(heap, request.best)
    for beam in range(request.beams):
        place = item * request.beams + beam
        start_row(row, request, place, call.vocabulary, call.workspace.tables, thread)
        _read_row(call, place, thread, row, listed)
        _write_whole_row(listed, out.logits, place)
        token = longs(request.tokens.data)[place] if request.tokens.data else 0
        unsigned_bytes(out.close.data)[place] = False
        ints(out.scored.data)[place] = listed.count
        if request.draws:
            token = _draw_token(call, place, thread, row, listed)
        token = token if row.is_valid else -1
        _normalise(call, place, thread, row, listed)

        longs(out.tokens.data)[place] = token
        floats(out.scores.data)[place] = _score_of_token(listed, token) if request.draws | request.tokens.data else 0
        floats(out.floor.data)[place] = listed.floor
        if request.best:
            offer_all(heap, request.best, listed.scores, listed.count, listed.words, beam * call.vocabulary)

    for rank in range(request.best - 1, -1, -1):
        key = pop_worst(heap, request.best)
        pair = 0 if key == EMPTY else place_of(key)
        floats(row_of(out.best_scores, item))[rank] = score_of(key)
        longs(row_of(out.best_rows, item))[rank] = pair // call.vocabulary
        longs(row_of(out.best_words, item))[rank] = -1 if (key == EMPTY) & request.draws else pair % call.vocabulary


def launch(
    logits: Tensor, ids: Tensor | None, vocabulary: int, request: Request, passed: Passed, *outputs: Tensor
) -> None:
    rows, length = logits.shape
    size = 4 * (length + 2 * LANES)
    workspace = _Workspace(
        edit_tables(vocabulary),
        stream_buffer(vocabulary),
        words=scratch("words", size),
        logits=scratch("logits", size),
        scores=scratch("scores", size),
        row_heap=scratch("heap", 2 * size),
        item_heap=scratch("item_heap", 8 * request.best),
    )
    sharing = 1 if ids is None else rows // ids.shape[0]
    call = _Call(logits, ids, sharing, vocabulary, with_fp32_settings(request), passed, Found(*outputs), workspace)
    _decide(rows // request.beams, call)
