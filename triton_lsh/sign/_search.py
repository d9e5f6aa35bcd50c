"""The default method's first two stages: estimate every logit from its code, and pass the words that can matter."""

import torch
from torch import Tensor

from .. import ops
from .._output_layer import OutputLayer
from .._query import Candidates
from .._step import Search, Shortlist, dense_step
from ..contract._bounds import BEAM_ACCURACY
from ..ops import Found, Request, SignLayout
from ..ops._registry import can_read

# `candidates`' budget is for one row. Beams overlap, so it grows more slowly than their number.
_GROWTH = 0.6
# Without a normaliser to get right, this share of the budget is enough.
_UNNORMALISED_SHARE = 1 / 2
_CANDIDATES_PER_RESULT = 8


class SignSearch(Search):
    def __init__(self, layer: OutputLayer, layout: SignLayout, budget: int) -> None:
        self.layer = layer
        self._budget = budget
        # With a NaN in the centre no estimate is finite, and such a row gets the dense product.
        self.alarm = layout.centre.clone()
        codes = layout.codes if layout.codes.is_cpu else layout.codes.clone()
        self._layout = layout._replace(centre=self.alarm, codes=codes)

    def shortlist(self, hidden: Tensor, request: Request) -> Shortlist:
        layer, layout = self.layer, self._layout
        states = hidden.flatten(0, 1)
        estimates = ops.estimate(layer.multiplied(states), layout, layer.scale, layer.cap or 0.0)
        leaders = ops.best_estimates(estimates, layout, request)
        leader_logits = layer.rescore(states[:, None], leaders, request.rounded)[:, 0]
        passed = ops.threshold(estimates, layout, leaders, leader_logits, request, layer.rounding(request.rounded))

        assert passed.mask is not None and passed.size is not None
        if not can_read(hidden):
            # With fixed shapes, all rows share one list, which has room for every word.
            return Shortlist(passed.mask[None], 1, layout.vocabulary, passed=passed)
        capacity = _fit_lists(passed.mask, passed.size, hidden.shape[1])
        return Shortlist(passed.mask.view(*hidden.shape[:2], layout.vocabulary), 1, capacity, passed=passed)

    def run(self, hidden: Tensor, request: Request) -> Found:
        if not hidden.numel():
            return dense_step(self.layer, hidden.flatten(0, 1), request)
        if hidden.shape[1] != request.beams:
            hidden = hidden.flatten(0, 1)[:, None]
        return super().run(hidden, request._replace(may_defer=can_read(hidden)))

    def replaced_by(self, newer: Search) -> Search:
        """The maps stay. On an accelerator the words' parts are overwritten, since a graph may hold them."""
        assert isinstance(newer, SignSearch)
        if self.alarm.is_cpu:
            self._layout = newer._layout._replace(centre=self.alarm)
        else:
            for name in ("codes", "scales", "priors", "errors", "block_errors", "duplicates", "ratio"):
                getattr(self._layout, name).copy_(getattr(newer._layout, name))
        return self

    def candidates(
        self, hidden: Tensor, offsets: Tensor | None, minimum: int, budget: int | None, normalised: bool
    ) -> Candidates:
        """The words whose best score in any row is highest. Each is among the `budget` best of that row."""
        (items, rows, _) = hidden.shape
        vocabulary = self.layer.vocabulary
        if budget is None:
            growth = rows**_GROWTH * (1 if normalised else _UNNORMALISED_SHARE)
            budget = int(self._budget * growth) if self._budget < vocabulary else vocabulary
            budget = max(budget, _CANDIDATES_PER_RESULT * minimum)
        budget = min(budget, vocabulary)
        found = self.run(hidden, Request(best=budget, accuracy=BEAM_ACCURACY * normalised, whole_row=True))
        known = found.logits.view(items, rows, vocabulary)
        normaliser = found.normaliser.view(items, rows, 1)

        scores = known - (normaliser if normalised else known.amax(2, True))
        scores = scores if offsets is None else scores + offsets[..., None]
        ids = scores.amax(1).topk(budget).indices.sort().values
        logits = self.layer.rescore(hidden, ids).float()
        others = known.scatter(2, ids[:, None].expand(-1, rows, -1), -torch.inf)
        bound = torch.maximum(others.amax(2), found.floor.view(items, rows))
        # Another order of the sums could round a logit upwards.
        bound = (bound + self.layer.rounding().slack * bound.abs().clamp(min=1)).where(bound.isfinite(), bound)
        rest = normaliser[..., 0] + (1 - (logits - normaliser).exp().sum(2)).clamp(min=0).log()
        trusted = hidden.isfinite().flatten(1).all(1)
        return Candidates(ids, logits, rest if normalised else torch.full_like(bound, -torch.inf), bound, trusted)


def _fit_lists(mask: Tensor, counts: Tensor, rows: int) -> int:
    """Clear the mask of each row in which every word passed. Returns room for the longest list that `rows` share."""
    sizes = counts.tolist()
    for row, size in enumerate(sizes):
        if size == mask.shape[1]:
            mask[row] = False
            sizes[row] = 0
    longest = max(sum(sizes[first : first + rows]) for first in range(0, len(sizes), rows))
    return min(max(longest, 1), mask.shape[1])
