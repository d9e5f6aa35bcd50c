"""A draw's arguments as its kernels take them, and one row's settings, edits and noise."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ...ops import _draw, _keyed_noise
from ..runtime import INF

SMALLEST_NOISE, ALMOST_ONE = tl.constexpr(_draw.SMALLEST_NOISE), tl.constexpr(_keyed_noise.ALMOST_ONE)
FIRST_MULTIPLIER, SECOND_MULTIPLIER = map(tl.constexpr, _keyed_noise.MULTIPLIERS)
GOLDEN = tl.constexpr(_keyed_noise.GOLDEN)
# The places of SETTINGS.
TEMPERATURE, TOP_K, TOP_P, MIN_P, REPETITION, FREQUENCY, PRESENCE = map(tl.constexpr, range(len(_draw.SETTINGS)))


class Row(NamedTuple):
    """logits: [rows, columns]. They are estimates if there are `errors`: [columns], and the scan's `facts`."""

    logits: Tensor
    errors: Tensor | None
    facts: Tensor | None
    vocabulary: int
    columns: int
    CERTIFIED: Any


class Edits(NamedTuple):
    """The rest of `Rules`. WHOLE: the kept words' mass is wanted."""

    shift: Tensor | None
    shift_stride: int
    counts: Tensor | None
    noise: Tensor | None
    seeds: Tensor | None
    positions: Tensor | None
    first_word: int
    best: int
    WHOLE: Any


@triton.jit
def _value(per_row: tl.tuple, numbers: tl.tuple, row: tl.tensor, SETTING: tl.constexpr) -> tl.tensor:
    if per_row[SETTING] is not None:
        value = tl.load(per_row[SETTING] + row).to(tl.float32)
    else:
        value = tl.zeros([], tl.float32) + numbers[SETTING]
    return value


@triton.jit
def settings_of(per_row: tl.tuple, numbers: tl.tuple, edits: Edits, row: tl.tensor) -> tuple[tl.tensor, ...]:
    """As `ops._draw.settings_of`, in the order of SETTINGS."""
    temperature, top_k = _value(per_row, numbers, row, TEMPERATURE), _value(per_row, numbers, row, TOP_K)
    top_p, min_p = _value(per_row, numbers, row, TOP_P), _value(per_row, numbers, row, MIN_P)
    repetition = _value(per_row, numbers, row, REPETITION)
    frequency, presence = _value(per_row, numbers, row, FREQUENCY), _value(per_row, numbers, row, PRESENCE)
    if edits.noise is None and edits.seeds is None:
        temperature = tl.zeros([], tl.float32)
    samples = (temperature > 0) & (temperature < INF)
    return (
        tl.where(samples, temperature, 0.0),
        tl.where(samples & (top_k > 0), tl.minimum(top_k, 2.0**30), 0.0).to(tl.int32),
        tl.where(samples & (top_p >= 0) & (top_p <= 1), top_p, 1.0),
        tl.where(samples & (min_p >= 0) & (min_p <= 1), min_p, 0.0),
        tl.where((repetition > 0) & (repetition < INF), repetition, 1.0),
        tl.where(tl.abs(frequency) < INF, frequency, 0.0),
        tl.where(tl.abs(presence) < INF, presence, 0.0),
    )


@triton.jit
def edited(
    logits: tl.tensor, word: tl.tensor, row: tl.tensor, vocabulary: int, edits: Edits, own: tl.tuple
) -> tl.tensor:
    """As `ops._draw.edited`, with -inf for a word out of range. `own` is the row's settings."""
    real = (word >= 0) & (word < vocabulary)
    if edits.shift is not None:
        shift = tl.load(edits.shift + row * edits.shift_stride + word, mask=real, other=0.0)
        logits = tl.where(shift == -INF, -INF, logits + shift)
    if edits.counts is not None:
        counts = tl.load(edits.counts + row * vocabulary + word, mask=real, other=0.0)
        penalised = tl.where(logits < 0, logits * own[REPETITION], logits / own[REPETITION])
        penalised = penalised - own[FREQUENCY] * counts - tl.where(counts >= 1, own[PRESENCE], 0.0)
        logits = tl.where(counts > 0, penalised, logits)
    return tl.where(real, logits / tl.where(own[TEMPERATURE] > 0, own[TEMPERATURE], 1.0), -INF)


@triton.jit
def _mixed(value: tl.tensor) -> tl.tensor:
    value = (value ^ (value >> 16)) * tl.full([], FIRST_MULTIPLIER, tl.uint32)
    value = (value ^ (value >> 13)) * tl.full([], SECOND_MULTIPLIER, tl.uint32)
    return value ^ (value >> 16)


@triton.jit
def gumbel(word: tl.tensor, row: tl.tensor, vocabulary: int, edits: Edits) -> tl.tensor:
    """-log(noise), or 0 where there is none."""
    noise = tl.full(word.shape, 1.0, tl.float32)
    if edits.noise is not None:
        noise = tl.load(edits.noise + row * vocabulary + word, mask=(word >= 0) & (word < vocabulary), other=1.0)
    if edits.seeds is not None:
        seed, position = tl.load(edits.seeds + row), tl.load(edits.positions + row).to(tl.uint32)
        golden, low = tl.full([], GOLDEN, tl.uint32), seed.to(tl.uint32)
        first = _mixed(_mixed(low + golden) ^ position)
        second = _mixed(_mixed(_mixed(position + golden) + low) ^ (seed >> 32).to(tl.uint32))
        bits = _mixed(_mixed((word + edits.first_word).to(tl.uint32) ^ first) + second)
        u = tl.minimum(((bits >> 1).to(tl.float32) + 0.5) * 2.0**-31, ALMOST_ONE)
        # The winners have a small u, where 1 - u would lose it.
        series = u * (1 + u * (1 / 2 + u * (1 / 3 + u * (1 / 4 + u * (1 / 5 + u / 6)))))
        noise = tl.where(u < 1 / 16, series, -tl.log(1 - u))
    return -tl.log(tl.where(noise > SMALLEST_NOISE, noise, SMALLEST_NOISE))
