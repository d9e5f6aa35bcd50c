"""The sampler on logits that are all known."""

from typing import Any

from torch import Tensor

from ..ops._checks import FLOATS, Shapes, at_least
from ..ops._draw import Drawn, Rules, allocate
from ..ops._registry import run_checked
from ._request import Draw, Request


def sample_logits(logits: Tensor, **settings: Any) -> Draw:
    """As `LSHHead.sample`, from logits: [rows, vocabulary]. It needs no index, and still sorts nothing."""
    Shapes().check("logits", logits, FLOATS, "rows", "vocabulary")
    at_least("the number of words in logits", logits.shape[1], 1)
    request = Request(**settings)
    return request.answer(draw(logits, request.rules(logits, logits.shape[1])))


def draw(logits: Tensor, rules: Rules) -> Drawn:
    return Drawn(*run_checked("draw", lambda: allocate(logits, rules), logits.contiguous(), rules))
