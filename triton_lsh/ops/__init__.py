"""The kernels, as `torch.library` operations on your own tensors. None of them records gradients.

A step has five stages: `estimate`, `threshold`, `compact`, `rescore` and `decide`. `best_estimates` prepares the
second. `wta` estimates by `wta_hash`, `cuckoo_lookup` and `count_hits`, and its threshold is a setting.
"""

from ..contract._request import Found, NoiseSource, Request, RowSettings, ScoreKind, Settings, WordEdits
from ..contract._sign_layout import SignLayout
from ..contract._stages import Estimates, Passed, Rounding
from . import _dense, _word_sums  # noqa: F401  Only `LSHHead` calls their operations.
from ._best_estimates import best_estimates
from ._best_words import best_words
from ._compact import compact
from ._count_hits import count_hits
from ._cuckoo_lookup import cuckoo_lookup
from ._decide import decide
from ._devices import has_kernels, missing_kernels
from ._estimate import estimate
from ._normalise import normalise
from ._rescore import rescore
from ._spans import build_spans
from ._threshold import threshold
from ._wta_hash import wta_hash

__all__ = [
    "Estimates",
    "Found",
    "NoiseSource",
    "Passed",
    "Request",
    "Rounding",
    "RowSettings",
    "ScoreKind",
    "Settings",
    "SignLayout",
    "WordEdits",
    "best_estimates",
    "best_words",
    "build_spans",
    "compact",
    "count_hits",
    "cuckoo_lookup",
    "decide",
    "estimate",
    "has_kernels",
    "missing_kernels",
    "normalise",
    "rescore",
    "threshold",
    "wta_hash",
]
