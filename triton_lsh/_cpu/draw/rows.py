"""Draw each row's token, and report on it. A thread takes one row at a time."""

import math
from typing import Any

import numpy as np

from ...ops._draw import SETTINGS, Report
from ..runtime import kernel, on_stack, take_next, tasks
from ..sign.words import rescore
from ..simd import doubles, floats, ints, longs, unsigned_bytes
from .noise import fill_keyed
from .ranking import begin, descend, is_exhausted, score_at, word_at
from .truncation import total_mass, truncate
from .walk import WALK_BYTES, edited_word, walk_at

# The token of a row that hashing gave up on.
UNFINISHED = -1
# A thread's scratch memory, in bytes a word: bounds, noise, the heap, the ranking and its masses.
_WORKSPACE = 4 + 4 + 8 + 8 + 8
_SETTINGS, _LOGITS, _DRAW = len(SETTINGS), int(Report.LOGITS), int(Report.DRAW)


def workspace_bytes(vocabulary: int) -> int:
    return _WORKSPACE * (vocabulary + 127 & -64)


@kernel
def _clear_rules(walk: Any) -> None:
    walk.shift = walk.counts = walk.noise = 0
    walk.top_k, walk.top_p, walk.min_p, walk.divisor = 0, 1, 0, 1


@kernel
def _read_rules(frame: Any, walk: Any, own_noise: int) -> None:
    settings, place, vocabulary = floats(frame.settings + 4 * walk.place * _SETTINGS), walk.place, frame.vocabulary
    _clear_rules(walk)
    walk.repetition, walk.frequency, walk.presence = settings[4], settings[5], settings[6]
    walk.shift = frame.shift and frame.shift + 4 * place * frame.shift_stride
    walk.counts = frame.counts and frame.counts + 4 * place * vocabulary
    if settings[0] > 0 and (frame.noise or frame.seeds):
        walk.divisor, walk.top_k, walk.top_p, walk.min_p = settings[0], settings[1], settings[2], settings[3]
        walk.noise, walk.uniform = own_noise if frame.seeds else frame.noise + 4 * place * vocabulary, frame.seeds != 0
        if frame.seeds:
            fill_keyed(
                own_noise, longs(frame.seeds)[place], longs(frame.positions)[place], frame.first_word, vocabulary
            )


@kernel
def _rank(frame: Any, walk: Any, count: int) -> None:
    while walk.count < count and not (walk.failed or (walk.count and is_exhausted(walk))):
        descend(frame, walk, -np.inf)


@kernel
def _list_best(frame: Any, walk: Any, kept: int) -> None:
    """Of equal scores, the ranking has the highest id first, and the list has the lowest."""
    words, scores = longs(frame.best_words + 8 * walk.place * frame.best), floats(frame.best_scores)
    start = end = 0
    for rank in range(frame.best):
        if rank == end and rank < kept:
            start = rank
            while end < kept and score_at(walk, end) == score_at(walk, start):
                end += 1
        words[rank] = word_at(walk, end - 1 - (rank - start)) if rank < kept else -1
        scores[walk.place * frame.best + rank] = score_at(walk, rank) if rank < kept else -np.inf


@kernel
def _logit(frame: Any, walk: Any, word: int) -> Any:
    if not frame.weight:
        return floats(frame.logits)[walk.row * frame.columns + word]
    words, out = on_stack(128), on_stack(64)
    longs(words)[0] = word
    rescore(frame, walk.row, words, 1, out)
    return floats(out)[0]


@kernel
def _draw(frame: Any, walk: Any) -> int:
    begin(frame, walk)
    truncated, whole = walk.top_k >= 1 or walk.top_p < 1 or walk.min_p > 0, frame.report == _DRAW
    if walk.noise and not (truncated or whole or frame.best) and walk.waiting:
        return walk.winner
    _rank(frame, walk, 1)
    if walk.failed:
        return UNFINISHED
    token, kept = walk.winner, frame.vocabulary
    if truncated:
        rank, count, close, close_edge = truncate(frame, walk, whole)
        token, kept = word_at(walk, rank), count if whole else kept
        unsigned_bytes(frame.close)[walk.place] = close or (close_edge and whole and frame.best > 0)
    elif not walk.noise:
        for rank in range(walk.count):
            token = word_at(walk, rank) if score_at(walk, rank) == score_at(walk, 0) else token
    if whole:
        mass = doubles(walk.above)[kept] if truncated else total_mass(frame, walk)
        floats(frame.normaliser)[walk.place] = score_at(walk, 0) + math.log(mass)
    if frame.report != _LOGITS:
        _rank(frame, walk, min(frame.best, kept))
        _list_best(frame, walk, min(walk.count, kept))
    return token


@kernel
def _report_logits(frame: Any, walk: Any) -> None:
    _clear_rules(walk)
    begin(frame, walk)
    _rank(frame, walk, max(frame.best, 1))
    if not walk.failed:
        floats(frame.normaliser)[walk.place] = score_at(walk, 0) + math.log(total_mass(frame, walk))
        _list_best(frame, walk, walk.count)


@kernel
def _first_largest(frame: Any, walk: Any) -> int:
    """As torch's argmax, for a row of exact logits that holds NaN or infinity, or nothing finite."""
    token, best = 0, -np.inf
    for word in range(frame.vocabulary):
        score = edited_word(walk, _logit(frame, walk, word), word)
        if score != score:
            return word
        if score > best:
            token, best = word, score
    return token


@kernel
def _draw_and_report(frame: Any, walk: Any) -> int:
    """A row that fails while hashed is left to the dense product. One that fails there is not finite."""
    token, place = _draw(frame, walk), walk.place
    if walk.failed:
        if frame.weight:
            return UNFINISHED
        token, unsigned_bytes(frame.close)[place] = _first_largest(frame, walk), True
    if frame.report == _LOGITS:
        walk.failed = False
        _report_logits(frame, walk)
    if walk.failed:
        if frame.weight:
            return UNFINISHED
        floats(frame.normaliser)[place] = np.nan
        _list_best(frame, walk, 0)
    floats(frame.scores)[place] = edited_word(walk, _logit(frame, walk, token), token)
    return token


@tasks
def draw_rows(thread: int, frame: Any) -> None:
    walk, size = walk_at(on_stack(WALK_BYTES)), frame.vocabulary + 127 & -64
    memory = frame.workspace + thread * size * _WORKSPACE
    walk.upper, own_noise, walk.heap = memory, memory + 4 * size, memory + 8 * size
    walk.ranked, walk.above = memory + 16 * size, memory + 24 * size
    row = take_next(frame.next_row)
    while row < frame.rows:
        walk.row, walk.place, walk.coarse = row, longs(frame.places)[row], frame.weight != 0 and frame.bits < 4
        walk.scored = walk.failed = 0
        unsigned_bytes(frame.close)[walk.place], floats(frame.normaliser)[walk.place] = False, 0
        _read_rules(frame, walk, own_noise)
        longs(frame.tokens)[walk.place] = _draw_and_report(frame, walk)
        ints(frame.scored)[walk.place] = walk.scored if frame.weight else frame.vocabulary
        row = take_next(frame.next_row)
