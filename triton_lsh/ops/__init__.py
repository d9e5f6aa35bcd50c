"""The kernels, as `torch.library` operations on your own tensors. None of them records gradients."""

from . import _dense, _draw, _wta_step  # noqa: F401  They define operations that only `LSHHead` calls.
from ._best_words import best_words
from ._compact import compact
from ._count_hits import count_hits
from ._cuckoo_lookup import cuckoo_lookup
from ._normalise import normalise
from ._registry import has_kernels
from ._rescore import rescore
from ._sign_step import sign_step
from ._spans import build_spans
from ._wta_hash import wta_hash
from .superseded._nucleus import nucleus
from .superseded._sign_scan import sign_scan
from .superseded._sign_select import sign_select
from .superseded._sign_top_k import sign_top_k

__all__ = [
    "best_words",
    "build_spans",
    "compact",
    "count_hits",
    "cuckoo_lookup",
    "has_kernels",
    "normalise",
    "nucleus",
    "rescore",
    "sign_scan",
    "sign_select",
    "sign_step",
    "sign_top_k",
    "wta_hash",
]
