"""The naive GPU kernels that the paper measures itself against. They take what those of `naive_cpu` take."""

import torch
import triton
import triton.language as tl
from torch import Tensor

LANES = tl.constexpr(128)


@triton.jit
def _count(spans: tl.tensor, word_ids: tl.tensor, counts: tl.tensor, bands: int, vocabulary: int) -> None:
    """A lane per span, so every lane waits for the longest."""
    row = tl.program_id(0).to(tl.int64)
    band = (tl.program_id(1) * LANES + tl.arange(0, LANES)).to(tl.int64)
    start = tl.load(spans + (row * bands + band) * 2, mask=band < bands, other=0)
    length = tl.load(spans + (row * bands + band) * 2 + 1, mask=band < bands, other=0)
    for step in range(tl.max(length)):
        word = tl.load(word_ids + band * vocabulary + start + step, mask=step < length, other=0)
        # No race: integer additions commute.
        tl.atomic_add(counts + row * vocabulary + word, 1, mask=step < length)


@triton.jit
def _append(
    hit_counts: tl.tensor, marks: tl.tensor, ids: tl.tensor, size: tl.tensor, threshold: int, rows: int, vocabulary: int
) -> None:
    """A lane per word, and an atomic for every word that passes."""
    word = tl.program_id(0) * LANES + tl.arange(0, LANES)
    passes = tl.load(marks + word, mask=word < vocabulary, other=0) != 0
    for row in range(rows):
        passes |= tl.load(hit_counts + row * vocabulary + word, mask=word < vocabulary, other=-1) >= threshold
    # No race: each addition returns a place that no other lane gets.
    tl.store(ids + tl.atomic_add(size + word * 0, 1, mask=passes), word, mask=passes)


def count_hits(spans: Tensor, word_ids: Tensor) -> Tensor:
    counts = spans.new_zeros((len(spans), word_ids.shape[1]))
    _count[len(spans), triton.cdiv(len(word_ids), LANES.value)](spans, word_ids, counts, *word_ids.shape)
    return counts


def compact(hit_counts: Tensor, threshold: int, required: Tensor) -> Tensor:
    ids = torch.full(hit_counts.shape[1:], -1, device=hit_counts.device)
    marks = torch.zeros_like(hit_counts[0]).index_fill_(0, required, 1)
    size = hit_counts.new_zeros(1)
    _append[(triton.cdiv(len(ids), LANES.value),)](hit_counts, marks, ids, size, threshold, *hit_counts.shape)
    return ids
