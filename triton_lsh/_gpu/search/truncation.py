"""Truncate one row's list and draw from it. Each rule keeps a prefix of the words, best first."""

from typing import NamedTuple

import triton
import triton.language as tl

from ...ops import _bounds
from ..runtime import INF
from .lists import KEPT, Context, Entries, Pivot, Weighing, best_draw, last_kept, tally

_SLACK = tl.constexpr(_bounds.TOP_P_SLACK)


class Known(NamedTuple):
    """The list holds every word with a score from `floor`, and every word that reaches `key_floor` with its noise.

    best: the best score. least, most: the mass of all words, relative to it, lies between these.
    """

    floor: tl.tensor
    key_floor: tl.tensor
    best: tl.tensor
    least: tl.tensor
    most: tl.tensor


class Drawn(NamedTuple):
    """decided: the list was enough. edge, mass: the lowest score that is kept, and the mass of the words that are."""

    decided: tl.tensor
    word: tl.tensor
    score: tl.tensor
    close: tl.tensor
    edge: tl.tensor
    mass: tl.tensor


@triton.jit
def widened(entries: Entries, at: Context, needed: tl.tensor) -> tuple[Entries, tl.tensor]:
    """The whole row in place of the list if that is `needed`, and whether what is needed is at hand."""
    if at.source.logits is None:
        return entries, ~needed
    else:
        return Entries(entries.words, entries.numbers, entries.size, entries.in_row | needed), needed | ~needed


@triton.jit
def _mass_from(entries: Entries, at: Context, edge: tl.tensor, best: tl.tensor) -> tl.tensor:
    found = tally(entries, at, Pivot(edge, 0), Weighing(best, at.own.divisor), KEPT)
    return found.mass + tl.where(edge > -INF, found.ties * tl.exp((edge - best) / at.own.divisor), 0.0)


@triton.jit
def draw(kept: Entries, at: Context, known: Known, WHOLE: tl.constexpr, LISTS: tl.constexpr) -> Drawn:
    """WHOLE: the edge and the kept mass are wanted too. LISTS: so are the kept words."""
    own = at.own
    best = known.best
    least = known.least
    most = known.most
    weighing = Weighing(best, own.divisor)
    decided = best == best

    # 1. top_k and min_p. Words that tie with the k-th stay.
    edge = tl.full([], -INF, tl.float32)
    if own.top_k > 0:
        edge = last_kept(kept, at, own.top_k.to(tl.float32), weighing, False, KEPT)
        found = tally(kept, at, Pivot(edge, 0), weighing, KEPT)
        least = found.mass + found.ties * tl.exp((edge - best) / own.divisor)
        most = least
        decided = (known.floor == -INF) | ((found.above + found.ties >= own.top_k) & (edge >= known.floor))
    edge = tl.maximum(edge, tl.where(own.min_p > 0, best + own.divisor * tl.log(own.min_p), -INF))

    # 2. Does the list hold all that top_p can keep?
    is_closed = edge >= known.floor
    if (own.top_p < 1) & ~is_closed:
        is_closed = _mass_from(kept, at, known.floor, best) >= (own.top_p + _SLACK) * most
        edge = tl.where(is_closed, known.floor, edge)

    # 3. Draw. Where top_p drops the winner, draw again among the words above it, of which there are fewer each time.
    score = edge
    word = tl.full([], -1, tl.int32)
    close = best != best
    searching = decided
    in_row = kept.in_row
    while searching:
        new_score, new_word, key = best_draw(
            Entries(kept.words, kept.numbers, kept.size, in_row), at, Pivot(score, word), best
        )
        is_winner = is_closed | in_row | (score >= known.floor) | (best + key * own.divisor >= known.key_floor)
        if not is_winner:
            wider, decided = widened(kept, at, ~is_winner)
            in_row = wider.in_row
            searching = decided
        else:
            score = new_score
            word = new_word
            searching = own.top_p < 1
            if searching:
                wider, decided = widened(kept, at, score < known.floor)
                found = tally(wider, at, Pivot(score, word), weighing, KEPT)
                share = tl.exp((score - best) / own.divisor)
                # Of equal scores, the lower ids go first. Another sort could put the word anywhere among them.
                above = found.mass + found.later_ties * share
                at_worst = found.mass + (found.ties - 1) * share
                is_sure = (at_worst < (own.top_p - _SLACK) * least) | (at_worst == 0)
                close |= ~is_sure & ((found.mass < (own.top_p + _SLACK) * most) | (found.mass == 0))
                searching = decided & (above >= own.top_p * least) & (above > 0)

    # 4. The kept words' edge and mass.
    total = (least + most) / 2
    if WHOLE:  # noqa: SIM102  The outer test is settled while compiling.
        if decided & ((own.top_k > 0) | (own.top_p < 1) | (own.min_p > 0)):
            wider, decided = widened(kept, at, ~is_closed)
            if own.top_p < 1:
                edge = tl.maximum(edge, last_kept(wider, at, own.top_p * most, weighing, True, KEPT))
            found = tally(wider, at, Pivot(edge, 0), weighing, KEPT)
            share = tl.exp((edge - best) / own.divisor)
            ties = found.ties.to(tl.float32)
            if (own.top_p < 1) & (ties > 0):
                at_worst = found.mass + (ties - 1) * share
                is_split = (at_worst >= (own.top_p - _SLACK) * least) & (at_worst > 0)
                decided &= ~is_split | (least == most)
                close |= LISTS & is_split
                ties = tl.minimum(tl.maximum(tl.ceil((own.top_p * most - found.mass) / share), 1.0), ties)
            total = found.mass + ties * share
    # With an estimated mass, a draw that seems close may not be.
    return Drawn(decided & (~close | (least == most)), word, score, close, edge, total)
