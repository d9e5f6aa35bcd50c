"""Count the bands in which each word collides with each row."""

import torch
from torch import Tensor

from ..contract._checks import INT32, Shapes
from ._registry import define, run


def count_hits(spans: Tensor, word_ids: Tensor) -> Tensor:
    """Add one to every word of every span.

    spans: [rows, bands, 2] int32, from `cuckoo_lookup`. word_ids: [bands, vocabulary] int32, from `build_spans`.
    Returns hit_counts: [rows, vocabulary] int32. Spans are clipped to their band, and ids out of range are skipped.
    """
    return run("count_hits", spans, word_ids)


def _outputs(spans: Tensor, word_ids: Tensor) -> Tensor:
    shapes = Shapes()
    shapes.check("spans", spans, INT32, "rows", "bands", 2)
    shapes.check("word_ids", word_ids, INT32, "bands", "vocabulary")
    return spans.new_empty((spans.shape[0], word_ids.shape[1]))


def twin(spans: Tensor, word_ids: Tensor) -> Tensor:
    vocabulary = word_ids.shape[1]
    positions = torch.arange(vocabulary, device=spans.device)
    hit_counts = spans.new_zeros((spans.shape[0], vocabulary))
    for (start, length), words in zip(spans.long().permute(1, 2, 0)[..., None], word_ids, strict=True):
        inside = (positions >= start) & (positions < start + length) & (words >= 0) & (words < vocabulary)
        hit_counts.index_add_(1, words.clamp(0, vocabulary - 1), inside.int())
    return hit_counts


define("count_hits", _outputs, twin)
