"""The step on logits that are known already."""

from typing import Any

from torch import Tensor

from ..ops._checks import FLOATS, Shapes, at_least
from ..ops._registry import run_checked
from ..ops._request import Found, Request, allocate
from ._options import Draw, DrawOptions


def sample_logits(logits: Tensor, **settings: Any) -> Draw:
    """As `LSHHead.sample`, from logits: [rows, vocabulary]. It needs no index, and still sorts nothing."""
    shapes = Shapes()
    options = DrawOptions(**settings)
    shapes.check("logits", logits, FLOATS, "rows", "vocabulary")
    vocabulary = logits.shape[1]
    at_least("the number of words in logits", vocabulary, 1)
    return options.answer(search_logits(logits, None, vocabulary, options.request(logits, shapes, vocabulary, False)))


def search_logits(logits: Tensor, ids: Tensor | None, vocabulary: int, request: Request) -> Found:
    arguments = logits.contiguous(), ids, vocabulary, request
    return Found(*run_checked("search_logits", lambda: allocate(logits, request.question, vocabulary), *arguments))
