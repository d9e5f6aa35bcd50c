"""The paper's step: hash, look up, count, compact, rescore. Its shortlist is exact, and other words are -inf."""

from typing import Any

import torch
from torch import Tensor

from .. import ops
from .._output_layer import OutputLayer
from .._query import Answer, Candidates, Edits, Query, parts_of
from ..indexes._index import Search
from ..indexes._marks import marks_of
from ..ops._compact import REQUIRED_LEVEL
from ..ops._draw import Drawn, Rules
from ..ops._sign_step import BANNED
from ..sampling._dense import draw

_CANDIDATES_PER_RESULT = 8
# Added to the hits of the words that a mask favours, so that they rank above all others but the required ones.
_FAVOUR = REQUIRED_LEVEL // 2


def hit_counts(tensors: Any, hidden: Tensor) -> Tensor:
    """[items, rows, vocabulary] int32. `tensors` are a `WTAIndex`'s."""
    if len(tensors.projection):
        every_row = torch.arange(len(tensors.projection), device=hidden.device).expand(len(hidden), -1)
        vectors = ops.rescore(hidden.float() - tensors.centre, tensors.projection, every_row)
    else:
        vectors = torch.nn.functional.pad(hidden, (0, 1), value=1.0)
    band_codes = ops.wta_hash(vectors.flatten(0, 1), tensors.permutations)
    spans = ops.cuckoo_lookup(band_codes, tensors.table, tensors.seeds)
    return ops.count_hits(spans, tensors.word_ids).unflatten(0, hidden.shape[:2])


class WTASearch(Search):
    def __init__(self, layer: OutputLayer, tensors: Any, threshold: int, budget: int) -> None:
        self._layer, self._tensors, self._threshold, self._budget = layer, tensors, threshold, budget

    def _shortlist(self, hits: Tensor, required: list[Tensor], minimum: int, budget: int | None) -> Tensor:
        least = _CANDIDATES_PER_RESULT * minimum
        room = (max(self._budget, least) if budget is None else budget) + sum(ids.shape[1] for ids in required)
        frequent = self._tensors.frequent_ids.expand(len(hits), -1)
        listed = torch.cat([frequent, *required], 1) if required else frequent
        return ops.compact(hits, self._threshold, min(room, hits.shape[2]), listed, least)[0]

    def step(self, hidden: Tensor, query: Query, offsets: Tensor | None, edits: Edits | None) -> Answer:
        hits, required = hit_counts(self._tensors, hidden), []
        (items, rows, vocabulary), edits = hits.shape, edits or Edits()
        for raised in parts_of(edits.raised):
            if raised.dtype == torch.bool:
                hits = hits.add(raised, alpha=_FAVOUR)
            else:
                required.append(raised.expand(items, rows, -1).flatten(1))
        for banned in parts_of(edits.banned):
            # A mask may allow only rare words.
            hits = hits.add(~banned, alpha=_FAVOUR) if banned.dtype == torch.bool else hits
        ids = self._shortlist(hits, required, query.k, None)
        logits = self._layer._rescore(hidden, ids)[1]

        nothing = logits.new_zeros((items, rows))
        scores, normaliser = logits, nothing
        if query.cut:
            scores = ops.normalise(logits / query.temperature) * query.temperature
            normaliser = (logits[..., 0] - scores[..., 0]) / query.temperature
        facts = normaliser, nothing, nothing - torch.inf, (ids >= 0).sum(1, True, dtype=torch.int32).expand(-1, rows)
        columns = (ids % (vocabulary + 1))[:, None].expand_as(logits)
        if query.whole_row:
            row = logits.new_full((items, rows, vocabulary + 1), -torch.inf).scatter_(2, columns, logits)
            return Answer(row[..., :vocabulary], None, None, None, *facts)
        if (marks := marks_of(Edits(banned=edits.banned), hidden, vocabulary)) is not None:
            scores = scores.masked_fill(marks.gather(2, columns) == BANNED, -torch.inf)
        scores = (scores if offsets is None else scores + offsets[..., None]).flatten(1)
        # Of equal scores, `max` takes the first and `topk` any.
        best, places = scores.max(1, True) if query.k == 1 else scores.topk(query.k)
        return Answer(None, best, places // ids.shape[1], ids.gather(1, places % ids.shape[1]).clamp(min=0), *facts)

    def draw(self, hidden: Tensor, rules: Rules, certified: bool) -> Drawn:
        shift, edits = rules.shift, None
        if shift is not None:
            edits = Edits(raised=(shift > 0)[:, None], banned=(shift == -torch.inf)[:, None])
        found = self.step(hidden[:, None], Query(max(1, rules.best), whole_row=True), None, edits)
        assert found.logits is not None
        return draw(found.logits[:, 0], rules)._replace(scored=found.scored[:, 0])

    def candidates(
        self,
        hidden: Tensor,
        offsets: Tensor | None,
        required: Tensor | None,
        minimum: int,
        budget: int | None,
        normalised: bool,
    ) -> Candidates:
        ids = self._shortlist(
            hit_counts(self._tensors, hidden), [] if required is None else [required], minimum, budget
        )
        logits = self._layer._rescore(hidden, ids)[1]
        nothing = logits.new_full(hidden.shape[:2], -torch.inf)
        return Candidates(ids, logits, nothing, nothing, hidden.isfinite().flatten(1).all(1), None, None)
