"""`decide` in two launches: prepare, and one round. A list that is given needs only the round's last phases."""

import torch
from torch import Tensor

from ...ops._request import Found, Request
from .plan import EXACT_ROOM, Plan
from .records import Lists, Rows, Source, Summaries


def launch(logits: Tensor, ids: Tensor | None, vocabulary: int, request: Request, *results: Tensor) -> None:
    plan = Plan(logits, vocabulary, request, Found(*results), False)
    (rows, size) = logits.shape
    plan.prepare(None)
    if ids is None:
        lists = plan.lists(plan.empty(rows, 4 * EXACT_ROOM, dtype=torch.int32))
        _, exact = plan.summaries(False)
        plan.run_round(Source(None, None, Rows(logits, size, size)), exact, lists)
        return
    if request.whole_row:
        plan.found.logits.fill_(-torch.inf)
    lists = Lists(
        words=Rows(ids, size, size),
        logits=Rows(logits, size, size),
        kept_words=Rows(plan.empty(rows, size, dtype=torch.int32), size, size),
        kept_scores=Rows(plan.empty(rows, size), size, size),
        sharing=rows // ids.shape[0],
    )
    plan.run_round(Source(None, None, None), Summaries._make([None] * len(Summaries._fields)), lists)
