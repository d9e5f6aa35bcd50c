"""Answer each row from its ranking. A thread takes one row at a time. `answer_rows` shows the order."""

import math
from typing import Any

import numpy as np

from ...ops._bounds import NORMALISER_DEVIATIONS
from ...ops._head import SUM_SLACK
from ...ops._request import ScoreKind
from ..best import EMPTY, key_of, replace_worst
from ..runtime import inlined, kernel, on_stack, stage, take_next
from ..simd import doubles, floats, ints, longs, unsigned_bytes
from .items import pick
from .mass import total_mass
from .memory import offers_of
from .noise import find_winner
from .ranking import begin, rank, sweep
from .records import UNFINISHED
from .rules import divisor_of, edited_word, read_edits, read_settings
from .truncation import truncate
from .walk import WALK_BYTES, move_to, new_walk, score_at, word_at
from .whole_rows import start_row, write_whole_row
from .words import rescore

_SCORES = int(ScoreKind.SCORES)
_LOGITS = int(ScoreKind.LOGITS)
_DRAW = int(ScoreKind.DRAW)


@kernel
def _first_best(walk: Any) -> int:
    """As torch's argmax. Of equal scores, the ranking has the lowest id last."""
    keys = longs(walk.own.keys)
    word = 0
    for place in range(walk.ranking.ranked):
        word = word_at(walk, place) if keys[place] >> 32 == keys[0] >> 32 else word
    return word


@kernel
def _draw(call: Any, walk: Any) -> tuple[int, int]:
    """The token; and if a truncated draw is to be reported, how many words it kept, or else 0."""
    own = walk.settings
    close = unsigned_bytes(call.out.close)
    close[walk.place] = not abs(walk.ranking.best) < np.inf
    if own.temperature == 0 or close[walk.place] or walk.failed:
        return _first_best(walk), 0
    find_winner(call, walk)
    if not (own.top_k or own.top_p < 1 or own.min_p) or walk.failed:
        return walk.luck.winner, 0
    whole = call.question.report == _DRAW
    winner, kept, is_close, edge_is_close = truncate(call, walk, whole)
    close[walk.place] = is_close or (edge_is_close and whole and call.question.best > 0)
    return word_at(walk, winner), kept if whole else 0


@kernel
def _normalise(call: Any, walk: Any, kept: int) -> float:
    """Write the normaliser of the walk's scores, or of the `kept` best. Returns the log of their mass."""
    if not abs(walk.ranking.best) < np.inf or walk.failed:
        mass = np.nan
        deviation = 0.0
    elif kept:
        mass = doubles(walk.own.above)[kept]
        deviation = 0.0
    else:
        mass, deviation = total_mass(call, walk, call.question.accuracy)
    floats(call.out.normaliser)[walk.place] = walk.ranking.best / walk.divisor + math.log(mass)
    floats(call.out.normaliser_error)[walk.place] = deviation / mass
    return math.log(mass)


@inlined
def _raw_divisor(call: Any, walk: Any) -> float:
    return 1.0 if call.question.draws else divisor_of(walk.settings.temperature)


@inlined
def _loss_and_offset(call: Any, walk: Any) -> tuple[Any, Any]:
    """What is taken from a score, and then added to it, to rank it among its item's."""
    loss = np.float32(_raw_divisor(call, walk)) * floats(call.out.normaliser)[walk.place]
    return loss, floats(call.question.offsets)[walk.place] if call.question.offsets else np.float32(0)


@kernel
def _reported(call: Any, walk: Any, score: float, log_mass: float) -> Any:
    if call.question.report != _SCORES:
        return np.float32((np.float64(score) - walk.ranking.best) / walk.divisor - log_mass)
    loss, offset = _loss_and_offset(call, walk)
    return np.float32(score) - loss + offset


@kernel
def _offer(call: Any, walk: Any, count: int, log_mass: float) -> None:
    """Keep the best of the first `count` listed words, for `pick`."""
    best = call.question.best
    heap = longs(offers_of(call, walk.row))
    for place in range(best):
        heap[place] = EMPTY
    first = walk.row % call.question.beams * call.vocabulary
    for place in range(count):
        key = key_of(_reported(call, walk, score_at(walk, place), log_mass), first + word_at(walk, place))
        if key > heap[0]:
            replace_worst(heap, best, key)


