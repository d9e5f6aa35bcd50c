"""A row's noise: a cheap bound for all words, and the exact value for those that can win."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...ops._bounds import SMALLEST_NOISE
from ...ops._noise import ALMOST_ONE, GOLDEN, MULTIPLIERS, mixed
from ...ops._request import TWISTER_BYTES
from ..runtime import inlined, kernel, on_stack
from ..simd import (
    F32,
    I32,
    LANES,
    bit_patterns,
    broadcast,
    first_lane,
    floats,
    fma,
    larger,
    load,
    load_all,
    longs,
    not_below,
    splat,
    store_all,
    vector,
)
from ..twister import exponential_at, rough_uniforms, unroll
from .ranking import bound_of, bounds, list_words, note_words, scan_factor
from .records import BLOCK, LOWEST
from .rules import has_edits
from .walk import score_at, word_at
from .words import is_coarse, tighten

_mixed = kernel(mixed)
# In nats: more than a key in fp32 can err by, and how far under the highest hope the first turn looks.
_KEY_SLACK, _FIRST_REACH = 1e-4, 1.0
_BLOCK_BYTES = 4 * BLOCK


@intrinsic
def _keyed_uniforms(typing: Any, word: Any, first_key: Any, second_key: Any) -> Any:
    """The uniform draws behind `keyed_noise`, for LANES words from `word` on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        ints, reals = ir.VectorType(I32, LANES), ir.VectorType(F32, LANES)
        start, first, second = (broadcast(builder, builder.trunc(arg, I32)) for arg in args)

        def mix(value: Any) -> Any:
            for shift, multiplier in zip((16, 13), MULTIPLIERS, strict=True):
                value = builder.mul(builder.xor(value, builder.lshr(value, ints(shift))), ints(multiplier - 2**32))
            return builder.xor(value, builder.lshr(value, ints(16)))

        bits = mix(builder.add(mix(builder.xor(builder.add(start, ints(list(range(LANES)))), first)), second))
        halved = builder.sitofp(builder.lshr(bits, ints(1)), reals)
        return builder.fmul(builder.fadd(halved, reals(0.5)), reals(2.0**-31))

    return vector(types.int64, types.int64, types.int64), build


@kernel
def _read_noise(call: Any, walk: Any) -> None:
    noise = call.noise
    luck = walk.luck
    luck.table = noise.table and noise.table + 4 * walk.place * call.vocabulary
    luck.stream = 0
    if noise.twisters:
        twister = noise.twisters + walk.place * TWISTER_BYTES
        luck.stream = unroll(twister, noise.first_word, call.blocks * BLOCK + LANES, walk.own.stream)
    if noise.seeds:
        seed = longs(noise.seeds)[walk.place]
        position = longs(noise.positions)[walk.place]
        luck.first_key = _mixed(_mixed(seed + GOLDEN) ^ position)
        luck.second_key = _mixed(_mixed(_mixed(position + GOLDEN) + seed) ^ seed >> 32)


@inlined
def _gumbel_bounds(call: Any, luck: Any, word: int) -> Any:
    """At least -log(noise) for the words from `word` on: a float's bits are nearly its logarithm.

    A uniform draw is below the exponential one that it becomes, so its bound serves too.
    """
    if luck.table:
        noise = larger(load(floats(luck.table), word, call.vocabulary - word), splat(0.0))
    elif luck.stream:
        noise = rough_uniforms(luck.stream, word)
    else:
        noise = _keyed_uniforms(call.noise.first_word + word, luck.first_key, luck.second_key)
    return fma(bit_patterns(noise), splat(-math.log(2) / 2**23), splat(127 * math.log(2) + 1e-3))


@kernel
def _gumbel_bound(call: Any, luck: Any, word: int) -> Any:
    return first_lane(_gumbel_bounds(call, luck, word))


