"""A row's settings, and the edits that turn its logits into scores."""

from typing import Any

import numpy as np

from ...ops._bounds import LOWEST_TEMPERATURE, ONLY_IN_PROMPT
from ..runtime import inlined, kernel
from ..simd import (
    LANES,
    first_lane,
    floats,
    if_less,
    load,
    load_all,
    longs,
    magnitude,
    splat,
    store_all,
    unsigned_bytes,
)
from .records import BLOCK, LOWEST, edit_lists_at


@inlined
def _value(given: int, number: float, place: int) -> Any:
    return floats(given)[place] if given else number


@kernel
def read_settings(call: Any, walk: Any) -> bool:
    """As `ops._search.settings_of`. Returns whether all are in range."""
    own = walk.settings
    given = call.per_row
    numbers = call.settings
    place = walk.place
    own.temperature = _value(given.temperature, numbers.temperature, place)
    own.top_k = _value(given.top_k, numbers.top_k, place)
    own.top_p = _value(given.top_p, numbers.top_p, place)
    own.min_p = _value(given.min_p, numbers.min_p, place)
    own.repetition = _value(given.repetition, numbers.repetition, place)
    own.frequency = _value(given.frequency, numbers.frequency, place)
    own.presence = _value(given.presence, numbers.presence, place)
    is_valid = (own.temperature >= 0) & (own.top_k == own.top_k) & (own.repetition > 0)
    is_valid &= (own.top_p >= 0) & (own.top_p <= 1) & (own.min_p >= 0) & (own.min_p <= 1)
    is_valid &= (abs(own.frequency) < np.inf) & (abs(own.presence) < np.inf)
    if not is_valid:
        own.temperature = own.repetition = 1
        own.frequency = own.presence = 0
    if call.question.draws and not (call.noise.table | call.noise.seeds | call.noise.twisters):
        own.temperature = 0
    if not (is_valid and own.temperature > 0):
        own.top_k = 0
        own.top_p = 1
        own.min_p = 0
    own.top_k = np.floor(own.top_k) if 1 <= own.top_k < call.vocabulary else 0
    return is_valid


@inlined
def divisor_of(temperature: float) -> float:
    return min(max(temperature, LOWEST_TEMPERATURE), 1 / LOWEST_TEMPERATURE) if temperature > 0 else 1.0


@kernel
def _touch(walk: Any, block: int) -> None:
    if not unsigned_bytes(walk.own.touched)[block]:
        unsigned_bytes(walk.own.touched)[block] = 1
        for word in range(block * BLOCK, (block + 1) * BLOCK, LANES):
            store_all(floats(walk.own.shift), word, splat(0.0))
            store_all(floats(walk.own.counts), word, splat(0.0))


@kernel
def _add_ids(call: Any, walk: Any, ids: Any, table: int, value: float, values: int) -> None:
    """Add `value`, or each id's own of `values` unless that is 0, to its entry in `table`."""
    own = longs(ids.data + walk.place * ids.stride)
    for at in range(ids.length):
        if 0 <= own[at] < call.vocabulary:
            _touch(walk, own[at] // BLOCK)
            floats(table)[own[at]] += floats(values)[at] if values else np.float32(value)


@kernel
def _ban_mask(call: Any, walk: Any, mask: Any) -> None:
    flags = unsigned_bytes(mask.data + walk.place * mask.stride)
    shift = floats(walk.own.shift)
    for word in range(0, mask.length, LANES):
        _touch(walk, word // BLOCK)
        banned = load(flags, word, mask.length - word)
        store_all(shift, word, if_less(splat(0.0), banned, splat(-np.inf), load_all(shift, word)))


@kernel
def read_edits(call: Any, walk: Any) -> bool:
    """Spread the row's edits over the blocks that they touch. Returns whether there are any."""
    is_flat = walk.settings.temperature == np.inf
    if not (call.edits or is_flat):
        return False
    for block in range(call.blocks):
        unsigned_bytes(walk.own.touched)[block] = 0
    for block in range(call.blocks if is_flat else 0):
        _touch(walk, block)
    if call.edits:
        edits = edit_lists_at(call.edits)
        shift = walk.own.shift
        counts = walk.own.counts
        bias = floats(edits.bias.data + walk.place * edits.bias.stride)
        for word in range(0, edits.bias.length, LANES):
            _touch(walk, word // BLOCK)
            store_all(floats(shift), word, load(bias, word, edits.bias.length - word))
        _add_ids(call, walk, edits.bias_ids, shift, 0.0, edits.bias_values.data + walk.place * edits.bias_values.stride)
        _add_ids(call, walk, edits.generated, counts, 1.0, 0)
        _add_ids(call, walk, edits.prompt, counts, ONLY_IN_PROMPT, 0)
        _add_ids(call, walk, edits.banned_ids, shift, -np.inf, 0)
        _add_ids(call, walk, edits.wanted_ids, shift, -np.inf, 0)
        _add_ids(call, walk, edits.lowered_ids, shift, -np.inf, 0)
        _ban_mask(call, walk, edits.banned_mask)
        _ban_mask(call, walk, edits.wanted_mask)
    return True


@inlined
def has_edits(walk: Any, block: int) -> bool:
    return walk.is_edited != 0 and unsigned_bytes(walk.own.touched)[block] != 0


@kernel
def _edited(walk: Any, logits: Any, shift: Any, counts: Any) -> Any:
    """As `ops._search._edited`."""
    own = walk.settings
    zero = splat(0.0)
    scores = logits + shift
    penalised = if_less(scores, zero, scores * splat(own.repetition), scores / splat(own.repetition))
    penalised = penalised - splat(own.frequency) * counts - if_less(counts, splat(1.0), zero, splat(own.presence))
    scores = if_less(shift, splat(LOWEST), splat(-np.inf), if_less(zero, counts, penalised, scores))
    return if_less(magnitude(scores), splat(np.inf), zero, scores) if own.temperature == np.inf else scores


@inlined
def edited_lanes(walk: Any, logits: Any, word: int) -> Any:
    """For the words from `word` on, in a block that `has_edits`."""
    return _edited(walk, logits, load_all(floats(walk.own.shift), word), load_all(floats(walk.own.counts), word))


@inlined
def edited_word(walk: Any, logit: float, word: int) -> Any:
    if not has_edits(walk, word // BLOCK):
        return np.float32(logit)
    shift = floats(walk.own.shift)[word]
    counts = floats(walk.own.counts)[word]
    return first_lane(_edited(walk, splat(logit), splat(shift), splat(counts)))
