"""The paper's first two stages: hash, look up and count hits, then a threshold that is a setting."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from .._output_layer import OutputLayer
from .._query import Candidates
from .._step import Search, Shortlist
from ..contract._sizes import REQUIRED_LEVEL
from ..ops import Request, WordEdits

_CANDIDATES_PER_RESULT = 8
# Added to the hits of the words that a mask favours, so that they rank above all others but the required ones.
_FAVOUR = REQUIRED_LEVEL // 2


class WTATensors(NamedTuple):
    """What a `WTAIndex` holds and saves. docs/index-format.md gives their layout."""

    centre: Tensor
    projection: Tensor
    permutations: Tensor
    word_ids: Tensor
    table: Tensor
    seeds: Tensor
    frequent_ids: Tensor


def projected(tensors: WTATensors, states: Tensor) -> Tensor:
    """states: [rows, dim] -> the vectors to hash. Without a projection, a 1 is added to meet the words' biases."""
    if not tensors.projection.shape[0]:
        return torch.nn.functional.pad(states, (0, 1), value=1.0)
    every_row = torch.arange(tensors.projection.shape[0], device=states.device)[None]
    return ops.rescore((states.float() - tensors.centre)[None], tensors.projection, every_row)[0]


def hit_counts(tensors: WTATensors, states: Tensor) -> Tensor:
    """states: [rows, dim] -> [rows, vocabulary] int32."""
    band_codes = ops.wta_hash(projected(tensors, states), tensors.permutations)
    return ops.count_hits(ops.cuckoo_lookup(band_codes, tensors.table, tensors.seeds), tensors.word_ids)


class WTASearch(Search):
    """The listed words are exact, and the others count as -inf."""

    def __init__(self, layer: OutputLayer, tensors: WTATensors, threshold: int, budget: int) -> None:
        self.layer = layer
        self.alarm = tensors.centre.new_zeros(1)
        self._tensors = tensors
        self._threshold = threshold
        self._budget = budget

    def shortlist(self, hidden: Tensor, request: Request) -> Shortlist:
        edits = request.edits
        hits = hit_counts(self._tensors, hidden.flatten(0, 1))
        for mask in _favoured(edits):
            hits = hits + mask.int() * _FAVOUR

        # The frequent words are always listed, and so are those that an edit may raise.
        raised = [_by_item(ids, hidden) for ids in (edits.wanted_ids, edits.bias_ids) if ids is not None]
        required = torch.cat([self._tensors.frequent_ids.expand(hidden.shape[0], -1), *raised], 1)
        minimum = _CANDIDATES_PER_RESULT * max(1, request.best)
        capacity = min(max(self._budget, minimum) + sum(ids.shape[1] for ids in raised), self.layer.vocabulary)
        return Shortlist(hits.unflatten(0, hidden.shape[:2]), self._threshold, capacity, required, minimum)

    def candidates(
        self, hidden: Tensor, offsets: Tensor | None, minimum: int, budget: int | None, normalised: bool
    ) -> Candidates:
        hits, threshold, capacity, required, *_ = self.shortlist(hidden, Request(best=minimum))
        capacity = capacity if budget is None else min(budget, self.layer.vocabulary)
        ids, _ = ops.compact(hits, threshold, capacity, required, _CANDIDATES_PER_RESULT * minimum)
        logits = self.layer.rescore(hidden, ids).float()
        nothing = logits.new_full(hidden.shape[:2], -torch.inf)
        return Candidates(ids, logits, nothing, nothing, hidden.isfinite().flatten(1).all(1))


def _by_item(ids: Tensor, hidden: Tensor) -> Tensor:
    """[items * rows or 1, any] -> [items, rows * any]."""
    return ids.expand(hidden.shape[0] * hidden.shape[1], -1).unflatten(0, hidden.shape[:2]).flatten(1)


def _favoured(edits: WordEdits) -> list[Tensor]:
    """The words that a mask raises or allows are favoured, since they may all be rare."""
    masks = [edits.wanted_mask, None if edits.banned_mask is None else ~edits.banned_mask]
    if edits.bias is not None:
        masks += [edits.bias > 0, edits.bias > -torch.inf]
    return [mask for mask in masks if mask is not None]
