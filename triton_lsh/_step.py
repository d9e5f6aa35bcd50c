"""One step, in the paper's five stages. The methods differ only in the first two."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from . import ops
from ._output_layer import OutputLayer
from ._query import Candidates
from .contract._request import allocate_found
from .ops import Found, Passed, Request
from .ops._registry import can_read

# Rows take the stages in groups, so that memory does not grow with them. A group has at most this many rows, and this
# many estimates or logits. An accelerator needs more rows to keep it busy.
_GROUP_ROWS = 64
_GROUP_CELLS = 2**23
_ACCELERATOR_FACTOR = 4


class Shortlist(NamedTuple):
    """What the first two stages hand on: the arguments of `ops.compact`, and for `sign`, what `ops.threshold` found.

    The rows in one item of `hits` share a list. A row that is too flat to gain from a list may be left with no word.
    It then gets the dense product.
    """

    hits: Tensor
    threshold: int
    capacity: int
    required: Tensor | None = None
    minimum: int = 0
    passed: Passed | None = None


class Search(ABC):
    """An index joined to its head's weights, on their device. `LSHHead` checks the arguments, and documents them.

    States are hidden: [items, rows, dim]. A request and its results have one axis for all of those rows.
    """

    layer: OutputLayer
    # fp32. While its first value is NaN, a search with a bound gives every row the dense product.
    alarm: Tensor

    @abstractmethod
    def shortlist(self, hidden: Tensor, request: Request) -> Shortlist:
        """Stages 1 and 2: estimate and threshold."""

    def step(self, hidden: Tensor, request: Request) -> Found:
        hits, threshold, capacity, required, minimum, passed = self.shortlist(hidden, request)
        ids, _ = ops.compact(hits, threshold, capacity, required, minimum)
        logits = self.layer.rescore(hidden.reshape(*hits.shape[:2], hidden.shape[2]), ids, request.rounded)
        return ops.decide(logits.flatten(0, 1), ids, self.layer.vocabulary, request, passed)

    def run(self, hidden: Tensor, request: Request) -> Found:
        """The step for any number of rows, and the dense product for those that it leaves without an answer."""
        items, rows, _ = hidden.shape
        states = hidden.flatten(0, 1)
        groups = _groups(items, rows, self.layer)
        if len(groups) == 1:
            found = self.step(hidden, request)
        else:
            found = allocate_found(states, request, self.layer.vocabulary)
            for group_rows in groups:
                _write(
                    found,
                    group_rows,
                    request.beams,
                    self.step(states[group_rows].unflatten(0, (-1, rows)), request.of_rows(group_rows)),
                )
        if can_read(found.scored) and 0 in found.scored.tolist():
            _answer_deferred(self.layer, states, request, found)
        return found

    @abstractmethod
    def candidates(
        self, hidden: Tensor, offsets: Tensor | None, minimum: int, budget: int | None, normalised: bool
    ) -> Candidates: ...

    def replaced_by(self, newer: "Search") -> "Search":
        """The search to use once the index has changed. A captured graph stays valid if that is this one."""
        return newer


def dense_step(layer: OutputLayer, states: Tensor, request: Request) -> Found:
    """The last stage with every word listed. states: [rows, dim]."""

    def step(states: Tensor, request: Request) -> Found:
        return ops.decide(layer.dense(states, request.rounded), None, layer.vocabulary, request)

    groups = _groups(states.shape[0] // request.beams, request.beams, layer)
    if len(groups) == 1:
        return step(states, request)
    found = allocate_found(states, request, layer.vocabulary)
    for group_rows in groups:
        _write(found, group_rows, request.beams, step(states[group_rows], request.of_rows(group_rows)))
    return found


def _answer_deferred(layer: OutputLayer, states: Tensor, request: Request, found: Found) -> None:
    """Overwrite the results of the items that have a row that scored no word. One dense product serves them all."""
    is_deferred = (found.scored == 0).view(-1, request.beams).any(1)
    rows = is_deferred.repeat_interleave(request.beams).nonzero()[:, 0]
    dense = dense_step(layer, states[rows], request.of_rows(rows))
    _write(found, rows, request.beams, dense)


def _write(found: Found, rows: slice | Tensor, beams: int, part: Found) -> None:
    """Put the results of some rows, which are whole items, in their places."""
    items = torch.arange(found.tokens.shape[0], device=found.tokens.device)[rows][::beams] // beams
    for name, whole, group_rows in zip(Found._fields, found, part, strict=True):
        whole[items if name.startswith("best_") else rows] = group_rows


def _groups(items: int, rows: int, layer: OutputLayer) -> list[slice]:
    """The rows of each group. Groups hold whole items, and are of about equal size."""
    factor = 1 if layer.weight.device.type == "cpu" else _ACCELERATOR_FACTOR
    most = max(1, factor * min(_GROUP_ROWS, _GROUP_CELLS // layer.vocabulary) // max(1, rows))
    if items <= most:
        return [slice(None)]
    count = -(-items // most)
    return [slice(items * group // count * rows, items * (group + 1) // count * rows) for group in range(count)]
