"""The paper's shortlist in one operation. Its twin is the separate operations' twins, one after another."""

from typing import NamedTuple

import torch
from torch import Tensor

from . import _compact, _count_hits, _cuckoo_lookup, _rescore, _wta_hash
from ._checks import FLOATS, INT64, Shapes, at_least
from ._compact import REQUIRED_LEVEL
from ._head import Head, after_product, check_head
from ._registry import define
from ._wta_layout import WTALayout, check_layout, unpack


class Shortlisting(NamedTuple):
    """threshold, capacity, minimum and required are as in `compact`.

    favour: [items, rows, vocabulary] int16, added to the hits.
    """

    threshold: int
    capacity: int
    minimum: int
    required: Tensor | None
    favour: Tensor | None


class Shortlist(NamedTuple):
    """ids: [items, capacity], ascending and padded with -1. logits: [items, rows, capacity] fp32."""

    ids: Tensor
    logits: Tensor


def allocate(hidden: Tensor, capacity: int) -> Shortlist:
    items, rows, _ = hidden.shape
    ids = hidden.new_empty((items, capacity), dtype=torch.int64)
    return Shortlist(ids, hidden.new_empty((items, rows, capacity), dtype=torch.float32))


def _outputs(hidden: Tensor, head: Head, layout: WTALayout, listing: Shortlisting) -> Shortlist:
    shapes = Shapes()
    check_head(shapes, head)
    shapes.check("hidden", hidden, FLOATS, "items", "rows", "dim")
    check_layout(shapes, layout)
    shapes.check("required", listing.required, INT64, "items", "any")
    shapes.check("favour", listing.favour, (torch.int16,), "items", "rows", "vocabulary")
    at_least("the number of rows in hidden", hidden.shape[1], 1)
    at_least("capacity", listing.capacity, 1)
    if not 0 <= listing.threshold < REQUIRED_LEVEL:
        raise ValueError(f"threshold must be between 0 and {REQUIRED_LEVEL - 1}, not {listing.threshold}")
    return allocate(hidden, listing.capacity)


def _twin(hidden: Tensor, head: Head, layout: WTALayout, listing: Shortlisting) -> Shortlist:
    (items, rows, _) = hidden.shape
    (word_ids, table) = unpack(layout.low_ids, layout.table)
    if len(layout.projection):
        vectors = (hidden.float() - layout.centre) @ layout.projection.T
    else:
        vectors = torch.nn.functional.pad(hidden, (0, 1), value=1.0)

    # 1. Hash, probe and count.
    band_codes = _wta_hash.twin(vectors.flatten(0, 1), layout.permutations)
    hits = _count_hits.twin(_cuckoo_lookup.twin(band_codes, table, layout.seeds), word_ids).unflatten(0, (items, rows))
    hits = hits if listing.favour is None else hits + listing.favour

    # 2. Threshold, merged with the frequent words, and rescore.
    frequent = torch.arange(hits.shape[2], device=hits.device).where(layout.is_frequent != 0, -1).expand(items, -1)
    required = frequent if listing.required is None else torch.cat([frequent, listing.required], 1)
    ids = _compact.twin(hits, listing.threshold, listing.capacity, required, listing.minimum)[0]
    words = ids.clamp(min=0)
    padding = (ids < 0)[:, None]
    late_bias = None if head.late_bias is None else head.late_bias[words][:, None]
    products = _rescore.twin(hidden, head.weight, ids, head.bias).to(head.weight.dtype)
    logits = after_product(head._replace(late_bias=late_bias), products).float()
    return Shortlist(ids, logits.masked_fill(padding, -torch.inf))


define("wta_step", _outputs, _twin)
