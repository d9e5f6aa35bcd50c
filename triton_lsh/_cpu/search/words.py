"""Sharpen listed words: from a coarse estimate to one from all four bits, and from that to the exact logit."""

import math
from typing import Any

import numpy as np

from ...ops._bounds import CHECKED_WORDS, STALE_SQUARES
from ...ops._head import SUM_SLACK
from ...ops._sign_layout import ERRORS, FINEST, PRIORS, SCALES
from ..code_products import code_products
from ..float_products import WORDS
from ..rounding import rounded
from ..runtime import inlined, kernel, on_stack
from ..simd import floats, ints, longs, prefetch, unsigned_bytes
from .composed import after_base, base_products
from .memory import facts_of, query_of, state_of, terms_of
from .records import BLOCK, SPARE, float_at

# Past this share of the words, rescoring them for one row is slower than a dense product of all such rows.
_MOST_RESCORED = 1 / 4
_ALWAYS_RESCORED = 512


@kernel
def _after_product(head: Any, logit: Any, word: int, dropped: int, late_dropped: int) -> Any:
    logit = rounded(logit, dropped)
    if head.late_bias.data:
        logit = rounded(logit + float_at(head.late_bias, word), late_dropped)
    if head.scale != 1:
        logit = rounded(logit * head.scale, late_dropped)
    if head.cap:
        logit = rounded(math.tanh(rounded(logit / head.cap, late_dropped)), late_dropped)
        logit = rounded(logit * head.cap, late_dropped)
    return logit


@inlined
def is_exact(walk: Any, word: int) -> bool:
    return longs(walk.exact)[word // BLOCK] >> (word & BLOCK - 1) & 1 != 0


@kernel
def _inexact(call: Any, walk: Any, count: int) -> tuple[int, int]:
    """Copy those of the first `count` of `own.words` that are not exact yet. Returns their address and number."""
    words = longs(walk.own.words)
    room = walk.own.words + 8 * (call.blocks * BLOCK + SPARE)
    size = 0
    for place in range(count):
        longs(room)[size] = words[place]
        size += not is_exact(walk, words[place])
    for place in range(size, size + SPARE if size else 0):
        longs(room)[place] = longs(room)[size - 1]
    return room, size


@inlined
def is_coarse(call: Any) -> bool:
    return 0 < call.codes.bits < 4


@kernel
def _refine(call: Any, walk: Any, words: int, count: int, as_bounds: bool) -> None:
    """Estimate from all four bits. `as_bounds` stores what gives their bounds when the scan's margin is added."""
    facts = facts_of(call, walk.row)
    sums = on_stack(64)
    length = call.codes.width >> 1
    scales, priors = floats(terms_of(call, SCALES + FINEST)), floats(terms_of(call, PRIORS))
    errors = floats(terms_of(call, ERRORS + FINEST))
    coarse_errors = floats(terms_of(call, ERRORS + (call.codes.bits >> 1)))
    for place in range(count):
        if place % WORDS == 0:
            code_products(call.codes.codes, length, words + 8 * place, query_of(call, walk.row), sums)
        word, ahead = longs(words)[place], longs(words)[place + 2 * WORDS]
        prefetch(scales, ahead)
        prefetch(priors, ahead)
        prefetch(errors, ahead)
        product = (np.float32(2 * ints(sums)[place % WORDS]) - facts.zero) * facts.step
        estimate = (product * scales[word] + priors[word] + facts.constant) * call.head.scale
        if call.head.cap:
            estimate = math.tanh(estimate / call.head.cap) * call.head.cap
        if as_bounds:
            estimate += errors[word] * facts.bound - coarse_errors[word] * facts.scan_bound
        floats(walk.logits)[word] = estimate


@kernel
def tighten(call: Any, walk: Any, count: int) -> None:
    """After a coarse scan: give the first `count` of `own.words` the bounds of all four bits."""
    words, size = _inexact(call, walk, count)
    _refine(call, walk, words, size, True)


@kernel
def _check(call: Any, walk: Any, word: int, product: Any) -> None:
    """Compare an estimate with what it stood for. If they lie too far apart, the index is stale."""
    logit = _after_product(call.head, product, word, 0, 0)
    estimate = floats(walk.logits)[word]
    facts = facts_of(call, walk.row)
    deviation = floats(terms_of(call, ERRORS + FINEST))[word] * facts.spread
    deviation += SUM_SLACK * (abs(logit) + abs(facts.constant)) + 1e-20
    walk.squares += (logit - estimate) / deviation * (logit - estimate) / deviation
    walk.checked += 1
    if not walk.squares <= STALE_SQUARES:
        walk.failed = unsigned_bytes(call.out.stale)[walk.place] = True


@kernel
def rescore(call: Any, walk: Any, count: int) -> None:
    """Make the first `count` of `own.words` exact, or give the row up if that would take too long."""
    if not call.codes.bits:
        return
    words, size = _inexact(call, walk, count)
    if is_coarse(call) and walk.checked < CHECKED_WORDS:
        _refine(call, walk, words, min(size, CHECKED_WORDS), False)
    head = call.head
    sums = on_stack(64)
    state = state_of(call, walk.row)
    walk.scored += size
    walk.failed |= walk.scored > _ALWAYS_RESCORED + _MOST_RESCORED * call.vocabulary
    for place in range(0 if walk.failed else size):
        if place % WORDS == 0:
            base_products(head, words + 8 * place, state, sums)
        word = longs(words)[place]
        product = floats(sums)[place % WORDS]
        if head.parts:
            product, unrounded = after_base(head, product, word, state, walk.place)
        else:
            product = unrounded = product + (float_at(head.bias, word) if head.bias.data else np.float32(0))
        if walk.checked < CHECKED_WORDS:
            _check(call, walk, word, unrounded)
        floats(walk.logits)[word] = _after_product(head, product, word, head.dropped_bits, head.late_dropped_bits)
        longs(walk.exact)[word // BLOCK] |= 1 << (word & BLOCK - 1)
