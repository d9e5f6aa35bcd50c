"""`decide` on a GPU. Only a quantised or adapted head brings `threshold`'s results here, and it gets the twin."""

from torch import Tensor

from ..ops._decide import twin
from ..ops._request import Request
from ..ops._threshold import Passed
from .search import logits as on_logits


def launch(
    logits: Tensor, ids: Tensor | None, vocabulary: int, request: Request, passed: Passed, *results: Tensor
) -> None:
    if all(part is None for part in passed):
        on_logits.launch(logits, ids, vocabulary, request, *results)
        return
    for result, found in zip(results, twin(logits, ids, vocabulary, request, passed), strict=True):
        result.copy_(found)
