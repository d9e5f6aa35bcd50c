"""Finish a tile of logits or estimates while it is in registers: keep a few numbers for each group of its words."""

from typing import NamedTuple

import triton
import triton.language as tl

from ..keys import ordered
from ..runtime import INF
from .records import HUGE, MEMBERS, TILE, Asked, Rules, Summaries
from .rules import edited, gumbel_bound, is_wanted, settings_of

_GROUPS = tl.constexpr(TILE.value // MEMBERS.value)


class Tile(NamedTuple):
    """[TILE, rows]: logits or their estimates, and bounds on them.

    weighty: for estimates, their statistical bounds. crowds: [TILE], the log of how many words share each one's vector.
    """

    logits: tl.tensor
    bounds: tl.tensor
    weighty: tl.tensor
    crowds: tl.tensor


@triton.jit
def words_of(tile: tl.tensor, groups: int, vocabulary: int) -> tl.tensor:
    """[TILE], group by group. Those past the end are -1."""
    lane = tl.arange(0, TILE)
    word = lane % MEMBERS * groups + tl.cast(tile, tl.int32) * _GROUPS + lane // MEMBERS
    return tl.where(word < vocabulary, word, -1)


@triton.jit
def _by_group(values: tl.tensor) -> tl.tensor:
    return tl.reshape(values, [_GROUPS, MEMBERS, values.shape[1]])


@triton.jit
def _highest(values: tl.tensor, among: tl.tensor) -> tl.tensor:
    return tl.max(tl.where(among, _by_group(values), -HUGE), 1)


@triton.jit
def _mass(values: tl.tensor, among: tl.tensor, reference: tl.tensor, divisor: tl.tensor) -> tl.tensor:
    shares = tl.exp2((_by_group(values) - reference[:, None, :]) * (1.442695041 / divisor)[None, :, :])
    return tl.sum(tl.where(among, shares, 0.0), 1)


@triton.jit
def summarise(
    found: Tile, out: Summaries, rules: Rules, asked: Asked, tile: tl.tensor, row: tl.tensor, real: tl.tensor
) -> None:
    """row: in range, and `real` where its summaries are to be written. No race: they are this program's alone."""
    word = words_of(tile, out.groups, rules.vocabulary)[:, None]
    each_row = row[None, :]
    own = settings_of(rules, asked, each_row)
    exists = word >= 0
    logits = tl.where(exists, found.logits, -INF)
    raw_bounds = tl.where(exists, found.bounds, -INF)
    scores, edited_bounds = logits, raw_bounds
    if rules.EDITED:
        scores = edited(logits, rules, own, each_row, word)
        edited_bounds = edited(raw_bounds, rules, own, each_row, word)

    # A word that has to be exact gets the highest bound that there is.
    bounds = tl.maximum(edited_bounds, raw_bounds) if asked.NORMALISED else edited_bounds
    forced = (edited_bounds != edited_bounds) | is_wanted(rules, each_row, word)
    if asked.NORMALISED:
        forced |= raw_bounds != raw_bounds
    if asked.tokens is not None:
        forced |= exists & (word == tl.load(asked.tokens + each_row))
    bounds = tl.where(forced, HUGE, tl.minimum(tl.maximum(bounds, -HUGE), HUGE))

    tagged = _by_group(ordered(bounds) & -MEMBERS | (tl.arange(0, TILE) % MEMBERS)[:, None])
    leader = tl.max(tagged, 1)
    leads = tagged == leader[:, None, :]
    others = _highest(bounds, ~leads)

    place = each_row * out.groups + (tl.arange(0, _GROUPS) + tile * _GROUPS)[:, None]
    mask = real[None, :]
    tl.store(out.leader + place, leader, mask=mask)
    tl.store(out.others + place, others, mask=mask)
    tl.store(out.logit + place, _highest(logits, leads), mask=mask)
    if rules.EDITED:
        tl.store(out.score + place, _highest(scores, leads), mask=mask)
    if out.raw_rest is not None:
        tl.store(out.raw_rest + place, _mass(logits, ~leads, others, own.raw_divisor), mask=mask)
    if out.edited_rest is not None:
        tl.store(out.edited_rest + place, _mass(scores, ~leads, others, own.divisor), mask=mask)
    if out.heaviest is not None:
        weighty = tl.where(exists, found.weighty, -INF)
        if rules.EDITED:
            edited_weighty = edited(weighty, rules, own, each_row, word)
            weighty = tl.maximum(edited_weighty, weighty) if asked.NORMALISED else edited_weighty
        weighty += found.crowds[:, None] * tl.maximum(own.divisor, own.raw_divisor)
        in_crowd = _by_group(tl.broadcast_to(found.crowds[:, None] > 0, weighty.shape))
        tl.store(out.heaviest + place, _highest(weighty, ~leads | in_crowd), mask=mask)
    if out.luckiest is not None:
        keys = edited_bounds + gumbel_bound(rules, each_row, word) * own.divisor
        tl.store(out.luckiest + place, _highest(keys, ~leads), mask=mask)
