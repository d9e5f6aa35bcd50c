"""An output layer that scores only the words that its index picks."""

from typing import Self

import torch
from torch import Tensor

from ._output_layer import OutputLayer
from ._query import Answer, Candidates, Edits, Query, TopK
from .indexes._index import Index, parts_of
from .ops._checks import FLOAT32, FLOATS, INT64, Shapes, whole
from .ops._sign_step import check_sizes

# `top_k` scores exactly every word with a larger share than this, for the normaliser.
NORMALISER_CUT = 1e-4


class LSHHead:
    """Joins a head's weights to their index. An index built for other weights is refused.

    hidden is [items, rows, dim] throughout. An item's rows are its beams, and no result depends on another item.
    """

    def __init__(self, weight: Tensor, index: Index, bias: Tensor | None = None) -> None:
        self._bind(OutputLayer(weight, bias), index)

    @classmethod
    def of_layer(cls, layer: OutputLayer, index: Index) -> Self:
        """For a head with a late bias, a scale or a soft cap. Build the index with `layer.total_bias`."""
        head = cls.__new__(cls)
        head._bind(layer, index)
        return head

    def _bind(self, layer: OutputLayer, index: Index) -> None:
        if not isinstance(index, Index):
            raise TypeError(f"index must be an Index, such as a SignIndex, not {type(index).__name__}")
        index._check_head(layer)
        self.layer, self.index = layer, index.to(layer.weight.device)
        with torch.no_grad():
            self._search = self.index._search(layer)

    def step(self, hidden: Tensor, query: Query, offsets: Tensor | None = None, edits: Edits | None = None) -> Answer:
        """The logits that `query` asks for. offsets: [items, rows] fp32, the beams' scores, added to rank pairs.

        Shapes are fixed and the host reads nothing. A flat distribution makes more words exact, and at worst all.
        """
        self._check(hidden, offsets)
        check_sizes(1 if query.per_row else hidden.shape[1], self.layer.weight.shape[0], query.k, 1)
        if query.certified and not self.index.bounded:
            raise ValueError(
                f"a {self.index.method!r} index has no bound on the words it leaves out, so none to certify"
            )
        if edits is not None:
            self._check_edits(hidden, edits)
        return self._search.step(hidden, query, offsets, edits)

    def top_k(
        self, hidden: Tensor, k: int, offsets: Tensor | None = None, normalised: bool = True, certified: bool = False
    ) -> TopK:
        """Each item's `k` best (row, word) pairs, by log-probability plus offsets: [items, rows], the beams' scores.

        With `normalised=False`, logits take the place of log-probabilities. `certified` is as in `Query`.
        """
        query = Query(k, NORMALISER_CUT if normalised else 0.0, certified=certified, rounded=False)
        found = self.step(hidden, query, offsets)
        assert found.scores is not None and found.rows is not None and found.words is not None
        return TopK(found.scores, found.rows, found.words, found.scored.amax(1))

    def candidates(
        self,
        hidden: Tensor,
        offsets: Tensor | None = None,
        required: Tensor | None = None,
        minimum: int = 1,
        budget: int | None = None,
        normalised: bool = True,
    ) -> Candidates:
        """A fixed number of words that an item's rows share, for studying recall. To decode, use `step`.

        required: [items, any] int64, padded with -1: words to score whatever their rank, on top of the budget.
        minimum: how many results the caller needs. `normalised=False` skips the estimate of `rest`.
        """
        self._check(hidden, offsets, required)
        budget = None if budget is None else whole("budget", budget)
        return self._search.candidates(hidden, offsets, required, whole("minimum", minimum, 0), budget, normalised)

    def _check(self, hidden: Tensor, offsets: Tensor | None, required: Tensor | None = None) -> None:
        shapes = Shapes()
        shapes.check("weight", self.layer.weight, FLOATS, "vocabulary", "dim")
        shapes.check("hidden", hidden, FLOATS, "items", "rows", "dim")
        shapes.check("offsets", offsets, FLOAT32, "items", "rows")
        shapes.check("required", required, INT64, "items", "any")
        if not torch.compiler.is_compiling() and self.layer._was_modified():
            raise RuntimeError("the head's weights were changed after it was indexed; build a new index and LSHHead")

    def _check_edits(self, hidden: Tensor, edits: Edits) -> None:
        (items, rows, _), vocabulary = hidden.shape, self.layer.weight.shape[0]
        for name, words in zip(("lowered", "raised", "banned"), edits, strict=True):
            for part in parts_of(words):
                if not isinstance(part, Tensor) or part.dtype not in (torch.int64, torch.bool):
                    raise TypeError(f"{name} must be a tensor of int64 ids or a bool mask, or several of them")
                shape = (1,) * (3 - part.ndim) + tuple(part.shape)
                fits = 0 < part.ndim <= 3 and shape[0] in (1, items) and shape[1] in (1, rows)
                if not fits or (part.dtype == torch.bool and shape[2] != vocabulary) or part.device != hidden.device:
                    raise ValueError(
                        f"{name} must be ids [{items}, {rows}, any] or a mask [{items}, {rows}, {vocabulary}] on "
                        f"{hidden.device}, not {list(part.shape)} on {part.device}"
                    )
