"""`wta_step` on a CPU, from the separate operations' kernels. Only counting is its own."""

import numpy as np
import torch
from torch import Tensor

from ..ops._head import Head, after_product
from ..ops._wta_layout import SEGMENT, WTALayout
from ..ops._wta_step import Shortlist, Shortlisting
from . import compact, rescore, wta_hash
from .cuckoo_lookup import probe
from .runtime import array, tasks
from .simd import prefetch

_BANDS_AHEAD = 6


@tasks
def _count(
    task: int, band_codes: np.ndarray, low_ids: np.ndarray, table: np.ndarray, seeds: np.ndarray, slots: np.ndarray,
    every_count: np.ndarray,
) -> None:  # fmt: skip
    """Probe and count one share of the bands of one row, in 16-bit cells that stay in the cache."""
    shares, rows, vocabulary = every_count.shape
    share = task // rows
    row = task % rows
    first = len(low_ids) * share // shares
    last = len(low_ids) * (share + 1) // shares
    counts = every_count[share, row]
    for word in range(vocabulary):
        counts[word] = 0
    for band in range(first, last):
        slots[row, band] = probe(np.int64(band_codes[row, band]), band, table, seeds)
    for band in range(first, last):
        ahead = band + _BANDS_AHEAD
        if ahead < last and slots[row, ahead] >= 0:
            entry = table[ahead, slots[row, ahead]]
            for at in range(entry[1], min(entry[-1], entry[1] + 256), 32):
                prefetch(low_ids, ahead * vocabulary + at)
        if slots[row, band] < 0:
            continue
        entry = table[band, slots[row, band]]
        for segment in range(len(entry) - 2):
            own = counts[segment * SEGMENT : (segment + 1) * SEGMENT]
            for low in low_ids[band, max(entry[1 + segment], 0) : max(entry[2 + segment], 0)]:
                if low < len(own):
                    own[low] += 1


def _hits(hidden: Tensor, layout: WTALayout) -> np.ndarray:
    """[rows, vocabulary] int16."""
    states = hidden.detach().flatten(0, 1).float()
    (bands, vocabulary) = layout.low_ids.shape
    rows, dim = states.shape
    if len(layout.projection):
        vectors = torch.empty_like(states)
        every_column = torch.arange(dim, device="cpu")[None]
        rescore.launch((states - layout.centre)[None], layout.projection, every_column, None, vectors[None])
    else:
        vectors = torch.nn.functional.pad(states, (0, 1), value=1.0)
    band_codes = layout.seeds.new_empty((rows, bands))
    wta_hash.launch(vectors, layout.permutations, band_codes)
    # With fewer rows than threads, the threads split the bands, each into counters of its own.
    shares = max(1, torch.get_num_threads() // rows)
    counts, slots = np.empty((shares, rows, vocabulary), np.int16), np.empty((rows, bands), np.int32)
    low_ids = layout.low_ids.numpy().view(np.uint16)
    _count(shares * rows, array(band_codes), low_ids, array(layout.table), array(layout.seeds), slots, counts)
    return counts[0] if shares == 1 else counts.sum(0, np.int16)


def launch(hidden: Tensor, head: Head, layout: WTALayout, listing: Shortlisting, *results: Tensor) -> None:
    found = Shortlist(*results)
    (items, rows, _) = hidden.shape
    hits = _hits(hidden, layout).reshape(items, rows, -1)
    if listing.favour is not None:
        hits = hits.astype(np.int32) + listing.favour.numpy()
    ids = array(found.ids)
    passed = np.empty(items, np.int32)
    compact.choose(hits, array(layout.is_frequent), listing.required, listing.threshold, listing.minimum, ids, passed)

    rescore.launch(hidden, head.weight, found.ids, head.bias, found.logits)
    if head.weight.dtype != torch.float32 or head.late_bias is not None or head.scale != 1 or head.cap:
        late_bias = None if head.late_bias is None else head.late_bias[found.ids][:, None]
        rounded = after_product(head._replace(late_bias=late_bias), found.logits.to(head.weight.dtype))
        found.logits.copy_(rounded.masked_fill_((found.ids < 0)[:, None], -torch.inf))
