"""Whole rows of logits, on their way in and out."""

from typing import Any

import numpy as np

from ..rounding import FP16_DROPPED_BITS, FP16_OVERFLOW
from ..runtime import kernel
from ..simd import (
    LANES,
    first,
    floats,
    larger,
    largest,
    load_all,
    longs,
    lowest_bit,
    splat,
    store,
    store_all,
    unsigned_bytes,
)
from .memory import facts_of, peaks_of
from .ranking import block_peak, bound_of, scan_factor
from .records import BLOCK, edit_lists_at, float_at, load_floats
from .words import is_exact, rescore


@kernel
def _copy_given(call: Any, walk: Any) -> None:
    group = call.group
    logits = floats(walk.logits)
    nothing = splat(-np.inf)
    start = walk.row * group.size
    size = 0 if group.ids else group.size
    for word in range(0, call.blocks * BLOCK, LANES):
        store_all(logits, word, first(size - word, load_floats(group.given, start + word, size - word), nothing))
    walk.scored = size
    for place in range(group.size if group.ids else 0):
        word = longs(group.ids)[walk.place // group.sharing * group.size + place]
        if 0 <= word < call.vocabulary:
            logits[word] = float_at(group.given, start + place)
            walk.scored += 1
    walk.is_edited = False
    for block in range(call.blocks):
        floats(peaks_of(call, walk.row))[block] = block_peak(call, walk, block)


@kernel
def start_row(call: Any, walk: Any) -> None:
    """Take the row's logits if they are given. Otherwise no word is exact yet, and the estimates must be finite."""
    if not call.codes.bits:
        _copy_given(call, walk)
        return
    peaks = floats(peaks_of(call, walk.row))
    highest = splat(-np.inf)
    store_all(peaks, call.blocks, highest)
    for block in range(0, call.blocks, LANES):
        highest = larger(load_all(peaks, block), highest)
    for block in range(call.blocks):
        longs(walk.exact)[block] = 0
    limit = FP16_OVERFLOW if call.head.dropped_bits == FP16_DROPPED_BITS else np.inf
    walk.failed = not (largest(highest) < limit and abs(facts_of(call, walk.row).constant) < np.inf)


@kernel
def _note_ids(call: Any, walk: Any, ids: Any, floor: float) -> None:
    """Make those of the ids exact whose logits may reach `floor`."""
    own = longs(ids.data + walk.place * ids.stride)
    factor = scan_factor(call, walk)
    count = 0
    listed = longs(walk.own.listed)
    for at in range(ids.length):
        word = own[at]
        is_new = 0 <= word < call.vocabulary and not listed[word // BLOCK] >> (word & BLOCK - 1) & 1
        if is_new and not bound_of(call, walk, word, factor) < floor:
            listed[word // BLOCK] |= 1 << (word & BLOCK - 1)
            longs(walk.own.words)[count] = word
            count += 1
    rescore(call, walk, count)


@kernel
def _make_wanted_exact(call: Any, walk: Any) -> None:
    edits = edit_lists_at(call.edits)
    count = 0
    walk.is_edited = False
    for block in range(call.blocks):
        longs(walk.own.listed)[block] = 0
    _note_ids(call, walk, edits.wanted_ids, np.float32(-np.inf))
    _note_ids(call, walk, edits.lowered_ids, walk.ranking.floor)
    flags = unsigned_bytes(edits.wanted_mask.data + walk.place * edits.wanted_mask.stride)
    for word in range(edits.wanted_mask.length):
        longs(walk.own.words)[count] = word
        count += flags[word] != 0 and not is_exact(walk, word)
    rescore(call, walk, count)


@kernel
def write_whole_row(call: Any, walk: Any) -> None:
    """Every exact logit, and -inf in place of every estimate."""
    vocabulary = call.vocabulary
    logits = floats(walk.logits)
    is_estimated = call.codes.bits != 0
    out = floats(call.out.logits + 4 * walk.place * vocabulary)
    for word in range(0, vocabulary, LANES):
        store(out, word, vocabulary - word, splat(-np.inf) if is_estimated else load_all(logits, word))
    if is_estimated and call.edits:
        _make_wanted_exact(call, walk)
    for block in range(call.blocks if is_estimated else 0):
        exact = longs(walk.exact)[block]
        while exact:
            word = block * BLOCK + lowest_bit(exact)
            exact = exact & exact - 1
            out[word] = logits[word]