@kernel
def key_at(call: Any, walk: Any, rank: int) -> float:
    """A listed word's gap from the best, minus the log of its noise. The largest one wins."""
    luck = walk.luck
    word = word_at(walk, rank)
    if luck.table:
        noise = np.float64(floats(luck.table)[word])
    elif luck.stream:
        noise = np.float64(exponential_at(luck.stream, word))
    else:
        uniform = first_lane(_keyed_uniforms(call.noise.first_word + word, luck.first_key, luck.second_key))
        noise = -math.log1p(-min(np.float64(uniform), ALMOST_ONE))
    gap = (np.float64(score_at(walk, rank)) - walk.ranking.best) / walk.divisor
    return gap - math.log(noise if noise > SMALLEST_NOISE else SMALLEST_NOISE)


@kernel
def _challenge(call: Any, walk: Any, first: int, key: float) -> float:
    """Let the listed words from `first` on challenge the winner, whose key is `key`. Returns the new winner's."""
    for rank in range(first, walk.ranking.size):
        score = score_at(walk, rank)
        word = word_at(walk, rank)
        if (np.float64(score) - walk.ranking.best) / walk.divisor + _gumbel_bound(call, walk.luck, word) > key:
            own_key = key_at(call, walk, rank)
            if own_key > key:
                key = own_key
                walk.luck.winner = word
                walk.luck.winner_score = score
    return key


@kernel
def _note_lucky(call: Any, walk: Any, key: float) -> int:
    """The words that could beat `key`, but for the listed ones. `own.luck` gets the bounds on their -log(noise)."""
    best = splat(walk.ranking.best)
    inverse = splat(1 / walk.divisor)
    edge = splat(max(key - _KEY_SLACK, LOWEST))
    count = 0
    factor = scan_factor(call, walk)
    gumbels = floats(on_stack(_BLOCK_BYTES))
    for block in range(call.blocks):
        luckiest = splat(-np.inf)
        for lane in range(0, BLOCK, LANES):
            values = _gumbel_bounds(call, walk.luck, block * BLOCK + lane)
            store_all(gumbels, lane, values)
            luckiest = larger(values, luckiest)
        if not_below(fma(splat(floats(walk.own.peaks)[block]) - best, inverse, luckiest), edge):
            hits = 0
            is_edited = has_edits(walk, block)
            first = count
            for lane in range(0, BLOCK, LANES):
                gaps = bounds(call, walk, block * BLOCK + lane, factor, is_edited) - best
                hits |= not_below(fma(gaps, inverse, load_all(gumbels, lane)), edge) << lane
            count = note_words(walk, count, block, hits & ~longs(walk.own.listed)[block])
            for place in range(first, count):
                floats(walk.own.luck)[place] = gumbels[longs(walk.own.words)[place] & BLOCK - 1]
    return count


@kernel
def find_winner(call: Any, walk: Any) -> None:
    """The winner among all words, whatever truncation will keep. The best word is ranked already."""
    _read_noise(call, walk)
    key = _challenge(call, walk, 0, -np.inf)
    count = _note_lucky(call, walk, key)
    factor = scan_factor(call, walk)
    if is_coarse(call):
        tighten(call, walk, count)
    words = longs(walk.own.words)
    lucky = longs(walk.own.leaders)
    hopes = floats(walk.own.luck)
    highest = -np.inf
    for place in range(count):
        lucky[place] = words[place]
        hopes[place] += (bound_of(call, walk, words[place], factor) - walk.ranking.best) / walk.divisor
        highest = max(highest, hopes[place])

    # The winner is mostly among the few with the highest hopes, and then few of the others can beat it.
    for least in (highest - _FIRST_REACH, -np.inf):
        size = walk.ranking.size
        noted = 0
        for place in range(count):
            if hopes[place] >= max(least, key - _KEY_SLACK, LOWEST):
                words[noted] = lucky[place]
                hopes[place] = -np.inf
                noted += 1
        list_words(call, walk, noted)
        key = _challenge(call, walk, size, key)
