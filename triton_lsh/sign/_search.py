"""Answer requests from sign codes."""

import torch
from torch import Tensor

from .._output_layer import OutputLayer
from .._query import Candidates
from ..indexes._index import Search
from ..ops._bounds import BEAM_ACCURACY
from ..ops._registry import run_checked
from ..ops._request import Found, Question, Request, allocate
from ..ops._sign_layout import SignLayout

# `candidates`' budget is for one row. Beams overlap, so it grows more slowly than their number.
_GROWTH = 0.6
# Without a normaliser to get right, this share of the budget is enough.
_UNNORMALISED_SHARE = 1 / 2
_CANDIDATES_PER_RESULT = 8


class SignSearch(Search):
    def __init__(self, layer: OutputLayer, layout: SignLayout, budget: int) -> None:
        self._layer = layer
        self._budget = budget
        self._vocabulary = len(layer.weight)
        # With a NaN in the centre no estimate is finite, and such a row gets the dense product.
        self.alarm = layout.centre.clone()
        codes = layout.codes if layout.codes.is_cpu else layout.codes.clone()
        self._layout = layout._replace(centre=self.alarm, codes=codes)

    def replaced_by(self, newer: Search) -> Search:
        """The maps stay. On an accelerator the words' parts are overwritten, since a graph may hold them."""
        assert isinstance(newer, SignSearch)
        parts = {name: getattr(newer._layout, name) for name in ("codes", "planes", "terms", "ratios")}
        if self.alarm.is_cpu:
            self._layout = self._layout._replace(**parts)
        else:
            for name, part in parts.items():
                getattr(self._layout, name).copy_(part)
        return self

    def run(self, hidden: Tensor, request: Request) -> Found:
        rows = hidden.flatten(0, 1)
        name, arguments = self._layer._for_search(rows)
        found = run_checked(
            name, lambda: allocate(rows, request.question, self._vocabulary), *arguments, self._layout, request
        )
        return Found(*found)

    def candidates(
        self, hidden: Tensor, offsets: Tensor | None, minimum: int, budget: int | None, normalised: bool
    ) -> Candidates:
        """The words whose best score in any row is highest. Each is among the `budget` best of that row."""
        (items, rows, _) = hidden.shape
        vocabulary = self._vocabulary
        if budget is None:
            growth = rows**_GROWTH * (1 if normalised else _UNNORMALISED_SHARE)
            budget = int(self._budget * growth) if self._budget < vocabulary else vocabulary
            budget = max(budget, _CANDIDATES_PER_RESULT * minimum)
        budget = min(budget, vocabulary)
        found = self.run(hidden, Request(Question(best=budget, accuracy=BEAM_ACCURACY * normalised, whole_row=True)))
        known = found.logits.view(items, rows, vocabulary)
        normaliser = found.normaliser.view(items, rows, 1)

        scores = known - (normaliser if normalised else known.amax(2, True))
        scores = scores if offsets is None else scores + offsets[..., None]
        ids = scores.amax(1).topk(budget).indices.sort().values
        logits = self._layer._rescore(hidden, ids)
        others = known.scatter(2, ids[:, None].expand(-1, rows, -1), -torch.inf)
        bound = torch.maximum(others.amax(2), found.floor.view(items, rows))
        rest = normaliser[..., 0] + (1 - (logits - normaliser).exp().sum(2)).clamp(min=0).log()
        trusted = hidden.isfinite().flatten(1).all(1)
        return Candidates(ids, logits, rest if normalised else torch.full_like(bound, -torch.inf), bound, trusted)
