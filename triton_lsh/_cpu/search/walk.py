"""The state of a walk down one row's words, best first.

Every word has an upper bound on its score. Lowering the floor makes the words whose bounds reach it exact, and lists
them. A listed word joins the ranking once the floor has passed it, so the ranking is always a prefix of the true order.
"""

from typing import Any, NamedTuple

from ...ops._request import Settings
from ..best import key_of, place_of, score_of
from ..runtime import dtype_of, inlined, kernel, record_at
from ..simd import longs
from .memory import logits_of
from .records import Memory, ThreadMemory, memory_at, place_of_row

_LAST_WORD = 2**31 - 1


class Ranking(NamedTuple):
    """size: how many words are listed. ranked: how many of them are in order. best: the first one's score.

    highest: the largest bound under the floor. stride: how far the floor is lowered next.
    """

    size: int
    ranked: int
    best: float
    floor: float
    highest: float
    stride: float


class Luck(NamedTuple):
    """The row's noise, as a table, a stream of the twister's words, or two keys; and the winner among all words."""

    table: int
    stream: int
    first_key: int
    second_key: int
    winner: int
    winner_score: float


class Walk(NamedTuple):
    """row, place: among the group's rows, and among the caller's. logits, exact: the row's `RowMemory`.

    own: the thread's memory.
        peaks: each block's highest bound on a score that is not listed. listed: a bit for each word.
        touched: whether a block has edits, in `shift` and `counts`. luck: a number for each noted word.
        keys: the ranking, and then the other listed words. above: fp64, the mass above each rank.
        words, leaders: room for lists of ids, and for a heap.
    is_edited: scores are the edited logits, and not the plain ones. divisor: the temperature that applies to them.
    checked, squares: how many estimates were compared with their logits, and their squared errors in deviations.
    failed: the index has given the row up.
    """

    row: int
    place: int
    logits: int
    exact: int
    own: ThreadMemory
    settings: Settings
    ranking: Ranking
    luck: Luck
    is_edited: int
    scored: int
    checked: int
    failed: int
    divisor: float
    squares: float


WALK_BYTES = dtype_of(Walk).itemsize
_THREAD_PARTS = len(ThreadMemory._fields)
_OWN, _THREADS = dtype_of(Walk).fields["own"][1], dtype_of(Memory).fields["threads"][1]  # type: ignore[index]
walk_at = record_at(Walk)


@kernel
def new_walk(call: Any, thread: int, room: int) -> Any:
    for part in range(_THREAD_PARTS):
        longs(room + _OWN)[part] = longs(call.memory + _THREADS)[part] + thread * memory_at(call.memory).thread_stride
    return walk_at(room)


@kernel
def move_to(call: Any, walk: Any, row: int) -> None:
    memory = memory_at(call.memory)
    walk.row = row
    walk.place = place_of_row(call, row)
    walk.logits = logits_of(call, row)
    walk.exact = memory.rows.exact + row * memory.row_strides.exact
    walk.scored = walk.checked = walk.failed = walk.squares = 0


@inlined
def rank_key(score: float, word: int) -> int:
    """Of equal scores the higher id ranks first, since top_p drops the lower ids first."""
    return key_of(score, _LAST_WORD - word)


@inlined
def score_at(walk: Any, rank: int) -> Any:
    return score_of(longs(walk.own.keys)[rank])


@inlined
def word_at(walk: Any, rank: int) -> int:
    return _LAST_WORD - place_of(longs(walk.own.keys)[rank])
