import numpy as np
from torch import Tensor

from ..contract._hashes import slot_of
from .runtime import array, inlined, kernel, tasks

_slot_of = kernel(slot_of)
_BANDS = 64


@inlined
def _probe(code: int, band: int, table: np.ndarray, seeds: np.ndarray) -> int:
    """The code's slot, or -1. Both slots are read without a branch between them, so that their cache misses overlap."""
    found = -1
    for choice in (1, 0):
        slot = _slot_of(code, np.int64(seeds[band, choice]), table.shape[1])
        found = slot if table[band, slot, 0] == code else found
    return found


@tasks
def _lookup(
    task: int, thread: int, band_codes: np.ndarray, table: np.ndarray, seeds: np.ndarray, spans: np.ndarray
) -> None:
    for band in range(task * _BANDS, min((task + 1) * _BANDS, len(table))):
        for row in range(len(band_codes)):
            slot = _probe(np.int64(band_codes[row, band]), band, table, seeds)
            spans[row, band, 0] = table[band, slot, 1] if slot >= 0 else 0
            spans[row, band, 1] = table[band, slot, 2] if slot >= 0 else 0


def launch(band_codes: Tensor, table: Tensor, seeds: Tensor, spans: Tensor) -> None:
    _lookup(-(-len(table) // _BANDS), array(band_codes), array(table), array(seeds), array(spans))
