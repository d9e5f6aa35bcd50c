"""Find the span of words that shares a band code."""

import torch
from torch import Tensor

from ..contract._checks import INT32, Shapes, at_least
from ..contract._hashes import slot_of
from ._registry import define, run


def cuckoo_lookup(band_codes: Tensor, table: Tensor, seeds: Tensor) -> Tensor:
    """Look each code up in its band's table, reading at most two slots.

    band_codes: [rows, bands] int32. table: [bands, slots, 3] int32 and seeds: [bands, 2] int32, from `build_spans`.
    Returns spans: [rows, bands, 2] int32, (start, length), or (0, 0) for a code that no word has.
    """
    return run("cuckoo_lookup", band_codes, table, seeds)


def _outputs(band_codes: Tensor, table: Tensor, seeds: Tensor) -> Tensor:
    shapes = Shapes()
    shapes.check("band_codes", band_codes, INT32, "rows", "bands")
    shapes.check("table", table, INT32, "bands", "slots", 3)
    shapes.check("seeds", seeds, INT32, "bands", 2)
    at_least("the number of slots in table", table.shape[1], 1)
    return band_codes.new_empty((*band_codes.shape, 2))


def twin(band_codes: Tensor, table: Tensor, seeds: Tensor) -> Tensor:
    bands = torch.arange(table.shape[0], device=table.device)
    spans = band_codes.new_zeros((*band_codes.shape, 2))
    for choice in (1, 0):
        entries = table[bands, slot_of(band_codes.long(), seeds[:, choice].long(), table.shape[1])]
        spans = torch.where(entries[..., :1] == band_codes[..., None], entries[..., 1:], spans)
    return spans.contiguous()


define("cuckoo_lookup", _outputs, twin)
