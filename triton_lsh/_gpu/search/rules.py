"""A row's settings, edits and noise. `row` is one number, or broadcasts against `word`."""

from typing import NamedTuple

import triton
import triton.language as tl

from ...ops import _bounds, _noise
from ..runtime import INF
from .records import COUNT, ENTRY, SHIFT, WANTED, Asked, Rows, Rules

_SMALLEST_NOISE = tl.constexpr(_bounds.SMALLEST_NOISE)
_LOWEST_TEMPERATURE = tl.constexpr(_bounds.LOWEST_TEMPERATURE)
_ALMOST_ONE = tl.constexpr(_noise.ALMOST_ONE)
_GOLDEN = tl.constexpr(_noise.GOLDEN)
_FIRST_MULTIPLIER, _SECOND_MULTIPLIER = map(tl.constexpr, _noise.MULTIPLIERS)


class Own(NamedTuple):
    """A row's settings. divisor: its temperature as it is applied. raw_divisor: that of the logits' normaliser."""

    is_valid: tl.tensor
    samples: tl.tensor
    is_flat: tl.tensor
    divisor: tl.tensor
    raw_divisor: tl.tensor
    top_k: tl.tensor
    top_p: tl.tensor
    min_p: tl.tensor
    repetition: tl.tensor
    frequency: tl.tensor
    presence: tl.tensor


@triton.jit
def _value(given: tl.tensor, number: float, row: tl.tensor) -> tl.tensor:
    if given is not None:
        return tl.load(given + row).to(tl.float32)
    else:
        return (row * 0).to(tl.float32) + number


@triton.jit
def settings_of(rules: Rules, asked: Asked, row: tl.tensor) -> Own:
    """As `ops._scores.applied_settings`."""
    given, numbers = rules.per_row, rules.settings
    temperature = _value(given.temperature, numbers.temperature, row)
    top_k = _value(given.top_k, numbers.top_k, row)
    top_p = _value(given.top_p, numbers.top_p, row)
    min_p = _value(given.min_p, numbers.min_p, row)
    repetition = _value(given.repetition, numbers.repetition, row)
    frequency = _value(given.frequency, numbers.frequency, row)
    presence = _value(given.presence, numbers.presence, row)
    is_valid = (temperature >= 0) & (top_k == top_k) & (top_p >= 0) & (top_p <= 1) & (min_p >= 0) & (min_p <= 1)
    is_valid &= (repetition > 0) & (tl.abs(frequency) < INF) & (tl.abs(presence) < INF)

    temperature = tl.where(is_valid, temperature, 1.0)
    if asked.DRAWS and rules.noise.table is None and rules.noise.seeds is None:
        temperature = tl.zeros_like(temperature)
    divisor = tl.minimum(tl.maximum(temperature, _LOWEST_TEMPERATURE), 1 / _LOWEST_TEMPERATURE)
    divisor = tl.where(temperature > 0, divisor, 1.0)
    samples = (temperature > 0) & asked.DRAWS
    truncates = samples & is_valid
    return Own(
        is_valid,
        samples,
        temperature == INF,
        divisor,
        tl.zeros_like(divisor) + 1 if asked.DRAWS else divisor,
        tl.where(truncates & (top_k >= 1) & (top_k < rules.vocabulary), top_k, 0.0).to(tl.int32),
        tl.where(truncates, top_p, 1.0),
        tl.where(truncates, min_p, 0.0),
        tl.where(is_valid, repetition, 1.0),
        tl.where(is_valid, frequency, 0.0),
        tl.where(is_valid, presence, 0.0),
    )


@triton.jit
def _of_word(part: Rows, row: tl.tensor, word: tl.tensor) -> tl.tensor:
    return tl.load(part.data + row * part.stride + word, mask=word >= 0, other=0)


@triton.jit
def _of_entry(rules: Rules, row: tl.tensor, slot: tl.tensor, COLUMN: tl.constexpr) -> tl.tensor:
    return tl.load(rules.table.data + row * rules.table.stride + slot * ENTRY + COLUMN, mask=slot > 0, other=0.0)


