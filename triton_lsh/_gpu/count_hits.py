import triton
import triton.language as tl
from torch import Tensor

from .runtime import split_program

BANDS = tl.constexpr(16)
SHARES = tl.constexpr(4)
WORDS = tl.constexpr(128)


@triton.jit
def count_kernel(spans: tl.tensor, word_ids: tl.tensor, hit_counts: tl.tensor, bands: int, vocabulary: int) -> None:
    """Lay BANDS spans end to end, and let SHARES programs walk them together: no lane idles behind a long span."""
    row, task = split_program(tl.cdiv(bands, BANDS) * SHARES)
    band = task // SHARES * BANDS + tl.arange(0, BANDS)
    span = spans + (row * bands + band) * 2
    given = tl.load(span, mask=band < bands, other=0).to(tl.int64)
    start = tl.minimum(tl.maximum(given, 0), vocabulary)
    length = tl.maximum(tl.minimum(given + tl.load(span + 1, mask=band < bands, other=0), vocabulary) - start, 0)
    end = tl.cumsum(length, 0)
    begin = end - length
    total = tl.sum(length)
    for first in range(task % SHARES * WORDS, total, SHARES * WORDS):
        step = first + tl.arange(0, WORDS)
        inside = (step[:, None] >= begin[None, :]) & (step[:, None] < end[None, :])
        place = step + tl.sum(tl.where(inside, (band * vocabulary + start - begin)[None, :], 0), 1)
        word = tl.load(word_ids + place, mask=step < total, other=-1)
        # No race: integer additions commute, and nothing reads the counts during this launch.
        tl.atomic_add(hit_counts + row * vocabulary + word, 1, mask=(word >= 0) & (word < vocabulary), sem="relaxed")


def launch(spans: Tensor, word_ids: Tensor, hit_counts: Tensor) -> None:
    hit_counts.zero_()
    if bands := len(word_ids):
        programs = len(spans) * triton.cdiv(bands, BANDS.value) * SHARES.value
        count_kernel[(programs,)](spans, word_ids, hit_counts, *word_ids.shape)
