"""Round an fp32 value as a half-precision dtype would."""

from typing import Any

import numpy as np

from .runtime import inlined
from .simd import bits_of, float_of

FP16_DROPPED_BITS, FP16_OVERFLOW = 13, 65520.0


@inlined
def rounded(value: Any, dropped: int) -> Any:
    """To the nearest float with `dropped` fewer bits, ties to even."""
    if not dropped or value != value:
        return value
    if dropped == FP16_DROPPED_BITS and abs(value) >= FP16_OVERFLOW:
        return value * np.float32(np.inf)
    return rounded_finite(value, dropped)


@inlined
def rounded_finite(value: Any, dropped: int) -> Any:
    """The same without a branch, for a value in range and at least one dropped bit."""
    bits = np.int64(bits_of(value))
    return float_of((bits + (1 << dropped - 1) - 1 + (bits >> dropped & 1)) >> dropped << dropped)
