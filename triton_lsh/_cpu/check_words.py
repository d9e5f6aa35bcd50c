from typing import Any

import numpy as np
from torch import Tensor

from ..contract._ledger import STRIPE, Ledger, Sources
from .runtime import tasks
from .simd import floats, ints, longs, unsigned_bytes
from .word_sums import strided, sum_of_word

_STRIPES = 64


@tasks
def _check(task: int, thread: int, sources: Any, vocabulary: int, dim: int, ledger: Any, differs: int) -> None:
    """Tasks that find a difference all write the same two values, so their order does not matter."""
    keys, sums, turns, changed, alarm = ledger
    for stripe in range(task * _STRIPES, min((task + 1) * _STRIPES, -(-vocabulary // STRIPE))):
        turn = ints(turns)[stripe]
        word = min(stripe * STRIPE + turn % STRIPE, vocabulary - 1)
        found = sum_of_word(sources, dim, keys, word) != longs(sums)[word]
        ints(turns)[stripe] = (turn + 1) % STRIPE
        unsigned_bytes(differs)[stripe] = found
        if found:
            ints(changed)[0] = 1
            floats(alarm)[0] = np.nan


def launch(sources: Sources, ledger: Ledger, differs: Tensor) -> None:
    parts = tuple(map(strided, sources))
    addresses = tuple(map(Tensor.data_ptr, ledger))
    _check(-(-differs.shape[0] // _STRIPES), parts, *sources.weight.shape, addresses, differs.data_ptr())
