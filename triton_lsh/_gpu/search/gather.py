"""Exact logits, by every program at once: of the chosen words, or of all words for the rows that need them."""

import triton
import triton.language as tl

from ..rescore import products
from ..rounding import after_product
from ..runtime import INF, ROWS
from .choose import floors_of, spread_of
from .groups import Floors, estimated_mass, opened, read_groups, share
from .records import EDITED_SUMS, MEMBERS, RAW_SUMS, SCORED, TILE, Asked, Lists, Rules, Source, Summaries, Work
from .rules import edited, gumbel_bound, is_wanted, settings_of
from .summary import Tile, summarise, words_of

# A program takes this many groups of ROWS rows, and multiplies this many words at a time.
GROUPS, _WORDS = tl.constexpr(32), tl.constexpr(64)
_SPAN = tl.constexpr(GROUPS.value * MEMBERS.value)
# Its scratch memory holds the numbers of the words that any row chose, and then each row's choice in each group:
# the leader's number, and these flags.
SCRATCH = tl.constexpr(_SPAN.value + ROWS.value * GROUPS.value)
_LEADS, _WHOLE, _CHECKED = map(tl.constexpr, (16, 32, 64))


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
def _store_sums(work: Work, FIELD: tl.constexpr, span: tl.tensor, rows: tl.tuple, values: tl.tensor) -> None:
    """values: [any, ROWS]."""
    row, real = rows
    # The maximum keeps a product from fusing with the sum, which would give each thread other last bits.
    total = tl.sum(tl.maximum(values, 0.0), 0)
    tl.store(work.sums + (row + work.rows * FIELD) * work.spans + span, total, mask=real)


@triton.jit
def _choose(
    source: Source, kept: Summaries, rules: Rules, asked: Asked, work: Work, span: tl.tensor, rows: tl.tuple
) -> tl.tensor:
    """[GROUPS, ROWS]: each row's choice in each group. It also sums the estimates of the words that are left."""
    row = rows[0][None, :]
    group = (tl.arange(0, GROUPS) + span.to(tl.int32) * GROUPS)[:, None]
    own = settings_of(rules, asked, row)
    floors = floors_of(work, row)
    real = rows[1][None, :] & (group < kept.groups) & (floors.score < INF)
    some = read_groups(source, kept, rules, row, group, real, spread_of(source, work, row))
    leads, whole = opened(some, kept, rules, own, row, floors)
    _store_sums(work, SCORED, span, rows, tl.where(whole, MEMBERS, leads.to(tl.int32)).to(tl.float32))
    variance = some.deviation * some.deviation
    if kept.raw_rest is not None:
        rest = estimated_mass(some, (leads, whole), floors.logit, own.raw_divisor, True)
        _store_sums(work, RAW_SUMS + 1, span, rows, rest)
        _store_sums(work, RAW_SUMS + 2, span, rows, rest * variance)
    if kept.edited_rest is not None:
        rest = estimated_mass(some, (leads, whole), floors.score, own.divisor, False)
        _store_sums(work, EDITED_SUMS + 1, span, rows, rest)
        _store_sums(work, EDITED_SUMS + 2, span, rows, rest * variance)
    flags = (
        tl.where(leads, _LEADS, 0) | tl.where(whole, _WHOLE, 0) | tl.where(some.score >= floors.checked, _CHECKED, 0)
    )
    return flags | tl.maximum(some.word, 0) // kept.groups


@triton.jit
def _is_needed(
    scores: tl.tensor, logits: tl.tensor, kept: Summaries, rules: Rules, asked: Asked, row: tl.tensor, word: tl.tensor,
    floors: Floors,
) -> tl.tensor:  # fmt: skip
    """Can this exact word be part of the answer, and not only of the mass?"""
    needed = (~(scores < floors.score) & (scores != -INF)) | ~(logits < floors.logit) | is_wanted(rules, row, word)
    if kept.luckiest is not None:
        needed |= scores + gumbel_bound(rules, row, word) * settings_of(rules, asked, row).divisor >= floors.key
    if asked.tokens is not None:
        needed |= word == tl.load(asked.tokens + row)
    return needed


