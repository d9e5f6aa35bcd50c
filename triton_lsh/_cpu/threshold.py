"""Stage 2 of `sign`: a task tells which of one row's words pass. The numbered steps are those of its twin."""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..contract._bounds import (
    DEFERRABLE_ACCURACY,
    DEVIATIONS,
    FIRST_CUT,
    FIRST_CUT_OF_LOGPROBS,
    KEY_SLACK,
    NUCLEUS_ACCURACY,
    SUM_SLACK,
)
from ..contract._request import Request, ScoreKind
from ..contract._sign_codes import BLOCK_WORDS
from ..contract._sign_layout import SignLayout
from ..contract._sizes import most_rescored
from ..contract._stages import Estimates, Passed, Rounding
from .best import kth_best
from .bitmaps import add_word, add_words, blocks_of, clear, size_of
from .bounds import ESTIMATED_BYTES, estimated_at, pass_reaching, pass_rivals
from .mass import (
    SUMS_BYTES,
    WEIGHING_BYTES,
    highest_key,
    likely_winner,
    pass_heavy_words,
    range_below,
    start_weighing,
    try_top_p,
    weigh_rest,
    weighing_at,
)
from .noise import NOISE_BYTES, gumbel, noise_at, start_noise, stream_buffer
from .records import Table, record_tasks, row_of, scratch
from .runtime import kernel, on_stack
from .scores import (
    ROW_BYTES,
    EditTables,
    edit_tables,
    edited_word,
    row_at,
    start_row,
    with_fp32_settings,
    words_to_list,
)
from .simd import LANES, LOWEST, floats, ints, longs, lowest_bit, unsigned_bytes

_most_rescored = kernel(most_rescored)
_LOGITS = int(ScoreKind.LOGITS)
_DRAW = int(ScoreKind.DRAW)


class _Workspace(NamedTuple):
    """logits, scores, keys: fp32 for each leader. leaders, passed: bitmaps. Then each block's `Sums`, twice.

    All are a thread's, but beams keep their `logit_sums` from one launch to the next, and their `results` and `shifts`.
    Those are the least that a leader's result can be, and the most that a row's results exceed its scores.
    """

    tables: EditTables
    stream: Table
    heap: Table
    logits: Table
    scores: Table
    keys: Table
    leaders: Table
    passed: Table
    logit_sums: Table
    score_sums: Table
    results: Table
    shifts: Table


class _Call(NamedTuple):
    """compares_beams: this first launch only weighs each beam, so that an item's beams can share a floor."""

    compares_beams: bool
    estimates: Estimates
    layout: SignLayout
    leaders: Tensor
    leader_logits: Tensor
    request: Request
    needs_logits: bool
    rounding: Rounding
    out: Passed
    workspace: _Workspace


@kernel
def _read_estimates(call: Any, place: int, thread: int, row: Any, words: Any) -> None:
    """Fill in the row's `Estimated`, in which only the leaders have passed."""
    words.logits = row_of(call.estimates.logits, place)
    words.peaks = row_of(call.estimates.peaks, place)
    words.spread = floats(call.estimates.spread.data)[place]
    words.errors = call.layout.errors.data
    words.block_errors = call.layout.block_errors.data
    words.duplicates = call.layout.duplicates.data
    words.slack = call.rounding.slack
    words.late_slack = call.rounding.late_slack.data
    words.leaders = row_of(call.workspace.leaders, thread)
    words.passed = row_of(call.workspace.passed, thread)
    for bitmap in (words.leaders, words.passed):
        clear(bitmap, row.blocks)
        add_words(bitmap, row_of(call.leaders, place), call.leaders.length, row.vocabulary)


@kernel
def _read_leaders(call: Any, place: int, thread: int, row: Any, words: Any) -> bool:
    """Put their logits and scores in the thread's workspace. Returns whether they and the state are finite (step 5)."""
    logits = floats(row_of(call.workspace.logits, thread))
    scores = floats(row_of(call.workspace.scores, thread))
    is_sound = abs(words.spread) < np.inf
    for at in range(call.leaders.length + LANES):
        logits[at] = scores[at] = -np.inf
        word = longs(row_of(call.leaders, place))[at] if at < call.leaders.length else -1
        if 0 <= word < row.vocabulary:
            logit = logits[at] = floats(row_of(call.leader_logits, place))[at]
            scores[at] = edited_word(row, logit, word)
            is_sound &= abs(logit) < np.inf
    return is_sound


