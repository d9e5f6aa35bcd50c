"""`decide`'s first launch: the work on each word, spread over many programs. One program then answers for each row."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..contract._request import Request
from .edits import EditTables, edit_of, edit_tables, edited
from .noise import Noise, gumbel
from .runtime import INF, OPTIONS, ceiling, launched, split_program
from .selection import GROUP, ordered
from .settings import GivenSettings, applied_settings

TILE = tl.constexpr(1024)
# The last axis of `Scored.tiles`: how many of the tile's words the row lists, and the place of its given token, or -1.
LISTED, TOKEN_PLACE, TILE_FIELDS = map(tl.constexpr, range(3))


class Listed(NamedTuple):
    """The arguments of `decide`. `sharing` consecutive rows have one list of `length` ids."""

    logits: Tensor
    ids: Tensor | None
    mask: Tensor | None
    tokens: Tensor | None
    length: int


class Values(NamedTuple):
    """data: [rows, capacity] fp32, -inf for a word that the row does not list.

    peaks: [rows, capacity / GROUP], each group's highest value, as `ordered` gives it.
    """

    data: Tensor
    peaks: Tensor


class Scored(NamedTuple):
    """noise: [rows, capacity] fp32. tiles: [rows, capacity / TILE, TILE_FIELDS] int32.

    Nothing is written for a tile of padding. A row with top_k gets no noise, since few of its words will need any.
    """

    scores: Values
    logits: Values | None
    noise: Tensor | None
    tiles: Tensor
    capacity: int


@triton.jit
def has_ids(ids: tl.tensor, tile: tl.tensor, length: int) -> tl.tensor:
    """Does the tile start before the list's padding?"""
    return tl.load(ids + tile * TILE, mask=tile * TILE < length, other=-1) != -1


@triton.jit
def _write(out: Values, start: tl.tensor, values: tl.tensor) -> None:
    tl.store(out.data + start + tl.arange(0, TILE), values)
    peaks = tl.max(tl.reshape(ordered(values), [TILE // GROUP, GROUP]), 1)
    tl.store(out.peaks + start // GROUP + tl.arange(0, TILE // GROUP), peaks)


@launched
@triton.jit(do_not_specialize=["sharing"])
def score_kernel(
    listed: Listed, given: GivenSettings, tables: EditTables, noise: Noise, out: Scored, whole_rows: tl.tensor,
    sharing: int,
) -> None:  # fmt: skip
    row, tile = split_program(out.capacity // TILE)
    place = tile.to(tl.int32) * TILE + tl.arange(0, TILE)
    word = place
    is_listed = place < listed.length
    if listed.ids is not None:
        own_ids = listed.ids + (row.to(tl.int32) // sharing).to(tl.int64) * listed.length
        if not has_ids(own_ids, tile, listed.length):
            return
        ids = tl.load(own_ids + place, mask=is_listed, other=-1)
        word = ids.to(tl.int32)
        is_listed = (ids >= 0) & (ids < given.vocabulary)
    summary = out.tiles + tl.program_id(0).to(tl.int64) * TILE_FIELDS
    if listed.mask is not None:
        is_listed &= tl.load(listed.mask + row * given.vocabulary + word, mask=is_listed, other=0) != 0
    tl.store(summary + LISTED, tl.sum(is_listed.to(tl.int32)))
    if listed.tokens is not None:
        tl.store(summary + TOKEN_PLACE, tl.max(tl.where(is_listed & (word == tl.load(listed.tokens + row)), place, -1)))

    logits = tl.load(listed.logits + row * listed.length + place, mask=is_listed, other=0.0).to(tl.float32)
    settings = applied_settings(given, row)
    scores = edited(logits, edit_of(tables, row, word, is_listed), settings)
    scores = tl.where(tl.abs(scores) < tl.where(settings.all_tie, INF, 0.0), 0.0, scores)
    start = row * out.capacity + tile * TILE
    _write(out.scores, start, tl.where(is_listed, scores, -INF))
    if out.logits is not None:
        _write(out.logits, start, tl.where(is_listed, logits, -INF))
    if noise.IS_GIVEN:  # noqa: SIM102  The outer test is settled while compiling.
        if settings.top_k == 0:
            tl.store(out.noise + start + tl.arange(0, TILE), gumbel(noise, row, word, is_listed))
    if whole_rows is not None:
        tl.store(whole_rows + row * given.vocabulary + word, logits, mask=is_listed)


def score(
    listed: Listed, given: GivenSettings, noise: Noise, request: Request, whole_rows: Tensor, sharing: int
) -> Scored:
    like, vocabulary = listed.logits, given.vocabulary
    rows = like.shape[0]
    tiles = max(1, ceiling(listed.length, TILE.value))
    capacity = tiles * TILE.value

    def floats() -> Tensor:
        return like.new_empty((rows, capacity), dtype=torch.float32)

    def values() -> Values:
        return Values(floats(), like.new_empty((rows, capacity // GROUP.value), dtype=torch.int32))

    summaries = like.new_empty((rows, tiles, TILE_FIELDS.value), dtype=torch.int32)
    out = Scored(
        values(),
        values() if request.needs_logit_mass else None,
        floats() if noise.IS_GIVEN else None,
        summaries,
        capacity,
    )
    tables = edit_tables(request.edits, like, vocabulary)
    filled = whole_rows.fill_(-torch.inf) if request.whole_row else None
    score_kernel[(rows * tiles,)](listed, given, tables, noise, out, filled, sharing, **OPTIONS)
    return out
