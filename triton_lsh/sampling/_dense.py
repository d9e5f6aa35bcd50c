"""The sampler on logits that are known already."""

from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..contract._checks import FLOATS, Shapes, at_least
from ._options import Draw, as_draw, draw_request


def sample_logits(logits: Tensor, **settings: Any) -> Draw:
    """As `LSHHead.sample`, from logits: [rows, vocabulary]. It needs no index, and still sorts nothing."""
    shapes = Shapes()
    shapes.check("logits", logits, FLOATS, "rows", "vocabulary")
    vocabulary = logits.shape[1]
    at_least("the number of words in logits", vocabulary, 1)
    found = ops.decide(logits, None, vocabulary, draw_request(logits, shapes, vocabulary, False, **settings))
    return as_draw(found, settings.get("logprobs", False), stale=torch.zeros_like(found.close))
