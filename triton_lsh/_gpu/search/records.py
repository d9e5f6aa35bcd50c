"""The kernels' arguments. A field in capitals is a constant that they are compiled for.

Triton 3.6 cannot compare a record with None if one of its fields is None, so the kernels ask a field.
"""

from typing import Any, NamedTuple

import triton.language as tl
from torch import Tensor

from ...ops._request import Found, NoiseSource, RowSettings, Settings

# Word w is member w // groups of group w % groups. That puts the frequent words, whose ids are low, in different ones.
MEMBERS = tl.constexpr(16)
# The words that are multiplied and summarised together.
TILE = tl.constexpr(128)
# It stands for infinity where a difference of two must not be NaN.
HUGE = tl.constexpr(3e38)
# The columns of `Work.facts`. The scan writes the first, and the fields of `Floors` follow it.
SPREAD, FLOORS, FACTS = map(tl.constexpr, (0, 1, 8))
# The first axis of `Work.sums`. Three start at RAW_SUMS and at EDITED_SUMS, relative to the logits' or scores' floor:
# the mass of the exact words that are not listed, that of the estimated ones, and that again weighted by its variance.
SCORED, RAW_SUMS, EDITED_SUMS, SUMS = map(tl.constexpr, (0, 1, 4, 7))
# The columns of `Rules.table`.
SHIFT, COUNT, WANTED, ENTRY = map(tl.constexpr, range(4))
# `Work.counters`: how many rows the first round has left open, and then a ticket and a finished count for each round.
OPEN_ROWS, TICKETS, COUNTERS = map(tl.constexpr, (0, 32, 256))


class Rows(NamedTuple):
    """A tensor [rows or 1, length]. Its stride is 0 where all rows share it."""

    data: Tensor
    stride: int
    length: int


class Rules(NamedTuple):
    """What makes a score and a draw of a logit.

    slots: [rows, padded vocabulary], each word's entry in its row of `table`, or 0 if no list of ids names it.
    table: fp32 [rows, entries, ENTRY].
    """

    settings: Settings
    per_row: RowSettings
    noise: NoiseSource
    banned_mask: Rows | None
    wanted_mask: Rows | None
    bias: Rows | None
    slots: Rows | None
    table: Rows | None
    vocabulary: int
    EDITED: Any


class Asked(NamedTuple):
    """A `Question`. NORMALISED: it needs the logits' mass. LISTS: `best` is not 0. SHARED: nor is `beams` 1."""

    tokens: Tensor | None
    offsets: Tensor | None
    best: int
    beams: int
    accuracy: float
    cut: float
    DRAWS: Any
    REPORT: Any
    NORMALISED: Any
    LISTS: Any
    SHARED: Any
    WHOLE_ROW: Any
    CERTIFIED: Any


class Summaries(NamedTuple):
    """What is kept of each group of words, [rows, groups]. Its *leader* is the word with the highest bound.

    leader: int32, that bound as an ordered integer, with the member's number in its low bits.
    logit, score: the leader's estimate, as it is and edited. Without edits they are one tensor.
    others: the highest bound of the other words. raw_rest, edited_rest: their estimated mass, relative to that bound.
    heaviest: the most that one of them, or a crowd that a member belongs to, can weigh in the mass, as a logit.
    luckiest: the most that one of them can reach with its noise.
    """

    leader: Tensor
    logit: Tensor
    score: Tensor
    others: Tensor
    raw_rest: Tensor | None
    edited_rest: Tensor | None
    heaviest: Tensor | None
    luckiest: Tensor | None
    groups: int


class Lists(NamedTuple):
    """Each row's list: words, and their exact logits. kept_words, kept_scores: those that a draw can keep, edited.

    sharing: where the list is given, how many rows in turn have the same words.
    """

    words: Rows
    logits: Rows
    kept_words: Rows
    kept_scores: Rows
    sharing: int | None = None


class Work(NamedTuple):
    """sizes: [rows] int32, of the lists. is_open: [rows] int32, 1 where the first round has not decided the row.

    sums: fp32 [SUMS, rows, spans], from each span of groups. spare: int64 [rows, any], keys that are being sorted.
    offered_scores, offered_places: [rows, best], each row's best for its item, where it has several.
    """

    facts: Tensor
    counters: Tensor
    sizes: Tensor
    is_open: Tensor | None
    sums: Tensor
    spare: Rows | None
    offered_scores: Tensor | None
    offered_places: Tensor | None
    rows: int
    spans: int


class Source(NamedTuple):
    """Where a round's logits come from.

    head: a `Rescoring`, where they have to be computed. errors: [vocabulary], where the summaries are of estimates.
    logits: every word's, where there are any. SECOND: it computes those, for the rows that a first round left open.
    """

    head: Any
    errors: Tensor | None
    logits: Rows | None
    SECOND: Any = tl.constexpr(False)


class Job(NamedTuple):
    """All that a round reads and writes.

    Kernels spell out `job.asked.LISTS`: giving a record a local name would turn its constants into values.
    """

    source: Source
    kept: Summaries
    rules: Rules
    asked: Asked
    lists: Lists
    work: Work
    out: Found
