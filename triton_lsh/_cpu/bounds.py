"""Bounds on a row's logits and scores, from its estimates, for `threshold`."""

from typing import Any, NamedTuple

import numpy as np

from ..contract._sign_codes import BLOCK_WORDS
from .bitmaps import add_word
from .noise import gumbel, gumbel_bounds
from .records import dtype_of, record_at
from .runtime import inlined, kernel
from .scores import edited, is_edited
from .simd import (
    LANES,
    LOWEST,
    at_least,
    floats,
    fma,
    lane_of,
    load,
    load_all,
    longs,
    lowest_bit,
    magnitude,
    splat,
)


class Estimated(NamedTuple):
    """One row's words. The ints are addresses, of the row's part of `Estimates`, of the layout and of `Rounding`.

    leaders, passed: bitmaps.
    """

    logits: int
    peaks: int
    errors: int
    block_errors: int
    duplicates: int
    late_slack: int
    leaders: int
    passed: int
    spread: float
    slack: float


estimated_at = record_at(Estimated)
ESTIMATED_BYTES = dtype_of(Estimated).itemsize


@inlined
def bounds(words: Any, row: Any, first: int, margin: float) -> Any:
    """For the logits from `first` on: `margin` times their errors away, and then as far as rounding can move them."""
    moved = fma(load_all(floats(words.errors), first), splat(margin), load_all(floats(words.logits), first))
    rounding = magnitude(moved) * splat(words.slack)
    if words.late_slack:
        rounding = rounding + load(floats(words.late_slack), first, row.vocabulary - first)
    return moved - rounding if margin < 0 else moved + rounding


@inlined
def _lies_below(words: Any, block: int, margin: float, floor: float) -> bool:
    """Does the block's peak show that all of its logits' bounds are under `floor`?"""
    highest = floats(words.peaks)[block] + max(margin, np.float32(0)) * floats(words.block_errors)[block]
    return (highest + words.slack * abs(highest) < floor) & (words.late_slack == 0)


@kernel
def reaching(words: Any, row: Any, block: int, margin: float, floor: float, with_edits: bool) -> int:
    """A bit for each of a block's words whose bound is at least `floor`."""
    has_edits = with_edits & is_edited(row, block)
    if _lies_below(words, block, margin, floor) & ~has_edits:
        return 0
    bits = 0
    for lane in range(0, BLOCK_WORDS, LANES):
        first = block * BLOCK_WORDS + lane
        values = bounds(words, row, first, margin)
        bits |= at_least(edited(row, values, first) if has_edits else values, splat(max(floor, LOWEST))) << lane
    return bits


@kernel
def pass_reaching(words: Any, row: Any, margin: float, floor: float, with_edits: bool) -> None:
    for block in range(row.blocks):
        longs(words.passed)[block] |= reaching(words, row, block, margin, floor, with_edits)


@kernel
def pass_rivals(words: Any, row: Any, noise: Any, margin: float, key: float, floor: float) -> None:
    """Pass the words whose bound reaches `floor`, and together with their noise reaches `key`."""
    for block in range(row.blocks):
        has_edits = is_edited(row, block)
        if _lies_below(words, block, margin, floor) & ~has_edits:
            continue
        for first in range(block * BLOCK_WORDS, (block + 1) * BLOCK_WORDS, LANES):
            highest = bounds(words, row, first, margin)
            if has_edits:
                highest = edited(row, highest, first)
            hits = at_least(highest, splat(max(floor, LOWEST)))
            if hits:
                hits &= at_least(fma(gumbel_bounds(noise, first), splat(row.temperature), highest), splat(key))
            while hits:
                word = first + lowest_bit(hits)
                hits &= hits - 1
                if lane_of(highest, word - first) + row.temperature * gumbel(noise, word) >= key:
                    add_word(words.passed, word)
