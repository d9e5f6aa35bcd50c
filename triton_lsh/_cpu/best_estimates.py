"""The first half of `sign`'s stage 2: a task chooses one row's leaders."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..contract._bounds import DEVIATIONS
from ..contract._request import Request
from ..contract._sign_codes import BLOCK_WORDS
from ..contract._sign_layout import SignLayout
from ..contract._sizes import FAVOURED_WORDS, leaders_for
from ..contract._stages import Estimates
from .best import EMPTY, entry_score, offer, place_of, pop_worst, start_heap
from .bitmaps import add_words, blocks_of, clear, has_word
from .noise import NOISE_BYTES, gumbel, gumbel_bounds, noise_at, start_noise, stream_buffer
from .records import Table, record_tasks, row_of, scratch
from .runtime import kernel, on_stack
from .scores import (
    ROW_BYTES,
    EditTables,
    edit_tables,
    edited,
    is_edited,
    row_at,
    start_row,
    with_fp32_settings,
    words_to_list,
)
from .simd import LANES, floats, fma, lane_of, load_all, longs, lowest_bit, not_below, splat

_leaders_for = kernel(leaders_for)
# What a group of leaders is ranked by: logits, scores, or the highest that a score with its noise can be.
_LOGITS, _SCORES, _KEYS = range(3)


class _Call(NamedTuple):
    """needs_logits: the request asks for the logits' normaliser. taken: room for a bitmap."""

    estimates: Estimates
    errors: Tensor
    vocabulary: int
    request: Request
    needs_logits: bool
    most: int
    leaders: Tensor
    tables: EditTables
    stream: Table
    taken: Table
    heap: Table


@kernel
def _add_group(call: Any, place: int, thread: int, row: Any, ranking: int, size: int, count: int) -> int:
    """Append the `size` best words that are not among the row's `count` leaders so far. Returns the new count."""
    logits = floats(row_of(call.estimates.logits, place))
    peaks = floats(row_of(call.estimates.peaks, place))
    leaders = row_of(call.leaders, place)
    taken = row_of(call.taken, thread)
    heap = row_of(call.heap, thread)
    clear(taken, row.blocks)
    add_words(taken, leaders, count, row.vocabulary)
    margin = splat(DEVIATIONS * floats(call.estimates.spread.data)[place])
    noise = noise_at(on_stack(NOISE_BYTES))
    if ranking == _KEYS:
        start_noise(noise, call.request.noise, place, row.vocabulary, row_of(call.stream, thread))

    start_heap(heap, size)
    entry = entry_score(heap)
    for block in range(row.blocks):
        has_edits = (ranking != _LOGITS) & is_edited(row, block)
        if (peaks[block] < entry) & (ranking != _KEYS) & ~has_edits:
            continue
        for first in range(block * BLOCK_WORDS, (block + 1) * BLOCK_WORDS, LANES):
            scores = load_all(logits, first)
            if ranking == _KEYS:
                scores = fma(load_all(floats(call.errors.data), first), margin, scores)
            if has_edits:
                scores = edited(row, scores, first)
            highest = fma(gumbel_bounds(noise, first), splat(row.temperature), scores) if ranking == _KEYS else scores
            hits = not_below(highest, splat(entry))
            while hits:
                word = first + lowest_bit(hits)
                hits &= hits - 1
                score = lane_of(scores, word - first)
                if (word < row.vocabulary) & (score != -np.inf) & ~has_word(taken, word):
                    shift = row.temperature * gumbel(noise, word) if ranking == _KEYS else 0.0
                    entry = offer(heap, size, np.float32(score + shift), word)

    found = 0
    for rank in range(size - 1, -1, -1):
        key = pop_worst(heap, size)
        if key != EMPTY:
            longs(leaders)[count + rank] = place_of(key)
            found += 1
    return count + found


@record_tasks(_Call)
def _choose_leaders(place: int, thread: int, call: Any) -> None:
    row = row_at(on_stack(ROW_BYTES))
    start_row(row, call.request, place, call.vocabulary, call.tables, thread)
    count = 0
    if not np.isnan(floats(call.estimates.spread.data)[place]):
        listed = max(1, words_to_list(call.request, row))
        needed = max(listed, row.top_k)
        count = _add_group(call, place, thread, row, _SCORES, _leaders_for(needed if needed <= call.most else 1), count)
        if row.has_edits & call.needs_logits:
            count = _add_group(call, place, thread, row, _LOGITS, _leaders_for(min(listed, call.most)), count)
        if (row.top_k == 0) & (row.top_p < 1):
            count = _add_group(call, place, thread, row, _KEYS, FAVOURED_WORDS, count)
    for padding in range(count, call.leaders.length):
        longs(row_of(call.leaders, place))[padding] = -1


def launch(estimates: Estimates, layout: SignLayout, request: Request, most: int, leaders: Tensor) -> None:
    vocabulary = layout.vocabulary
    call = _Call(
        estimates,
        layout.errors,
        vocabulary,
        with_fp32_settings(request),
        request.needs_logit_mass,
        most,
        leaders,
        edit_tables(vocabulary),
        stream_buffer(vocabulary),
        taken=scratch("leaders", 8 * blocks_of(vocabulary)),
        heap=scratch("heap", 8 * leaders.shape[1]),
    )
    _choose_leaders(leaders.shape[0], call)
