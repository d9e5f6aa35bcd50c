"""Group each band's words into spans, and build the cuckoo tables that find them. Runs once, on the host."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..contract._checks import INT32, Shapes, at_least
from ..contract._hashes import slot_of

_TRIES_PER_SIZE = 8
_SIZES = 4
_MAX_EVICTIONS = 200


class Spans(NamedTuple):
    """word_ids: [bands, vocabulary]; table: [bands, slots, 3], (code, start, length); seeds: [bands, 2]. All int32."""

    word_ids: Tensor
    table: Tensor
    seeds: Tensor


def build_spans(band_codes: Tensor, seed: int = 0) -> Spans:
    """Index the words' band_codes: [vocabulary, bands] int32, from `wta_hash`. The result is on their device."""
    Shapes().check("band_codes", band_codes, INT32, "vocabulary", "bands")
    at_least("each side of band_codes", min(band_codes.shape), 1)
    if band_codes.min() < 0:
        raise ValueError("band_codes must not be negative: -1 marks an empty slot")
    word_ids = np.empty(band_codes.shape[::-1], np.int32)
    entries = []
    for band, column in enumerate(band_codes.cpu().numpy().T):
        # One key for code and word leaves each span ascending.
        keys = np.sort(column.astype(np.int64) << 32 | np.arange(len(column)))
        word_ids[band] = keys & 0xFFFFFFFF
        starts = np.flatnonzero(np.diff(keys >> 32, prepend=-1))
        entries.append(np.stack([keys[starts] >> 32, starts, np.diff(starts, append=len(keys))], 1).astype(np.int32))

    random = np.random.default_rng(seed)
    # Two choices can fill at most half of a table.
    slots = max(map(len, entries)) * 5 // 2 + 1
    for _ in range(_SIZES):
        table = np.empty((len(entries), slots, 3), np.int32)
        seeds = np.empty((len(entries), 2), np.int32)
        if all(_fill(*band, random) for band in zip(entries, table, seeds, strict=True)):
            return Spans(*(torch.from_numpy(array).to(band_codes.device) for array in (word_ids, table, seeds)))
        slots *= 2
    raise RuntimeError(f"no cuckoo table could be built in {_SIZES * _TRIES_PER_SIZE} tries; use another seed")


def _fill(entries: np.ndarray, table: np.ndarray, seeds: np.ndarray, random: np.random.Generator) -> bool:
    """Insert all entries at once: whoever loses a slot, or is evicted from one, moves to its other slot."""
    for _ in range(_TRIES_PER_SIZE):
        seeds[:] = random.integers(2**31, size=2)
        homes = slot_of(entries[:, :1].astype(np.int64), seeds.astype(np.int64), len(table))
        choice = np.zeros(len(entries), np.int64)
        owner = np.full(len(table), -1)
        homeless = np.arange(len(entries))
        for _ in range(_MAX_EVICTIONS):
            targets = homes[homeless, choice[homeless]]
            evicted = np.unique(owner[targets])
            owner[targets] = homeless
            homeless = np.concatenate([homeless[owner[targets] != homeless], evicted[evicted >= 0]])
            choice[homeless] ^= 1
            if not len(homeless):
                table[:] = np.where(owner[:, None] >= 0, entries[owner], (-1, 0, 0))
                return True
    return False
