"""Estimate every logit, from the planes or from the 4-bit codes."""

from typing import Any

import numpy as np

from ...ops._sign_codes import BLOCK_WORDS
from ...ops._sign_layout import PRIOR, SCALE
from ..code_products import code_products
from ..float_products import WORDS
from ..plane_sums import ROWS, many_rows, one_row
from ..runtime import on_stack, tasks
from ..simd import LANES, doubles, floats, fma, ints, load_all, longs, splat, store_all, tanh, unsigned_bytes
from .frame import CONSTANT, FACTS, SCANNED, SPAN, STEP, SUMS, ZERO

_SUMS_BYTES = 4 * ROWS * BLOCK_WORDS
_IDS_BYTES = 8 * (BLOCK_WORDS + 2 * WORDS)
# A plane's span is read from memory by the first rows, and from the cache by the others. Codes are four times as long.
_WORDS_AT_ONCE = 512


@tasks
def scan(span: int, frame: Any) -> None:
    columns, width, bits, vocabulary = frame.columns, frame.width, frame.bits, frame.vocabulary
    top, second, ids = on_stack(_SUMS_BYTES), on_stack(_SUMS_BYTES), on_stack(_IDS_BYTES)
    scales, priors = (
        floats(frame.terms + 4 * (SCALE + (bits >> 1)) * columns),
        floats(frame.terms + 4 * PRIOR * columns),
    )
    end, fine = min((span + 1) * SPAN, columns), bits >> 2
    for start in range(span * SPAN, end, _WORDS_AT_ONCE):
        done = 0
        while done < frame.rows:
            count = ROWS if frame.rows - done >= ROWS and not fine else 1
            for first in range(start, min(start + _WORDS_AT_ONCE, end), BLOCK_WORDS):
                if fine:
                    for place in range(BLOCK_WORDS + 2 * WORDS):
                        longs(ids)[place] = min(first + place, vocabulary - 1)
                    for at in range(0, BLOCK_WORDS, WORDS):
                        code_products(frame.codes, width >> 1, ids + 8 * at, frame.queries + done * width, top + 4 * at)
                for depth in range(bits & 3):
                    plane, out = frame.planes + (depth * columns + first) * (width >> 3), second if depth else top
                    if count == ROWS:
                        many_rows(plane, width >> 3, frame.tables + 4 * done * width, out)
                    else:
                        one_row(plane, width >> 3, frame.tables + 4 * done * width, out)

                for row in range(done, done + count):
                    facts, logits = floats(frame.facts + 4 * row * FACTS), floats(frame.logits + 4 * row * columns)
                    step, zero, constant = splat(facts[STEP + fine]), splat(facts[ZERO + fine]), splat(facts[CONSTANT])
                    for lane in range(0, BLOCK_WORDS, LANES):
                        sums = load_all(ints(top), (row - done) * BLOCK_WORDS + lane)
                        if bits == 2:
                            sums = sums + sums + load_all(ints(second), (row - done) * BLOCK_WORDS + lane)
                        word = first + lane
                        estimates = fma((sums + sums - zero) * step, load_all(scales, word), load_all(priors, word))
                        estimates = (estimates + constant) * splat(frame.scale)
                        if frame.cap:
                            estimates = tanh(estimates * splat(np.float32(1) / frame.cap)) * splat(frame.cap)
                        store_all(logits, word, estimates)
            done += count

    for row in range(frame.rows):
        for place in range(SUMS):
            doubles(frame.sums)[(span * frame.rows + row) * SUMS + place] = 0
        levels = unsigned_bytes(frame.levels + row * columns)
        for word in range(span * SPAN, end):
            levels[word] = SCANNED
        for word in range(max(vocabulary, span * SPAN), end):
            floats(frame.logits)[row * columns + word] = -np.inf