@kernel
def _weighing(call: Any, place: int, thread: int, row: Any, with_edits: bool, address: int) -> Any:
    weighing = weighing_at(address)
    weighing.with_edits = with_edits
    weighing.exact = row_of(call.workspace.scores if with_edits else call.workspace.logits, thread)
    is_beam = (call.request.beams > 1) & ~with_edits
    weighing.sums = row_of(
        call.workspace.score_sums if with_edits else call.workspace.logit_sums, place if is_beam else thread
    )
    weighing.count = call.leaders.length
    weighing.temperature = row.temperature if with_edits or not row.samples else 1.0
    weighing.best = kth_best(row_of(call.workspace.heap, thread), 1, weighing.exact, weighing.count)
    start_weighing(weighing, 0 if is_beam & (call.compares_beams == 0) else row.blocks)
    return weighing


@kernel
def _weigh_beam(call: Any, place: int, thread: int, row: Any, words: Any, is_sound: bool) -> None:
    logits = _weighing(call, place, thread, row, False, on_stack(WEIGHING_BYTES))
    offsets = call.request.offsets.data
    highest_shift = lowest_shift = np.float64(floats(offsets)[place] if offsets else 0.0)
    if call.needs_logits & is_sound:
        weigh_rest(words, row, logits, np.float32(np.inf))
        least, most = range_below(words, row, logits, np.float32(np.inf), 1)
        highest_shift -= logits.best + logits.temperature * math.log(least)
        lowest_shift -= logits.best + logits.temperature * math.log(most)
    floats(call.workspace.shifts.data)[place] = highest_shift
    for at in range(call.workspace.results.stride // 4):
        result = floats(row_of(call.workspace.scores, thread))[at] + lowest_shift
        floats(row_of(call.workspace.results, place))[at] = result if is_sound & (abs(result) < np.inf) else -np.inf


@kernel
def _floor_of_item(call: Any, place: int, heap: int) -> Any:
    beams, results = call.request.beams, call.workspace.results
    kth = kth_best(heap, call.request.best, row_of(results, place - place % beams), beams * results.stride // 4)
    floor = np.float32(kth - floats(call.workspace.shifts.data)[place] - KEY_SLACK - SUM_SLACK * abs(kth))
    return floor if floor == floor else np.float32(-np.inf)


@kernel
def _draw_keys(call: Any, place: int, thread: int, row: Any, noise: Any) -> float:
    """Start the row's noise, and put the leaders' keys in the thread's workspace. Returns the highest."""
    start_noise(noise, call.request.noise, place, row.vocabulary, row_of(call.workspace.stream, thread))
    scores = floats(row_of(call.workspace.scores, thread))
    keys = floats(row_of(call.workspace.keys, thread))
    highest = np.float32(-np.inf)
    for at in range(call.leaders.length):
        word = longs(row_of(call.leaders, place))[at]
        keys[at] = scores[at] + row.temperature * gumbel(noise, word) if scores[at] > -np.inf else -np.inf
        highest = max(highest, keys[at])
    return highest


@kernel
def _raised_floor(words: Any, row: Any, noise: Any, of_scores: Any, keys: int, margin: float, floor: float) -> Any:
    """Pass the likely winner's rivals. Returns its score, or for min_p alone the best one. Without one, `floor`."""
    if row.top_k:
        winner = likely_winner(row, of_scores, keys, floor)
    else:
        winner = highest_key(keys, of_scores, np.float32(floor + 2 * KEY_SLACK * row.temperature))
    if winner < 0:
        return floor
    pass_rivals(words, row, noise, margin, np.float32(floats(keys)[winner] - KEY_SLACK * row.temperature), floor)
    return floats(of_scores.exact)[winner] if row.top_k else of_scores.best


@kernel
def _pass_named(request: Any, place: int, row: Any, passed: int) -> None:
    add_words(passed, request.tokens.data + 8 * place, request.tokens.data != 0, row.vocabulary)
    for ids in (request.edits.wanted_ids, request.edits.lowered_ids):
        add_words(passed, row_of(ids, place), ids.length, row.vocabulary)
    for word in range(row.vocabulary if row.wanted else 0):
        if unsigned_bytes(row.wanted)[word]:
            add_word(passed, word)


@kernel
def _write_rest(words: Any, row: Any, weighing: Any, rest: Any, error: Any, place: int) -> None:
    mass, deviation, _ = weigh_rest(words, row, weighing, np.float32(np.inf))
    if mass > 0:
        floats(rest.data)[place] = weighing.best + weighing.temperature * math.log(mass)
        floats(error.data)[place] = deviation / mass


@kernel
def _pass_words(call: Any, place: int, thread: int, row: Any, words: Any) -> bool:
    """Returns False if every word should pass. Otherwise it has written the floor, and what is known of the rest."""
    request, out = call.request, call.out
    heap = row_of(call.workspace.heap, thread)
    of_scores = _weighing(call, place, thread, row, True, on_stack(WEIGHING_BYTES))
    of_logits = _weighing(call, place, thread, row, False, on_stack(WEIGHING_BYTES))
    if not of_scores.best < np.inf or (of_scores.best == -np.inf and request.draws):
        return False
    margin = floats(call.estimates.reach.data)[place] if request.certified else np.float32(DEVIATIONS) * words.spread
    has_top_p = (row.top_k == 0) & (row.top_p < 1)
    has_min_p = (row.top_k == 0) & (row.min_p > 0)
    reports_draw = request.report == _DRAW
    lists_logits = request.report == _LOGITS

    # 2. It comes first here, as does the logits' floor of step 3: both weigh the words before any but the leaders pass.
    logit_floor = kth_best(heap, request.best if lists_logits else 0, of_logits.exact, of_logits.count)
    if request.cut:
        weigh_rest(words, row, of_logits, np.float32(np.inf))
        share = request.cut * range_below(words, row, of_logits, np.float32(np.inf), 1)[0]
        logit_floor = min(
            logit_floor, np.float32(of_logits.best + of_logits.temperature * (math.log(share) - KEY_SLACK))
        )
    is_at_edge = has_top_p & (has_min_p | reports_draw)
    dropped = np.float32(-np.inf)
    noise = noise_at(on_stack(NOISE_BYTES))
    keys = row_of(call.workspace.keys, thread)
    if (row.samples != 0) & (row.top_k == 0) & ~has_min_p & ~is_at_edge:
        key = _draw_keys(call, place, thread, row, noise)
        if has_top_p:
            key, dropped = try_top_p(words, row, of_scores, noise, row_of(call.leaders, place), keys)
            is_at_edge = np.isnan(key)
        if not is_at_edge:
            pass_rivals(words, row, noise, margin, np.float32(key - KEY_SLACK * row.temperature), LOWEST)

    # 1. The floor.
    floor = kth_best(
        heap, max(1, row.top_k, 0 if lists_logits else words_to_list(request, row)), of_scores.exact, of_scores.count
    )
    if has_min_p & ~has_top_p:
        floor = min(floor, np.float32(of_scores.best + row.temperature * (math.log(row.min_p) - KEY_SLACK)))
    if (request.beams > 1) & (request.best > 0):
        floor = max(floor, _floor_of_item(call, place, heap))
    has_floor = (row.top_k > 0) | (has_min_p & ~has_top_p)
    if (request.may_defer != 0) & has_floor & ~reports_draw & (lists_logits | (request.best == 0)):
        _draw_keys(call, place, thread, row, noise)
        floor = _raised_floor(words, row, noise, of_scores, keys, margin, floor)
    pass_reaching(words, row, margin, floor, True)

    # 3. The words that the caller names, and the best or the heavy ones before the edits.
    _pass_named(request, place, row, words.passed)
    if logit_floor < np.inf:
        pass_reaching(words, row, margin, logit_floor, False)

    # 4. The mass.
    first_cut = FIRST_CUT_OF_LOGPROBS if reports_draw | lists_logits else FIRST_CUT
    reports_all = reports_draw & (row.top_k == 0) & ~has_min_p & ~has_top_p
    if is_at_edge | reports_all:
        at_edge = DEFERRABLE_ACCURACY if request.may_defer else NUCLEUS_ACCURACY
        accuracy = at_edge if is_at_edge else request.accuracy
        outside = (1 - row.top_p) / row.vocabulary / 2 if is_at_edge & (request.may_defer == 0) else np.inf
        cut = pass_heavy_words(words, row, of_scores, accuracy, min(first_cut * accuracy, outside))
        if np.isnan(cut):
            return False
        floor = min(floor, np.float32(cut)) if is_at_edge else floor
    accuracy = np.float64(request.accuracy)
    if call.needs_logits and np.isnan(pass_heavy_words(words, row, of_logits, accuracy, first_cut * accuracy)):
        return False
    if size_of(words.passed, row.blocks) > _most_rescored(row.vocabulary):
        return False

    floats(out.floor.data)[place] = floor
    if call.needs_logits:
        _write_rest(words, row, of_logits, out.logit_rest, out.logit_error, place)
    if has_top_p | reports_all:
        _write_rest(words, row, of_scores, out.score_rest, out.score_error, place)
    if has_top_p & ~is_at_edge:
        floats(out.score_error.data)[place] = 0
        floats(out.dropped.data)[place] = dropped
    return True


@record_tasks(_Call)
def _threshold(place: int, thread: int, call: Any) -> None:
    row = row_at(on_stack(ROW_BYTES))
    words = estimated_at(on_stack(ESTIMATED_BYTES))
    start_row(row, call.request, place, call.layout.vocabulary, call.workspace.tables, thread)
    _read_estimates(call, place, thread, row, words)
    is_sound = _read_leaders(call, place, thread, row, words)
    if call.compares_beams:
        _weigh_beam(call, place, thread, row, words, is_sound)
        return
    out = call.out
    for result in (out.floor, out.logit_rest, out.score_rest, out.dropped):
        floats(result.data)[place] = -np.inf
    for result in (out.logit_error, out.score_error):
        floats(result.data)[place] = 0

    is_listed = is_sound and _pass_words(call, place, thread, row, words)
    ints(out.size.data)[place] = size_of(words.passed, row.blocks) if is_listed else row.vocabulary
    mask = unsigned_bytes(row_of(out.mask, place))
    for word in range(row.vocabulary):
        mask[word] = not is_listed
    for block in range(row.blocks if is_listed else 0):
        bits = longs(words.passed)[block]
        while bits:
            mask[block * BLOCK_WORDS + lowest_bit(bits)] = 1
            bits &= bits - 1


def launch(
    estimates: Estimates, layout: SignLayout, leaders: Tensor, leader_logits: Tensor, request: Request,
    rounding: Rounding, *outputs: Tensor,
) -> None:  # fmt: skip
    rows, count = leaders.shape
    blocks = blocks_of(layout.vocabulary)
    beam_rows = rows if request.beams > 1 else 1
    padded = -(-count // LANES) * LANES
    workspace = _Workspace(
        edit_tables(layout.vocabulary),
        stream_buffer(layout.vocabulary),
        heap=scratch("heap", 8 * padded * request.beams),
        logits=scratch("logits", 4 * (count + LANES)),
        scores=scratch("scores", 4 * (count + LANES)),
        keys=scratch("keys", 4 * count),
        leaders=scratch("leaders", 8 * blocks),
        passed=scratch("passed", 8 * blocks),
        logit_sums=scratch("logit_sums", SUMS_BYTES * blocks, beam_rows),
        score_sums=scratch("score_sums", SUMS_BYTES * blocks),
        results=scratch("results", 4 * padded, beam_rows)._replace(stride=4 * padded),
        shifts=scratch("shifts", 4 * rows),
    )
    given = estimates, layout, leaders, leader_logits.float(), with_fp32_settings(request)
    for compares_beams in (True, False) if request.beams > 1 else (False,):
        _threshold(rows, _Call(compares_beams, *given, request.needs_logit_mass, rounding, Passed(*outputs), workspace))