@kernel
def _token_score(call: Any, walk: Any, token: int, log_mass: float) -> Any:
    if not 0 <= token < call.vocabulary:
        return np.float32(-np.inf)
    longs(walk.own.words)[0] = token
    rescore(call, walk, 1)
    return _reported(call, walk, edited_word(walk, floats(walk.logits)[token], token), log_mass)


@kernel
def _answer(call: Any, walk: Any) -> None:
    question = call.question
    out = call.out
    place = walk.place
    is_valid = read_settings(call, walk)
    has_edits = read_edits(call, walk)
    token = longs(question.tokens)[place] if question.tokens else 0
    kept = 0
    log_mass = 0.0
    divisor = divisor_of(walk.settings.temperature)

    # 1. Draw, from the scores.
    if question.draws:
        begin(call, walk, has_edits, divisor)
        token, kept = _draw(call, walk)

    # 2. Normalise: the same scores, or the logits.
    if question.report == _DRAW:
        if not question.draws:
            begin(call, walk, has_edits, divisor)
        log_mass = _normalise(call, walk, kept)
    elif question.accuracy:
        begin(call, walk, False, _raw_divisor(call, walk))
        log_mass = _normalise(call, walk, 0)
        if question.cut and not walk.failed:
            doubt = NORMALISER_DEVIATIONS * floats(out.normaliser_error)[place] + 1e-4
            sweep(
                call, walk, np.float32(walk.ranking.best + walk.divisor * (log_mass + math.log(question.cut) - doubt))
            )

    # 3. Report. The rows of an item only offer what they have, until they know how far to look.
    if question.report == _SCORES and (has_edits if question.accuracy else not question.draws):
        begin(call, walk, has_edits, divisor)
    has_token = question.draws or question.tokens
    floats(out.scores)[place] = _token_score(call, walk, token, log_mass) if has_token else 0
    longs(out.tokens)[place] = token if is_valid else -1
    if question.best and question.beams == 1 and not kept:
        rank(call, walk, question.best, -np.inf)
    if question.best:
        _offer(call, walk, kept or walk.ranking.size, log_mass)


@kernel
def _finish(call: Any, walk: Any, is_last: bool) -> None:
    if is_last and call.question.whole_row and not walk.failed:
        write_whole_row(call, walk)
    floats(call.out.floor)[walk.place] = walk.ranking.floor if call.codes.bits else -np.inf
    ints(call.out.scored)[walk.place] = UNFINISHED if walk.failed else walk.scored


@stage
def answer_rows(thread: int, call: Any, is_second: bool) -> None:
    """Items of several rows take a second turn, after `pick`, in which each row ranks as far as its item needs."""
    walk = new_walk(call, thread, on_stack(WALK_BYTES))
    question = call.question
    row = take_next(call.group.next)
    while row < call.group.rows:
        move_to(call, walk, row)
        if is_second:
            _widen(call, walk)
        else:
            floats(call.out.normaliser)[walk.place] = floats(call.out.normaliser_error)[walk.place] = 0
            unsigned_bytes(call.out.close)[walk.place] = False
            # Rows that are listed come back from the index, which has said whether it was stale.
            if not call.group.places:
                unsigned_bytes(call.out.stale)[walk.place] = False
            start_row(call, walk)
            if not walk.failed:
                _answer(call, walk)
        _finish(call, walk, is_second or question.beams == 1)
        if question.beams == 1 and question.best and not walk.failed:
            pick(call, row)
        row = take_next(call.group.next)


@kernel
def _widen(call: Any, walk: Any) -> None:
    """Rank the row's words that reach the last of its item's best so far."""
    question = call.question
    first = walk.place - walk.row % call.question.beams
    walk.scored = ints(call.out.scored)[walk.place]
    walk.failed = walk.scored == UNFINISHED
    if walk.failed:
        return
    read_settings(call, walk)
    begin(call, walk, read_edits(call, walk), divisor_of(walk.settings.temperature))
    last = floats(call.out.best_scores)[(first // question.beams + 1) * question.best - 1]
    loss, offset = _loss_and_offset(call, walk)
    lowest = np.float64(last) - offset + loss
    if abs(lowest) < np.inf:
        lowest -= SUM_SLACK * (abs(last) + abs(offset) + abs(loss))
    rank(call, walk, question.best, lowest if lowest == lowest else -np.inf)
    _offer(call, walk, walk.ranking.size, 0.0)
