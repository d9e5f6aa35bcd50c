"""The kernels, as `torch.library` operations on your own tensors. None of them records gradients."""

from . import _composed, _dense, _search, _word_sums, _wta_step  # noqa: F401  Only `LSHHead` calls their operations.
from ._best_words import best_words
from ._compact import compact
from ._count_hits import count_hits
from ._cuckoo_lookup import cuckoo_lookup
from ._devices import has_kernels, missing_kernels
from ._normalise import normalise
from ._rescore import rescore
from ._spans import build_spans
from ._wta_hash import wta_hash

__all__ = [
    "best_words",
    "build_spans",
    "compact",
    "count_hits",
    "cuckoo_lookup",
    "has_kernels",
    "missing_kernels",
    "normalise",
    "rescore",
    "wta_hash",
]
