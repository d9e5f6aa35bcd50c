"""An output layer that scores only the words that its index picks."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from . import ops
from ._direct import DirectTopK
from ._index import Index
from ._output_layer import OutputLayer
from ._wta_index import WTAIndex
from .ops._checks import FLOAT32, FLOATS, INT64, Shapes, at_least
from .ops._sign_scan import ERROR
from .ops._sign_top_k import MAX_NORMALISER_ERROR, dense_top_k, plausible

# The budget is for one row. Beams overlap, so it grows more slowly than their number.
_GROWTH = 0.6
# Without a normaliser to get right, this share of the budget is enough.
_UNNORMALISED_SHARE = 1 / 2
_CANDIDATES_PER_RESULT = 8


class Candidates(NamedTuple):
    """An item's shared candidates, and what is known of the other words.

    ids: [items, n] int64, ascending, padded with -1.
    logits: [items, rows, n] fp32, exact, rounded as the head's dtype rounds them; -inf at the padding.
    rest: [items, rows], the log of the other words' total exp(logit); -inf where it is not estimated.
    bound: [items, rows], above every other word's logit; -inf for `wta`, which knows no bound.
    trusted: [items] bool. Where it is False, use a larger budget or the full head.
    estimates: [items, rows, vocabulary] for `sign`, else None.
    deviation: for `sign`, [items, rows] and [vocabulary], whose product is each estimate's standard deviation.
    """

    ids: Tensor
    logits: Tensor
    rest: Tensor
    bound: Tensor
    trusted: Tensor
    estimates: Tensor | None
    deviation: tuple[Tensor, Tensor] | None


class TopK(NamedTuple):
    """scores, rows and words: [items, k], best first. scored: [items], the number of words scored exactly."""

    scores: Tensor
    rows: Tensor
    words: Tensor
    scored: Tensor


class LSHHead:
    """Joins a head's weights to their index. An index built for other weights is refused.

    hidden is [items, rows, dim] throughout. An item's rows, its beams, share candidates; items never do.
    """

    def __init__(self, weight: Tensor, index: Index, bias: Tensor | None = None) -> None:
        self._bind(OutputLayer(weight, bias), index)

    @classmethod
    def _of_layer(cls, layer: OutputLayer, index: Index) -> "LSHHead":
        head = cls.__new__(cls)
        head._bind(layer, index)
        return head

    def _bind(self, layer: OutputLayer, index: Index) -> None:
        if not isinstance(index, Index):
            raise TypeError(f"index must be a SignIndex or a WTAIndex, not {type(index).__name__}")
        index._check_head(layer)
        self._layer = layer
        self.index = index.to(layer.weight.device)
        self._direct = None
        if layer.weight.is_cpu and not isinstance(index, WTAIndex):
            self._direct = DirectTopK(layer.weight, layer.total_bias, *self.index.tensors)

    def top_k(self, hidden: Tensor, k: int, offsets: Tensor | None = None, normalised: bool = True) -> TopK:
        """Each item's `k` best (row, word) pairs, by log-probability plus offsets: [items, rows], the beams' scores.

        With `normalised=False`, logits take the place of log-probabilities. `sign` checks every item, and uses the
        full head where it must. Shapes are fixed, and on a GPU the host reads nothing.
        """
        self._check(hidden, offsets)
        layer, index = self._layer, self.index
        if not layer.is_linear:
            raise ValueError("top_k needs a linear head, and this one scales or caps its logits; use candidates()")
        vocabulary, rows = layer.weight.shape[0], hidden.shape[1]
        at_least("k", k, 1)
        if k > rows * vocabulary:
            raise ValueError(f"k={k} is more than {rows} rows of {vocabulary} words can supply")
        if isinstance(index, WTAIndex):
            found = self.candidates(hidden, minimum=k)
            scores, columns = dense_top_k(
                ops.normalise(found.logits) if normalised else found.logits, offsets, k, False
            )
            width = found.ids.shape[1]
            return TopK(scores, columns // width, found.ids.gather(1, columns % width), (found.ids >= 0).sum(1).int())
        budget = self._budget(rows, k, normalised)
        if self._direct is not None and self._direct.serves(hidden):
            return TopK(*self._direct(hidden, offsets, k, budget, normalised))
        centre, projection, codes, words = index.tensors
        scores, places, scored = ops.sign_top_k(
            hidden, layer.weight, layer.total_bias, centre, projection, codes, words, offsets, k, budget, normalised
        )
        return TopK(scores, places // vocabulary, places % vocabulary, scored)

    def candidates(
        self,
        hidden: Tensor,
        offsets: Tensor | None = None,
        required: Tensor | None = None,
        minimum: int = 1,
        budget: int | None = None,
        normalised: bool = True,
    ) -> Candidates:
        """Select and rescore, for a loop that edits the scores before it picks.

        required: [items, any] int64, padded with -1: words to score whatever their rank, on top of the budget.
        minimum: how many results the caller needs. `normalised=False` skips the estimate of `rest`.
        """
        self._check(hidden, offsets, required)
        layer, index = self._layer, self.index
        budget = self._budget(hidden.shape[1], minimum, normalised) if budget is None else budget
        budget = min(budget + (0 if required is None else required.shape[1]), layer.weight.shape[0])
        if isinstance(index, WTAIndex):
            ids = index._select(hidden, required, budget, _CANDIDATES_PER_RESULT * minimum)
            logits = layer.rescore(hidden, ids)[1]
            nothing = logits.new_full(hidden.shape[:2], -torch.inf)
            return Candidates(ids, logits, nothing, nothing, hidden.isfinite().flatten(1).all(1), None, None)

        error = index.tensors.words[ERROR]
        estimates, peak, spread = ops.sign_scan(hidden, *index.tensors)
        estimates, peak, spread = layer.squash(estimates), layer.squash(peak), spread * layer.scale
        ids, bound, rest, rest_error = ops.sign_select(
            estimates, peak, spread, error, budget, offsets, required, normalised
        )
        unrounded, logits = layer.rescore(hidden, ids)
        trusted = plausible(unrounded, ids, estimates, spread, error)
        if normalised:
            total = torch.logaddexp(logits.logsumexp(-1), rest)
            trusted &= (rest_error - total <= math.log(MAX_NORMALISER_ERROR)).all(1)
        return Candidates(ids, logits, rest, layer.after_rounding(bound), trusted, estimates, (spread, error))

    def _budget(self, rows: int, results: int, normalised: bool) -> int:
        budget, vocabulary = self.index.settings.budget, self._layer.weight.shape[0]
        if not isinstance(self.index, WTAIndex) and budget < vocabulary:
            budget *= rows**_GROWTH * (1 if normalised else _UNNORMALISED_SHARE)
        return min(max(int(budget), _CANDIDATES_PER_RESULT * results), vocabulary)

    def _check(self, hidden: Tensor, offsets: Tensor | None, required: Tensor | None = None) -> None:
        shapes = Shapes()
        shapes.check("weight", self._layer.weight, FLOATS, "vocabulary", "dim")
        shapes.check("hidden", hidden, FLOATS, "items", "rows", "dim")
        shapes.check("offsets", offsets, FLOAT32, "items", "rows")
        shapes.check("required", required, INT64, "items", "any")
        if not torch.compiler.is_compiling() and self._layer.was_modified():
            raise RuntimeError("the head's weights were changed after it was indexed; build a new index and LSHHead")
