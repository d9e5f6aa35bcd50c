"""Answer queries from sign codes."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import ops
from .._output_layer import OutputLayer
from .._query import Answer, Candidates, Edits, Query
from ..ops import _registry, _sign_step
from ..ops._sign_layout import ERROR, SCALE, SignLayout
from ..ops._sign_top_k import MAX_NORMALISER_ERROR, plausible
from ._index import Search
from ._marks import marks_of

# `candidates`' budget is for one row. Beams overlap, so it grows more slowly than their number.
_GROWTH = 0.6
# Without a normaliser to get right, this share of the budget is enough.
_UNNORMALISED_SHARE = 1 / 2
_CANDIDATES_PER_RESULT = 8
# A scan of 1 or 2 bits pays where the vocabulary has words * exp(growth * deviation) words for each one wanted, since
# the survivors grow so with the top bit's deviation. A cut counts as this many words over the cut. All were fitted on
# trained heads of 32,000 to 250,000 words.
_BREAK_EVEN = {1: (200, 1.4), 2: (12, 0.7)}
_WORDS_AT_CUT = 0.01


class SignSearch(Search):
    def __init__(self, layer: OutputLayer, layout: SignLayout, budget: int) -> None:
        self._layer, self._layout, self._budget = layer, layout, budget
        self._vocabulary = len(layer.weight)
        # Widened once, and not at every step. The late bias keeps its dtype, which says where the model rounds.
        bias = None if layer.bias is None else layer.bias.float().contiguous()
        late_bias = None if layer.late_bias is None else layer.late_bias.contiguous()
        self._head = layer.weight, bias, late_bias, layer.scale, float(layer.cap or 0), *layout
        self._sign_deviation = self._typical_sign_deviation() if len(layout.planes) else None

    def _typical_sign_deviation(self) -> float:
        """In nats, for the top bit alone. Balanced, a typical query is as long as a typical word."""
        scales, errors = (self._layout.terms[row, : self._vocabulary] for row in (SCALE, ERROR))
        length = ((scales.square() - errors.square()).mean().clamp(min=0) * (len(self._layout.projection) - 1)).sqrt()
        return float(length * errors.mean()) * self._layer.scale

    def _bits(self, query: Query, rows: int) -> int:
        """How many bits to scan. Fewer are read sooner, and leave more words to be refined one by one."""
        if query.certified or self._sign_deviation is None:
            return 4
        wanted = max(query.k / rows, _WORDS_AT_CUT / query.cut if query.cut else 0)
        for bits, (words, growth) in _BREAK_EVEN.items():
            if self._vocabulary >= wanted * words * math.exp(min(growth * self._sign_deviation, 50)):
                return bits
        return 4

    def _run(self, hidden: Tensor, offsets: Tensor | None, marks: Tensor | None, *settings: Any) -> _sign_step.Results:
        if not _registry.unrecorded_on_cpu(hidden):
            return ops.sign_step(hidden, offsets, marks, *self._head, *settings)
        k, *_, whole_row, _ = settings
        results = _sign_step.allocate(hidden, self._layout.terms, k, whole_row)
        offsets = None if offsets is None else offsets.contiguous()
        _registry.launcher("cpu", "sign_step")(hidden.contiguous(), offsets, marks, *self._head, *settings, *results)
        return results

    def step(self, hidden: Tensor, query: Query, offsets: Tensor | None, edits: Edits | None) -> Answer:
        shape, marks = hidden.shape[:2], marks_of(edits, hidden, self._vocabulary)
        apart = query.per_row and shape[1] > 1
        if apart:
            hidden, offsets = hidden.flatten(0, 1)[:, None], None
            marks = None if marks is None else marks.flatten(0, 1)[:, None]
        needs = query.k, float(query.cut), float(query.temperature), query.certified, query.rounded, query.whole_row
        logits, scores, rows, words, *facts = self._run(
            hidden, offsets, marks, *needs, self._bits(query, hidden.shape[1])
        )
        if not query.whole_row:
            return Answer(None, scores, rows, words, *facts)
        if apart:
            logits, facts = logits.view(*shape, logits.shape[2]), [fact.view(shape) for fact in facts]
        return Answer(logits[..., : self._vocabulary], None, None, None, *facts)

    def candidates(
        self,
        hidden: Tensor,
        offsets: Tensor | None,
        required: Tensor | None,
        minimum: int,
        budget: int | None,
        normalised: bool,
    ) -> Candidates:
        layer, layout, vocabulary = self._layer, self._layout, self._vocabulary
        if budget is None:
            growth = hidden.shape[1] ** _GROWTH * (1 if normalised else _UNNORMALISED_SHARE)
            budget = int(self._budget * growth) if self._budget < vocabulary else vocabulary
            budget = max(budget, _CANDIDATES_PER_RESULT * minimum)
        budget = min(budget + (0 if required is None else required.shape[1]), vocabulary)

        estimates = self._run(hidden, None, None, 0, 0.0, 1.0, False, False, True, 4)[0][..., :vocabulary]
        spread = ((hidden.float() - layout.centre) @ layout.projection[:-1].T).norm(dim=-1).detach() * layer.scale
        error = layout.terms[ERROR + 2, :vocabulary]
        ids, bound, rest, rest_error = ops.sign_select(
            estimates, estimates.amax(-1), spread, error, budget, offsets, required, normalised
        )
        unrounded, logits = layer._rescore(hidden, ids)
        trusted = plausible(unrounded, ids, estimates, spread, error)
        if normalised:
            total = torch.logaddexp(logits.logsumexp(-1), rest)
            trusted &= (rest_error - total <= math.log(MAX_NORMALISER_ERROR)).all(1)
        return Candidates(
            ids, logits, rest, layer._after_rounding(bound), trusted, estimates.contiguous(), (spread, error)
        )