@triton.jit
def gather_words(
    source: Source, kept: Summaries, rules: Rules, asked: Asked, lists: Lists, work: Work, task: tl.tuple
) -> None:
    """Make the chosen words of one span of groups exact, and list or sum them. Several rows share one read of a word.

    No race: the scratch memory and the span's sums are this program's alone, and atomics give out a list's places.
    """
    span, rows, union = task
    choice = _choose(source, kept, rules, asked, work, span, rows)
    choices = union + _SPAN
    lane = tl.arange(0, ROWS)[None, :]
    tl.store(choices + tl.arange(0, GROUPS)[:, None] * ROWS + lane, choice.to(tl.int16))
    by_any = _is_chosen(choice[:, None, :], tl.arange(0, MEMBERS)[None, :, None])
    by_any = tl.reshape(tl.max(by_any.to(tl.int32), 2), [_SPAN])
    tl.store(union + tl.cumsum(by_any, 0) - 1, tl.arange(0, _SPAN).to(tl.int16), mask=by_any > 0)
    count = tl.sum(by_any)
    tl.debug_barrier()

    row = rows[0][None, :]
    own = settings_of(rules, asked, row)
    floors = floors_of(work, row)
    raw_mass, edited_mass = tl.zeros([_WORDS, ROWS], tl.float32), tl.zeros([_WORDS, ROWS], tl.float32)
    for first in range(0, count, _WORDS):
        at = first + tl.arange(0, _WORDS)
        number = tl.load(union + at, mask=at < count, other=0).to(tl.int32)
        ids = number % MEMBERS * kept.groups + span.to(tl.int32) * GROUPS + number // MEMBERS
        ids = tl.where((at < count) & (ids < rules.vocabulary), ids, -1)
        word = ids[:, None]
        member = (number % MEMBERS)[:, None]
        own_choice = tl.load(choices + (number // MEMBERS)[:, None] * ROWS + lane).to(tl.int32)
        is_chosen = _is_chosen(own_choice, member) & (word >= 0)
        if source.logits is not None:
            logits = tl.load(source.logits.data + row * source.logits.stride + word, mask=is_chosen).to(tl.float32)
        else:
            logits = _exact(source, rows[0], ids)
        scores = edited(logits, rules, own, row, word)

        is_checked = own_choice & (_CHECKED | (MEMBERS - 1)) == member + _CHECKED
        is_listed = is_chosen & (is_checked | _is_needed(scores, logits, kept, rules, asked, row, word, floors))
        place = tl.atomic_add(work.sizes + row + word * 0, 1, mask=is_listed, sem="relaxed")
        fits = is_listed & (place < lists.words.length)
        tl.store(lists.words.data + row * lists.words.stride + place, word, mask=fits)
        tl.store(lists.logits.data + row * lists.logits.stride + place, logits, mask=fits)
        raw_mass += tl.where(is_chosen & ~is_listed, share(logits, floors.logit, own.raw_divisor), 0.0)
        edited_mass += tl.where(is_chosen & ~is_listed, share(scores, floors.score, own.divisor), 0.0)
    if kept.raw_rest is not None:
        _store_sums(work, RAW_SUMS, span, rows, raw_mass)
    if kept.edited_rest is not None:
        _store_sums(work, EDITED_SUMS, span, rows, edited_mass)


@triton.jit
def read_tile(
    source: Source, kept: Summaries, rules: Rules, asked: Asked, whole_rows: tl.tensor, tile: tl.tensor,
    row: tl.tensor, real: tl.tensor,
) -> None:  # fmt: skip
    """Summarise a tile of exact logits. In a second round, compute and store them first."""
    word = words_of(tile, kept.groups, rules.vocabulary)
    stored = source.logits.data + row[None, :] * source.logits.stride + word[:, None]
    inside = real[None, :] & (word >= 0)[:, None]
    if source.SECOND:
        logits = _exact(source, row, word)
        tl.store(stored, logits, mask=inside)
    else:
        logits = tl.load(stored, mask=inside, other=-INF).to(tl.float32)
    summarise(Tile(logits, logits, logits, tl.zeros([TILE], tl.float32)), kept, rules, asked, tile, row, real)
    if asked.WHOLE_ROW:
        tl.store(whole_rows + row[None, :] * rules.vocabulary + word[:, None], logits, mask=inside)


@triton.jit
def rows_of(work: Work, row_block: tl.tensor, ONLY_OPEN: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """ROWS rows, all in range, and which of them are to be worked on."""
    row = row_block * ROWS + tl.arange(0, ROWS)
    real = row < work.rows
    if ONLY_OPEN:
        real &= tl.load(work.is_open + row, mask=real, other=0) != 0
    return tl.minimum(row, work.rows - 1), real
