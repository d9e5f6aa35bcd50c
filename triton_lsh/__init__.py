"""Hash a vocabulary, and score only the words that can matter. Tensors only: for models, see `hf_integration`."""

from . import ops
from ._composed_layer import ComposedLayer
from ._composed_weight import Adapters, Quantised
from ._head import LSHHead
from ._linear import LSHLinear
from ._output_layer import OutputLayer
from ._precision import full_precision
from ._query import Answer, Candidates, Edits, Query, TopK
from ._sharded import ShardedHead
from .indexes._index import Index
from .indexes._storage import InvalidIndexError
from .sampling._dense import sample_logits
from .sampling._edits import Penalties
from .sampling._noise import ReservedNoise, Seeds, exponential_noise
from .sampling._options import Draw
from .sign._index import SignIndex, SignSettings
from .wta._index import WTAIndex, WTASettings

__all__ = [
    "Adapters",
    "Answer",
    "Candidates",
    "ComposedLayer",
    "Draw",
    "Edits",
    "Index",
    "InvalidIndexError",
    "LSHHead",
    "LSHLinear",
    "OutputLayer",
    "Penalties",
    "Quantised",
    "Query",
    "ReservedNoise",
    "Seeds",
    "ShardedHead",
    "SignIndex",
    "SignSettings",
    "TopK",
    "WTAIndex",
    "WTASettings",
    "exponential_noise",
    "full_precision",
    "ops",
    "sample_logits",
]
