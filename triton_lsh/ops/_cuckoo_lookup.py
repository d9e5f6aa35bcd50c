"""Find the span of words that shares a band code."""

from typing import Any

import torch
from torch import Tensor

from ._checks import INT32, Shapes, at_least
from ._registry import define, run


def cuckoo_lookup(band_codes: Tensor, table: Tensor, seeds: Tensor) -> Tensor:
    """Look each code up in its band's table, reading at most two slots.

    band_codes: [rows, bands] int32. table: [bands, slots, 3] int32 and seeds: [bands, 2] int32, from `build_spans`.
    Returns spans: [rows, bands, 2] int32, (start, length), or (0, 0) for a code that no word has.
    """
    return run("cuckoo_lookup", band_codes, table, seeds)


def slot_of(code: Any, seed: Any, slots: int) -> Any:
    """The table's hash function, on int64 values. It is part of the saved format."""
    mixed = ((code ^ seed) & 0x7FFFFFFF) * 0x45D9F3B & 0x7FFFFFFF
    mixed = (mixed ^ (mixed >> 15)) * 0x2C1B3C6D & 0x7FFFFFFF
    return (mixed ^ (mixed >> 15)) % slots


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
