"""Hash a vocabulary, and score only the words that can matter. Tensors only: for models, see `hf_integration`."""

from . import ops
from ._head import LSHHead
from ._linear import LSHLinear
from ._output_layer import OutputLayer
from ._query import Answer, Candidates, Edits, Query, TopK
from .indexes._index import Index
from .indexes._sign import SignIndex, SignSettings
from .indexes._storage import InvalidIndexError
from .indexes._wta import WTAIndex, WTASettings

__all__ = [
    "Answer",
    "Candidates",
    "Edits",
    "Index",
    "InvalidIndexError",
    "LSHHead",
    "LSHLinear",
    "OutputLayer",
    "Query",
    "SignIndex",
    "SignSettings",
    "TopK",
    "WTAIndex",
    "WTASettings",
    "ops",
]
