import triton
import triton.language as tl
from torch import Tensor

from .runtime import OPTIONS, launched, split_program

BANDS = tl.constexpr(16)
SHARES = tl.constexpr(4)
WORDS = tl.constexpr(128)


@triton.jit
def end_to_end(start: tl.tensor, stop: tl.tensor, band: tl.tensor, vocabulary: int) -> tuple[tl.tensor, ...]:
    """Lay spans end to end, so that no lane idles behind a long one.

    Returns the steps at which each begins and ends, what turns its steps into places among the ids, and their number.
    """
    start = tl.minimum(tl.maximum(start, 0), vocabulary)
    length = tl.maximum(tl.minimum(stop, vocabulary) - start, 0)
    end = tl.cumsum(length, 0)
    return end - length, end, band * vocabulary + start - (end - length), tl.sum(length)


@triton.jit
def of_lanes(values: tl.tensor, step: tl.tensor, begin: tl.tensor, end: tl.tensor) -> tl.tensor:
    """For each step, the value of the span that it lies in."""
    inside = (step[:, None] >= begin[None, :]) & (step[:, None] < end[None, :])
    return tl.sum(tl.where(inside, values[None, :], 0), 1)


@launched
@triton.jit
def count_kernel(spans: tl.tensor, word_ids: tl.tensor, hit_counts: tl.tensor, bands: int, vocabulary: int) -> None:
    """SHARES programs walk BANDS spans together."""
    row, task = split_program(tl.cdiv(bands, BANDS) * SHARES)
    band = task // SHARES * BANDS + tl.arange(0, BANDS)
    span = spans + (row * bands + band) * 2
    start = tl.load(span, mask=band < bands, other=0).to(tl.int64)
    begin, end, source, total = end_to_end(
        start, start + tl.load(span + 1, mask=band < bands, other=0), band, vocabulary
    )
    for first in range(task % SHARES * WORDS, total, SHARES * WORDS):
        step = first + tl.arange(0, WORDS)
        word = tl.load(word_ids + step + of_lanes(source, step, begin, end), mask=step < total, other=-1)
        # No race: integer additions commute, and nothing reads the counts during this launch.
        tl.atomic_add(hit_counts + row * vocabulary + word, 1, mask=(word >= 0) & (word < vocabulary), sem="relaxed")


def launch(spans: Tensor, word_ids: Tensor, hit_counts: Tensor) -> None:
    hit_counts.zero_()
    if bands := len(word_ids):
        programs = len(spans) * triton.cdiv(bands, BANDS.value) * SHARES.value
        count_kernel[(programs,)](spans, word_ids, hit_counts, *word_ids.shape, **OPTIONS)
