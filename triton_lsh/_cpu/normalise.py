import numpy as np
from torch import Tensor

from .runtime import array, kernel, tasks
from .simd import LANES, exp, first, larger, largest, load, splat, store, total


@kernel
def log_total(logits: np.ndarray, rest: float, factor: float) -> float:
    """log(sum(exp(logits * factor)) + exp(rest)); NaN if any of them is NaN or +inf."""
    size = len(logits)
    peaks = splat(rest)
    for at in range(0, size, LANES):
        peaks = larger(first(size - at, load(logits, at, size - at) * splat(factor), peaks), peaks)
    peak = largest(peaks)
    sums = splat(0.0)
    for at in range(0, size, LANES):
        sums = sums + first(size - at, exp(load(logits, at, size - at) * splat(factor) - splat(peak)), splat(0.0))
    return peak + np.log(total(sums) + np.exp(rest - peak))


@tasks
def _normalise(row: int, logits: np.ndarray, rest: np.ndarray, log_probs: np.ndarray) -> None:
    size, shift = logits.shape[1], splat(log_total(logits[row], rest[row], 1.0))
    for at in range(0, size, LANES):
        store(log_probs[row], at, size - at, load(logits[row], at, size - at) - shift)


def launch(logits: Tensor, rest: Tensor | None, log_probs: Tensor) -> None:
    rows = array(logits).reshape(-1, logits.shape[-1])
    others = np.full(len(rows), -np.inf, np.float32) if rest is None else array(rest).ravel()
    _normalise(len(rows), rows, others, array(log_probs).reshape(rows.shape))
