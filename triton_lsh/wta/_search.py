"""Answer requests from the paper's shortlist. Its words are exact, and the others count as -inf."""

import torch
from torch import Tensor

from .._output_layer import OutputLayer
from .._query import Candidates
from ..indexes._index import Search
from ..ops._compact import REQUIRED_LEVEL
from ..ops._registry import run_checked
from ..ops._request import Found, Request, WordEdits
from ..ops._wta_layout import WTALayout
from ..ops._wta_step import Shortlist, Shortlisting, allocate
from ..sampling._dense import search_logits

_CANDIDATES_PER_RESULT = 8
# Added to the hits of the words that a mask favours, so that they rank above all others but the required ones.
_FAVOUR = REQUIRED_LEVEL // 2


class WTASearch(Search):
    def __init__(self, layer: OutputLayer, layout: WTALayout, threshold: int, budget: int) -> None:
        self._layer = layer
        self._layout = layout
        self._threshold = threshold
        self._budget = budget
        self._vocabulary = len(layer.weight)
        self.alarm = layout.centre.new_zeros(1)

    def _shortlist(self, hidden: Tensor, results: int, budget: int | None, edits: WordEdits) -> Shortlist:
        least = _CANDIDATES_PER_RESULT * results
        required = _required(hidden, edits)
        room = (max(self._budget, least) if budget is None else budget) + (0 if required is None else required.shape[1])
        listing = Shortlisting(self._threshold, min(room, self._vocabulary), least, required, _favour(hidden, edits))
        arguments = hidden.contiguous(), self._layer._parts, self._layout, listing
        return Shortlist(*run_checked("wta_step", lambda: allocate(hidden, listing.capacity), *arguments))

    def run(self, hidden: Tensor, request: Request) -> Found:
        shortlist = self._shortlist(hidden, max(1, request.question.best), None, request.edits)
        return search_logits(shortlist.logits.flatten(0, 1), shortlist.ids, self._vocabulary, request)

    def candidates(
        self, hidden: Tensor, offsets: Tensor | None, minimum: int, budget: int | None, normalised: bool
    ) -> Candidates:
        shortlist = self._shortlist(hidden, minimum, budget, WordEdits())
        nothing = shortlist.logits.new_full(hidden.shape[:2], -torch.inf)
        return Candidates(shortlist.ids, shortlist.logits, nothing, nothing, hidden.isfinite().flatten(1).all(1))


def _by_item(part: Tensor, hidden: Tensor) -> Tensor:
    """[rows or 1, any] -> [items, rows, any]."""
    return part.expand(hidden.shape[0] * hidden.shape[1], -1).unflatten(0, hidden.shape[:2])


def _required(hidden: Tensor, edits: WordEdits) -> Tensor | None:
    """The ids that may be raised."""
    parts = [_by_item(ids, hidden).flatten(1) for ids in (edits.wanted_ids, edits.bias_ids) if ids is not None]
    return torch.cat(parts, 1) if parts else None


def _favour(hidden: Tensor, edits: WordEdits) -> Tensor | None:
    """The words that a mask raises or allows are favoured, since they may all be rare."""
    masks = [edits.wanted_mask, None if edits.banned_mask is None else ~edits.banned_mask]
    if edits.bias is not None:
        masks += [edits.bias > 0, edits.bias > -torch.inf]
    favours = [_by_item(mask, hidden).to(torch.int16) * _FAVOUR for mask in masks if mask is not None]
    return torch.stack(favours).sum(0).clamp(max=REQUIRED_LEVEL).to(torch.int16) if favours else None
