"""Exact logits, by every program at once: of the chosen words, or of all words for the rows that need them."""

from typing import NamedTuple

import triton
import triton.language as tl

from ..rescore import products
from ..rounding import after_product
from ..runtime import INF, ROWS
from .choose import floors_of, spread_of
from .groups import Floors, estimated_mass, opened, read_groups, share
from .records import EDITED_SUMS, MEMBERS, RAW_SUMS, SCORED, TILE, Job, Source, Work
from .rules import edited, gumbel_bound, is_wanted, settings_of
from .summary import Tile, summarise, words_of

# A program takes this many groups of ROWS rows, and multiplies this many words at a time.
GROUPS, _WORDS = tl.constexpr(32), tl.constexpr(64)
_SPAN = tl.constexpr(GROUPS.value * MEMBERS.value)
# Its scratch memory holds the numbers of the words that any row chose, and then each row's choice in each group:
# the leader's number, and these flags.
SCRATCH = tl.constexpr(_SPAN.value + ROWS.value * GROUPS.value)
_LEADS, _WHOLE, _CHECKED = map(tl.constexpr, (16, 32, 64))


class RowBlock(NamedTuple):
    """ROWS rows, all in range, and which of them are to be worked on."""

    row: tl.tensor
    real: tl.tensor


@triton.jit
def _exact(source: Source, row: tl.tensor, word: tl.tensor) -> tl.tensor:
    """[words, ROWS], from the weights. A word of -1 gives a value that means nothing."""
    head = source.head
    sums = products(head.hidden, row, head.weight, head.bias, word, head.dim)
    return after_product(head, sums, word[:, None])


@triton.jit
def _is_chosen(choice: tl.tensor, member: tl.tensor) -> tl.tensor:
    return (choice & _WHOLE != 0) | (choice & (_LEADS | (MEMBERS - 1)) == member + _LEADS)


@triton.jit
def _store_sums(work: Work, FIELD: tl.constexpr, span: tl.tensor, rows: RowBlock, values: tl.tensor) -> None:
    """values: [any, ROWS]."""
    # The maximum keeps a product from fusing with the sum, which would give each thread other last bits.
    total = tl.sum(tl.maximum(values, 0.0), 0)
    tl.store(work.sums + (rows.row + work.rows * FIELD) * work.spans + span, total, mask=rows.real)


@triton.jit
def _choose(job: Job, span: tl.tensor, rows: RowBlock) -> tl.tensor:
    """[GROUPS, ROWS]: each row's choice in each group. It also sums the estimates of the words that are left."""
    row = rows.row[None, :]
    group = (tl.arange(0, GROUPS) + span.to(tl.int32) * GROUPS)[:, None]
    own = settings_of(job.rules, job.asked, row)
    floors = floors_of(job.work, row)
    real = rows.real[None, :] & (group < job.kept.groups) & (floors.score < INF)
    some = read_groups(job.source, job.kept, job.rules, row, group, real, spread_of(job.source, job.work, row))
    chosen = opened(some, job.kept, job.rules, own, row, floors)
    _store_sums(job.work, SCORED, span, rows, tl.where(chosen.whole, MEMBERS, chosen.leads.to(tl.int32)).to(tl.float32))
    variance = some.deviation * some.deviation
    if job.kept.raw_rest is not None:
        rest = estimated_mass(some, chosen, floors.logit, own.raw_divisor, True)
        _store_sums(job.work, RAW_SUMS + 1, span, rows, rest)
        _store_sums(job.work, RAW_SUMS + 2, span, rows, rest * variance)
    if job.kept.edited_rest is not None:
        rest = estimated_mass(some, chosen, floors.score, own.divisor, False)
        _store_sums(job.work, EDITED_SUMS + 1, span, rows, rest)
        _store_sums(job.work, EDITED_SUMS + 2, span, rows, rest * variance)
    flags = tl.where(chosen.leads, _LEADS, 0) | tl.where(chosen.whole, _WHOLE, 0)
    flags |= tl.where(some.score >= floors.checked, _CHECKED, 0)
    return flags | tl.maximum(some.word, 0) // job.kept.groups


@triton.jit
def _is_needed(
    job: Job, scores: tl.tensor, logits: tl.tensor, row: tl.tensor, word: tl.tensor, floors: Floors
) -> tl.tensor:
    """Can this exact word be part of the answer, and not only of the mass?"""
    needed = (~(scores < floors.score) & (scores != -INF)) | ~(logits < floors.logit) | is_wanted(job.rules, row, word)
    if job.kept.luckiest is not None:
        needed |= (
            scores + gumbel_bound(job.rules, row, word) * settings_of(job.rules, job.asked, row).divisor >= floors.key
        )
    if job.asked.tokens is not None:
        needed |= word == tl.load(job.asked.tokens + row)
    return needed


