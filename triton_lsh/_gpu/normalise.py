import triton
import triton.language as tl
from torch import Tensor

from .runtime import INF

COLUMNS = tl.constexpr(2048)


@triton.jit
def _log_total(logits: tl.tensor, size: int, rest: tl.tensor) -> tl.tensor:
    """log(sum(exp(logits)) + exp(rest)) in one pass; NaN if any of them is NaN or +inf."""
    peaks = tl.full([COLUMNS], -3e38, tl.float32)
    sums = tl.zeros([COLUMNS], tl.float32)
    for first in range(0, size, COLUMNS):
        column = first + tl.arange(0, COLUMNS)
        values = tl.load(logits + column, mask=column < size, other=-INF, cache_modifier=".cg")
        raised = tl.maximum(peaks, values)
        sums = sums * tl.exp(peaks - raised) + tl.exp(values - raised)
        peaks = raised
    peak = tl.maximum(tl.max(peaks), rest)
    return peak + tl.log(tl.sum(sums * tl.exp(peaks - peak)) + tl.exp(rest - peak))


@triton.jit
def normalise_kernel(logits: tl.tensor, rest: tl.tensor, log_probs: tl.tensor, size: int) -> None:
    row = tl.program_id(0).to(tl.int64)
    others = tl.full([], -INF, tl.float32)
    if rest is not None:
        others = tl.load(rest + row)
    shift = _log_total(logits + row * size, size, others)
    for first in range(0, size, COLUMNS):
        column = first + tl.arange(0, COLUMNS)
        values = tl.load(logits + row * size + column, mask=column < size)
        tl.store(log_probs + row * size + column, values - shift, mask=column < size)


def launch(logits: Tensor, rest: Tensor | None, log_probs: Tensor) -> None:
    items, rows, size = logits.shape
    normalise_kernel[(items * rows,)](logits, rest, log_probs, size, num_warps=8)