@triton.jit
def is_wanted(rules: Rules, row: tl.tensor, word: tl.tensor) -> tl.tensor:
    wanted = word + row < -INF
    if rules.wanted_mask is not None:
        wanted |= _of_word(rules.wanted_mask, row, word) != 0
    if rules.slots is not None:
        wanted |= _of_entry(rules, row, _of_word(rules.slots, row, word).to(tl.int32), WANTED) > 0
    return wanted


@triton.jit
def edited(logits: tl.tensor, rules: Rules, own: Own, row: tl.tensor, word: tl.tensor) -> tl.tensor:
    """As `ops._scores.edited`. A word of -1 is left as it is."""
    if rules.EDITED:
        shift = tl.zeros_like(logits)
        if rules.bias is not None:
            shift += _of_word(rules.bias, row, word)
        if rules.slots is not None:
            slot = _of_word(rules.slots, row, word).to(tl.int32)
            shift += _of_entry(rules, row, slot, SHIFT)
            counts = _of_entry(rules, row, slot, COUNT)
            scores = logits + shift
            penalised = tl.where(scores < 0, scores * own.repetition, scores / own.repetition)
            penalised = tl.where(counts >= 1, penalised - own.frequency * counts - own.presence, penalised)
            logits = tl.where(counts > 0, penalised, scores)
        else:
            logits += shift
        banned = (shift == -INF) | is_wanted(rules, row, word)
        if rules.banned_mask is not None:
            banned |= _of_word(rules.banned_mask, row, word) != 0
        logits = tl.where(banned, -INF, logits)
    return tl.where(tl.abs(logits) < INF, tl.where(own.is_flat, 0.0, logits), logits)


@triton.jit
def _mixed(value: tl.tensor) -> tl.tensor:
    value = (value ^ (value >> 16)) * tl.full([], _FIRST_MULTIPLIER, tl.uint32)
    value = (value ^ (value >> 13)) * tl.full([], _SECOND_MULTIPLIER, tl.uint32)
    return value ^ (value >> 16)


@triton.jit
def _uniform(rules: Rules, row: tl.tensor, word: tl.tensor) -> tl.tensor:
    """The draws behind `keyed_noise`."""
    seed = tl.load(rules.noise.seeds + row)
    position = tl.load(rules.noise.positions + row).to(tl.uint32)
    golden = tl.full([], _GOLDEN, tl.uint32)
    low = seed.to(tl.uint32)
    first = _mixed(_mixed(low + golden) ^ position)
    second = _mixed(_mixed(_mixed(position + golden) + low) ^ (seed >> 32).to(tl.uint32))
    bits = _mixed(_mixed((word + rules.noise.first_word).to(tl.uint32) ^ first) + second)
    return tl.minimum(((bits >> 1).to(tl.float32) + 0.5) * 2.0**-31, _ALMOST_ONE)


@triton.jit
def _from_table(rules: Rules, row: tl.tensor, word: tl.tensor) -> tl.tensor:
    noise = tl.load(rules.noise.table + row * rules.vocabulary + word, mask=word >= 0, other=1.0)
    return tl.where(noise > _SMALLEST_NOISE, noise, _SMALLEST_NOISE)


@triton.jit
def gumbel(rules: Rules, row: tl.tensor, word: tl.tensor) -> tl.tensor:
    """-log(noise), or 0 where there is none."""
    if rules.noise.table is not None:
        return -tl.log(_from_table(rules, row, word))
    elif rules.noise.seeds is not None:
        u = _uniform(rules, row, word)
        # The winners have a small u, where 1 - u would lose it.
        series = u * (1 + u * (1 / 2 + u * (1 / 3 + u * (1 / 4 + u * (1 / 5 + u / 6)))))
        return -tl.log(tl.where(u < 1 / 16, series, -tl.log(1 - u)))
    else:
        return tl.zeros(word.shape, tl.float32)


@triton.jit
def gumbel_bound(rules: Rules, row: tl.tensor, word: tl.tensor) -> tl.tensor:
    """At least `gumbel`, with no logarithm: a float's bits are nearly that, and a uniform draw is under its noise."""
    noise = _from_table(rules, row, word) if rules.noise.table is not None else _uniform(rules, row, word)
    return (127 - noise.to(tl.int32, bitcast=True).to(tl.float32) * 2.0**-23) * 0.6931472 + 1e-3
