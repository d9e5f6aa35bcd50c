"""Sharpen listed words: from a coarse estimate to one from all four bits, and from that to the exact logit."""

import math
from typing import Any

import numpy as np

from ...ops._sign_layout import ERRORS, PRIORS, SCALES
from ..code_products import code_products
from ..float_products import WORDS, one_row
from ..runtime import kernel, on_stack
from ..simd import bits_of, float_of, floats, ints, longs, prefetch, unsigned_bytes
from .frame import CONSTANT, FACTS, REFINED, SCANNED, SPAN, STEP, ZERO

# A list has at most SPAN words, and room for this many more, from which the products fetch ahead.
SPARE = 3 * WORDS
_LIST_BYTES = 8 * (SPAN + SPARE)
_FP16_DROPPED_BITS, _FP16_OVERFLOW = 13, 65536.0


@kernel
def _rounded(value: Any, dropped: int) -> Any:
    """To the nearest float with `dropped` fewer bits, ties to even."""
    if not dropped or value != value:
        return value
    bits = np.int64(bits_of(value))
    value = float_of((bits + (1 << dropped - 1) - 1 + (bits >> dropped & 1)) >> dropped << dropped)
    return value * np.float32(np.inf) if dropped == _FP16_DROPPED_BITS and abs(value) >= _FP16_OVERFLOW else value


@kernel
def rescore(frame: Any, row: int, words: int, count: int, out: int) -> None:
    """Write the exact logits of the `count` words at the address `words` to the address `out`."""
    ids, sums, dropped, state = longs(words), on_stack(64), frame.late_dropped_bits, frame.hidden + 4 * row * frame.dim
    for place in range(count, count + 2 * WORDS):
        ids[place] = ids[count - 1]
    for place in range(count):
        if place % WORDS == 0:
            one_row(frame.weight, frame.weight_format, frame.dim, words + 8 * place, state, sums)
        word, logit = ids[place], floats(sums)[place % WORDS]
        logit = _rounded(logit + floats(frame.bias)[word] if frame.bias else logit, frame.dropped_bits)
        if frame.late_bias:
            logit = _rounded(logit + floats(frame.late_bias)[word], dropped)
        if frame.scale != 1:
            logit = _rounded(logit * frame.scale, dropped)
        if frame.cap:
            logit = _rounded(_rounded(math.tanh(_rounded(logit / frame.cap, dropped)), dropped) * frame.cap, dropped)
        floats(out)[place] = logit


@kernel
def refine(frame: Any, row: int, words: int, count: int) -> None:
    """Replace those of the listed words' estimates that are still the scan's with ones from all four bits."""
    columns, terms, facts = frame.columns, floats(frame.terms), floats(frame.facts + 4 * row * FACTS)
    levels, waiting, sums = unsigned_bytes(frame.levels + row * columns), on_stack(_LIST_BYTES), on_stack(64)
    ids, size = longs(waiting), 0
    for place in range(count):
        ids[size] = word = longs(words)[place]
        size += levels[word] == SCANNED
        prefetch(terms, (ERRORS + 2) * columns + word)
        prefetch(terms, (SCALES + 2) * columns + word)
        prefetch(terms, PRIORS * columns + word)
        prefetch(unsigned_bytes(frame.codes), word * (frame.width >> 1))
    for place in range(size, size + SPARE if size else 0):
        ids[place] = ids[size - 1]
    for place in range(size):
        if place % WORDS == 0:
            code_products(frame.codes, frame.width >> 1, waiting + 8 * place, frame.queries + row * frame.width, sums)
        word = ids[place]
        product = (np.float32(2 * ints(sums)[place % WORDS]) - facts[ZERO + 1]) * facts[STEP + 1]
        estimate = product * terms[(SCALES + 2) * columns + word] + terms[PRIORS * columns + word] + facts[CONSTANT]
        estimate *= frame.scale
        estimate = math.tanh(estimate / frame.cap) * frame.cap if frame.cap else estimate
        floats(frame.logits)[row * columns + word], levels[word] = estimate, REFINED
