"""A row's settings as they apply. They are values at run time, so a new temperature compiles nothing."""

from typing import NamedTuple

import triton
import triton.language as tl

from ..contract import _bounds
from ..contract._request import Request, RowSettings, Settings
from ..contract._stages import AppliedSettings
from .runtime import INF

_LOWEST_TEMPERATURE = tl.constexpr(_bounds.LOWEST_TEMPERATURE)


class GivenSettings(NamedTuple):
    """Flags are 0.0 or 1.0. Triton would compile a variant for each value of an int, and cannot interpret a bool."""

    numbers: Settings
    per_row: RowSettings
    draws: float
    has_noise: float
    vocabulary: int


def given_settings(request: Request, vocabulary: int) -> GivenSettings:
    numbers = Settings._make(map(float, request.settings))
    return GivenSettings(numbers, request.per_row, float(request.draws), float(request.noise.is_given), vocabulary)


@triton.jit
def of_row(values: tl.tensor, default: float, row: tl.tensor) -> tl.tensor:
    """The row's entry of an optional tensor, in fp32."""
    return tl.full([], default, tl.float32) if values is None else tl.load(values + row).to(tl.float32)


@triton.jit
def applied_settings(given: GivenSettings, row: tl.tensor) -> AppliedSettings:
    """As `ops._scores.applied_settings`."""
    per_row, numbers = given.per_row, given.numbers
    temperature = of_row(per_row.temperature, numbers.temperature, row)
    top_k = of_row(per_row.top_k, numbers.top_k, row)
    top_p = of_row(per_row.top_p, numbers.top_p, row)
    min_p = of_row(per_row.min_p, numbers.min_p, row)
    repetition = of_row(per_row.repetition, numbers.repetition, row)
    frequency = of_row(per_row.frequency, numbers.frequency, row)
    presence = of_row(per_row.presence, numbers.presence, row)
    is_valid = (temperature >= 0) & (top_k == top_k) & (top_p >= 0) & (top_p <= 1) & (min_p >= 0) & (min_p <= 1)
    is_valid &= (repetition > 0) & (tl.abs(frequency) < INF) & (tl.abs(presence) < INF)

    temperature = tl.where(is_valid, temperature, 1.0)
    temperature = tl.where((given.draws != 0) & (given.has_noise == 0), 0.0, temperature)
    samples = (temperature > 0) & (given.draws != 0)
    truncates = samples & is_valid
    clamped = tl.minimum(tl.maximum(temperature, _LOWEST_TEMPERATURE), 1 / _LOWEST_TEMPERATURE)
    return AppliedSettings(
        is_valid,
        samples,
        temperature == INF,
        tl.where(temperature > 0, clamped, 1.0),
        tl.where(truncates & (top_k >= 1) & (top_k < given.vocabulary), top_k, 0.0).to(tl.int32),
        tl.where(truncates, top_p, 1.0),
        tl.where(truncates, min_p, 0.0),
        tl.where(is_valid, repetition, 1.0),
        tl.where(is_valid, frequency, 0.0),
        tl.where(is_valid, presence, 0.0),
    )
