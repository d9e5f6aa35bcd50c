import numpy as np
from torch import Tensor

from ..ops._cuckoo_lookup import slot_of
from .runtime import array, kernel, tasks

_slot_of = kernel(slot_of)
_BANDS = 64


@tasks
def _lookup(task: int, band_codes: np.ndarray, table: np.ndarray, seeds: np.ndarray, spans: np.ndarray) -> None:
    for band in range(task * _BANDS, min((task + 1) * _BANDS, len(table))):
        for row in range(len(band_codes)):
            code = np.int64(band_codes[row, band])
            start = length = 0
            # Both slots are read without a branch between them, so that their cache misses overlap.
            for choice in (1, 0):
                slot = _slot_of(code, np.int64(seeds[band, choice]), table.shape[1])
                found = table[band, slot, 0] == code
                start = table[band, slot, 1] if found else start
                length = table[band, slot, 2] if found else length
            spans[row, band, 0] = start
            spans[row, band, 1] = length


def launch(band_codes: Tensor, table: Tensor, seeds: Tensor, spans: Tensor) -> None:
    _lookup(-(-len(table) // _BANDS), array(band_codes), array(table), array(seeds), array(spans))