@triton.jit
def gather_words(job: Job, span: tl.tensor, rows: RowBlock, union: tl.tensor) -> None:
    """Make the chosen words of one span of groups exact, and list or sum them. Several rows share one read of a word.

    No race: the scratch memory and the span's sums are this program's alone, and atomics give out a list's places.
    """
    choice = _choose(job, span, rows)
    choices = union + _SPAN
    lane = tl.arange(0, ROWS)[None, :]
    tl.store(choices + tl.arange(0, GROUPS)[:, None] * ROWS + lane, choice.to(tl.int16))
    by_any = _is_chosen(choice[:, None, :], tl.arange(0, MEMBERS)[None, :, None])
    by_any = tl.reshape(tl.max(by_any.to(tl.int32), 2), [_SPAN])
    tl.store(union + tl.cumsum(by_any, 0) - 1, tl.arange(0, _SPAN).to(tl.int16), mask=by_any > 0)
    count = tl.sum(by_any)
    tl.debug_barrier()

    row = rows.row[None, :]
    own = settings_of(job.rules, job.asked, row)
    floors = floors_of(job.work, row)
    raw_mass, edited_mass = tl.zeros([_WORDS, ROWS], tl.float32), tl.zeros([_WORDS, ROWS], tl.float32)
    for first in range(0, count, _WORDS):
        at = first + tl.arange(0, _WORDS)
        number = tl.load(union + at, mask=at < count, other=0).to(tl.int32)
        ids = number % MEMBERS * job.kept.groups + span.to(tl.int32) * GROUPS + number // MEMBERS
        ids = tl.where((at < count) & (ids < job.rules.vocabulary), ids, -1)
        word = ids[:, None]
        member = (number % MEMBERS)[:, None]
        own_choice = tl.load(choices + (number // MEMBERS)[:, None] * ROWS + lane).to(tl.int32)
        is_chosen = _is_chosen(own_choice, member) & (word >= 0)
        if job.source.logits is not None:
            logits = tl.load(job.source.logits.data + row * job.source.logits.stride + word, mask=is_chosen).to(
                tl.float32
            )
        else:
            logits = _exact(job.source, rows.row, ids)
        scores = edited(logits, job.rules, own, row, word)

        is_checked = own_choice & (_CHECKED | (MEMBERS - 1)) == member + _CHECKED
        is_listed = is_chosen & (is_checked | _is_needed(job, scores, logits, row, word, floors))
        place = tl.atomic_add(job.work.sizes + row + word * 0, 1, mask=is_listed, sem="relaxed")
        fits = is_listed & (place < job.lists.words.length)
        tl.store(job.lists.words.data + row * job.lists.words.stride + place, word, mask=fits)
        tl.store(job.lists.logits.data + row * job.lists.logits.stride + place, logits, mask=fits)
        raw_mass += tl.where(is_chosen & ~is_listed, share(logits, floors.logit, own.raw_divisor), 0.0)
        edited_mass += tl.where(is_chosen & ~is_listed, share(scores, floors.score, own.divisor), 0.0)
    if job.kept.raw_rest is not None:
        _store_sums(job.work, RAW_SUMS, span, rows, raw_mass)
    if job.kept.edited_rest is not None:
        _store_sums(job.work, EDITED_SUMS, span, rows, edited_mass)


@triton.jit
def read_tile(job: Job, tile: tl.tensor, rows: RowBlock) -> None:
    """Summarise a tile of exact logits. In a second round, compute and store them first."""
    word = words_of(tile, job.kept.groups, job.rules.vocabulary)
    stored = job.source.logits.data + rows.row[None, :] * job.source.logits.stride + word[:, None]
    inside = rows.real[None, :] & (word >= 0)[:, None]
    if job.source.SECOND:
        logits = _exact(job.source, rows.row, word)
        tl.store(stored, logits, mask=inside)
    else:
        logits = tl.load(stored, mask=inside, other=-INF).to(tl.float32)
    summarise(
        Tile(logits, logits, logits, tl.zeros([TILE], tl.float32)),
        job.kept,
        job.rules,
        job.asked,
        tile,
        rows.row,
        rows.real,
    )
    if job.asked.WHOLE_ROW:
        tl.store(job.out.logits + rows.row[None, :] * job.rules.vocabulary + word[:, None], logits, mask=inside)


@triton.jit
def rows_of(work: Work, row_block: tl.tensor, ONLY_OPEN: tl.constexpr) -> RowBlock:
    row = row_block * ROWS + tl.arange(0, ROWS)
    real = row < work.rows
    if ONLY_OPEN:
        real &= tl.load(work.is_open + row, mask=real, other=0) != 0
    return RowBlock(tl.minimum(row, work.rows - 1), real)
