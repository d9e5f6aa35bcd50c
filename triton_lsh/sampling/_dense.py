"""The sampler on logits that are known already."""

from typing import Any

from torch import Tensor

from .. import ops
from ..ops._checks import FLOATS, Shapes, at_least
from ._options import Draw, DrawOptions


def sample_logits(logits: Tensor, **settings: Any) -> Draw:
    """As `LSHHead.sample`, from logits: [rows, vocabulary]. It needs no index, and still sorts nothing."""
    shapes = Shapes()
    options = DrawOptions(**settings)
    shapes.check("logits", logits, FLOATS, "rows", "vocabulary")
    vocabulary = logits.shape[1]
    at_least("the number of words in logits", vocabulary, 1)
    return options.answer(ops.decide(logits, None, vocabulary, options.request(logits, shapes, vocabulary, False)))
