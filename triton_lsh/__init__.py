"""Hash a vocabulary, and score only the words that can matter. Tensors only: for models, see `hf_integration`."""

from . import ops
from ._head import Candidates, LSHHead, TopK
from ._index import Index
from ._sign_index import SignIndex, SignSettings
from ._storage import InvalidIndexError
from ._wta_index import WTAIndex, WTASettings

__all__ = [
    "Candidates",
    "Index",
    "InvalidIndexError",
    "LSHHead",
    "SignIndex",
    "SignSettings",
    "TopK",
    "WTAIndex",
    "WTASettings",
    "ops",
]
