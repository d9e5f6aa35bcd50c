"""Answer queries with the paper's step. Its shortlist is exact, and other words are -inf."""

import torch
from torch import Tensor

from .._output_layer import OutputLayer
from .._query import Answer, Candidates, Edits, Query, parts_of
from ..indexes._index import Search
from ..indexes._marks import marks_of
from ..ops._compact import REQUIRED_LEVEL
from ..ops._draw import Drawn, Rules
from ..ops._registry import run_checked
from ..ops._wta_layout import WTALayout
from ..ops._wta_step import Found, Picking, Shortlisting, allocate
from ..sampling._dense import draw

_CANDIDATES_PER_RESULT = 8
# Added to the hits of the words that a mask favours, so that they rank above all others but the required ones.
_FAVOUR = REQUIRED_LEVEL // 2
_NO_PICKS = Picking(0, 0.0, None, None)


class WTASearch(Search):
    def __init__(self, layer: OutputLayer, layout: WTALayout, threshold: int, budget: int) -> None:
        self._layer, self._layout, self._threshold, self._budget = layer, layout, threshold, budget
        self._vocabulary = len(layer.weight)
        self._constants = layout.centre.new_tensor([0.0, -torch.inf]).unbind()

    def _listing(
        self, results: int, budget: int | None, required: Tensor | None, favour: Tensor | None
    ) -> Shortlisting:
        least = _CANDIDATES_PER_RESULT * results
        room = (max(self._budget, least) if budget is None else budget) + (0 if required is None else required.shape[1])
        required = None if required is None else required.contiguous()
        return Shortlisting(self._threshold, min(room, self._vocabulary), least, required, favour)

    def _run(self, hidden: Tensor, listing: Shortlisting, picking: Picking) -> Found:
        args = hidden.contiguous(), self._layer._parts, self._layout, listing, picking
        return Found(*run_checked("wta_step", lambda: allocate(hidden, listing.capacity, picking.k), *args))

    def _wanted(self, hidden: Tensor, edits: Edits) -> tuple[Tensor | None, Tensor | None]:
        """Raised ids are required. The words that a mask raises or allows are favoured, since they may all be rare."""
        shape, favour = (*hidden.shape[:2], self._vocabulary), None
        ids = [part.expand(*shape[:2], -1).flatten(1) for part in parts_of(edits.raised) if part.dtype != torch.bool]
        masks = [part for part in parts_of(edits.raised) if part.dtype == torch.bool]
        for mask in masks + [~part for part in parts_of(edits.banned) if part.dtype == torch.bool]:
            favour = hidden.new_zeros(shape, dtype=torch.int16) if favour is None else favour
            favour = favour.add_(mask, alpha=_FAVOUR).clamp_(max=REQUIRED_LEVEL)
        return torch.cat(ids, 1) if ids else None, favour

    def step(self, hidden: Tensor, query: Query, offsets: Tensor | None, edits: Edits | None) -> Answer:
        (items, rows, _), vocabulary, edits = hidden.shape, self._vocabulary, edits or Edits()
        picking = _NO_PICKS._replace(temperature=float(query.temperature) if query.cut else 0.0)
        if not query.whole_row:
            marks = marks_of(Edits(banned=edits.banned), hidden, vocabulary)
            banned = None if marks is None else marks[..., :vocabulary].contiguous()
            picking = Picking(query.k, picking.temperature, None if offsets is None else offsets.contiguous(), banned)
        found = self._run(hidden, self._listing(query.k, None, *self._wanted(hidden, edits)), picking)

        # These two have one value, and so need no launch.
        no_error, no_floor = (part.expand(items, rows) for part in self._constants)
        facts = found.normaliser, no_error, no_floor, found.listed[:, None].expand(-1, rows)
        if not query.whole_row:
            return Answer(None, found.scores, found.rows, found.words, *facts)
        columns = (found.ids % (vocabulary + 1))[:, None].expand_as(found.logits)
        row = found.logits.new_full((items, rows, vocabulary + 1), -torch.inf).scatter_(2, columns, found.logits)
        return Answer(row[..., :vocabulary], None, None, None, *facts)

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
        found = self._run(hidden, self._listing(minimum, budget, required, None), _NO_PICKS)
        nothing = found.logits.new_full(hidden.shape[:2], -torch.inf)
        return Candidates(found.ids, found.logits, nothing, nothing, hidden.isfinite().flatten(1).all(1), None, None)
