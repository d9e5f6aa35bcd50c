"""The `wta` index laid out for `wta_step`, with 16 bits for each word id. Nothing of the saved tensors is lost."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._checks import FLOAT32, INT32, UINT8, Shapes, at_least, band_fits

# An id keeps its low 16 bits. A span ascends, so it splits into a run for each segment of this many words.
SEGMENT = 2**16
_BANDS_AT_ONCE = 16


class WTALayout(NamedTuple):
    """centre, projection, permutations and seeds are as saved.

    low_ids: [bands, vocabulary] int16, the low bits of `word_ids`.
    table: [bands, slots, 2 + segments] int32: a code, its span's start, and where each segment's run ends.
    is_frequent: [vocabulary] uint8, 1 for the words that are always candidates.
    """

    centre: Tensor
    projection: Tensor
    permutations: Tensor
    low_ids: Tensor
    table: Tensor
    seeds: Tensor
    is_frequent: Tensor


def segments_of(vocabulary: int) -> int:
    return (vocabulary + SEGMENT - 1) // SEGMENT


def check_layout(shapes: Shapes, layout: WTALayout) -> None:
    shapes.check("centre", layout.centre, FLOAT32, "dim")
    is_balanced = isinstance(layout.projection, Tensor) and layout.projection.shape[:1] != (0,)
    shapes.check("projection", layout.projection, FLOAT32, "dim" if is_balanced else 0, "dim")
    shapes.check("permutations", layout.permutations, INT32, "bands", "hashes_per_band", "window")
    shapes.check("low_ids", layout.low_ids, (torch.int16,), "bands", "vocabulary")
    shapes.check("table", layout.table, INT32, "bands", "slots", 2 + segments_of(shapes.size("vocabulary")))
    shapes.check("seeds", layout.seeds, INT32, "bands", 2)
    shapes.check("is_frequent", layout.is_frequent, UINT8, "vocabulary")
    for axis, least in (("bands", 1), ("slots", 1), ("hashes_per_band", 1), ("window", 2)):
        at_least(axis, shapes.size(axis), least)
    band_fits(shapes.size("window"), shapes.size("hashes_per_band"))
    if shapes.size("bands") >= 2**15:
        raise ValueError(f"a word's hits are counted in 16 bits, so bands must be below {2**15}")


def pack(word_ids: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
    """`low_ids` and `table`, from what `build_spans` gives."""
    tables = []
    for ids, entries in zip(word_ids.split(_BANDS_AT_ONCE), table.split(_BANDS_AT_ONCE), strict=True):
        start = entries[..., 1].long()
        end = (entries[..., 1] + entries[..., 2]).long()
        columns = [entries[..., 0], start]
        for segment in range(1, segments_of(ids.shape[1])):
            below = torch.nn.functional.pad((ids < segment * SEGMENT).cumsum(1), (1, 0))
            columns.append(start + below.gather(1, end) - below.gather(1, start))
        tables.append(torch.stack([column.int() for column in (*columns, end)], -1))
    return word_ids.to(torch.int16), torch.cat(tables)


def unpack(low_ids: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
    word_ids = low_ids.int() & SEGMENT - 1
    ends = table[..., 2:].long()
    if ends.shape[2] > 1:
        # The segment rises by one at the end of each run, and falls back at the end of the span.
        steps = torch.ones_like(ends, dtype=torch.int32)
        steps[..., -1] = 1 - ends.shape[2]
        changes = word_ids.new_zeros((len(word_ids), word_ids.shape[1] + 1))
        changes.scatter_add_(1, ends.flatten(1).clamp(0, word_ids.shape[1]), steps.flatten(1))
        word_ids += changes[:, :-1].cumsum(1, dtype=torch.int32) * SEGMENT
    return word_ids, torch.stack([table[..., 0], table[..., 1], table[..., -1] - table[..., 1]], -1)
