"""Answer queries from sign codes."""

import math

import torch
from torch import Tensor

from .. import ops
from .._output_layer import OutputLayer
from .._query import Answer, Candidates, Edits, Query
from ..indexes._index import Search
from ..indexes._marks import marks_of
from ..ops import _draw, _sign_step
from ..ops._draw import Drawn, Report, Rules
from ..ops._registry import run_checked
from ..ops._sign_layout import ERRORS, SCALES, SignLayout
from ..ops._sign_step import Needs, Results
from ..ops.superseded._sign_top_k import MAX_NORMALISER_ERROR, plausible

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
# A draw ranks all of top_k's words only where its winner is in doubt. On average it ranks this share of them.
_SHARE_OF_TOP_K, _USUAL_TOP_K = 0.15, 50


class SignSearch(Search):
    def __init__(self, layer: OutputLayer, layout: SignLayout, budget: int) -> None:
        self._layer, self._layout, self._budget = layer, layout, budget
        self._vocabulary = len(layer.weight)
        self._sign_deviation = self._typical_sign_deviation() if len(layout.planes) else None

    def _typical_sign_deviation(self) -> float:
        """In nats, for the top bit alone. Balanced, a typical query is as long as a typical word."""
        scales, errors = (self._layout.terms[row, : self._vocabulary] for row in (SCALES, ERRORS))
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

    def _bits_to_draw(self, rules: Rules, certified: bool) -> int:
        """A draw mostly needs its winner and the few words above it. Normalisers and top_p alone need all four bits."""
        _, top_k, top_p, *_ = rules.numbers
        needs_mass = rules.report != Report.SCORES or (top_p < 1 and not top_k and rules.per_row[1] is None)
        if needs_mass:
            return 4
        top_k = _USUAL_TOP_K if rules.per_row[1] is not None else top_k
        return self._bits(Query(max(1, rules.best, int(top_k * _SHARE_OF_TOP_K)), certified=certified), 1)

    def _run(self, hidden: Tensor, offsets: Tensor | None, marks: Tensor | None, needs: Needs) -> Results:
        offsets = None if offsets is None else offsets.contiguous()
        args = hidden.contiguous(), offsets, marks, self._layer._parts, self._layout, needs
        return Results(*run_checked("sign_step", lambda: _sign_step.allocate(hidden, self._layout.terms, needs), *args))

    def draw(self, hidden: Tensor, rules: Rules, certified: bool) -> Drawn:
        args = (
            hidden.contiguous(),
            rules,
            self._layer._parts,
            self._layout,
            certified,
            self._bits_to_draw(rules, certified),
        )
        return Drawn(*run_checked("sign_draw", lambda: _draw.allocate(hidden, rules), *args))

    def step(self, hidden: Tensor, query: Query, offsets: Tensor | None, edits: Edits | None) -> Answer:
        shape, marks = hidden.shape[:2], marks_of(edits, hidden, self._vocabulary)
        apart = query.per_row and shape[1] > 1
        if apart:
            hidden, offsets = hidden.flatten(0, 1)[:, None], None
            marks = None if marks is None else marks.flatten(0, 1)[:, None]
        needs = query.k, float(query.cut), float(query.temperature), query.certified, query.rounded, query.whole_row
        bits = self._bits(query, hidden.shape[1])
        logits, scores, rows, words, *facts = self._run(hidden, offsets, marks, Needs(*needs, bits))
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

        estimates = self._run(hidden, None, None, Needs(0, 0.0, 1.0, False, False, True, 4)).logits[..., :vocabulary]
        centred = (hidden.float() - layout.centre).flatten(0, 1)
        query = torch.ops.triton_lsh.dense(centred, layout.projection[:-1], None)
        spread = query.norm(dim=-1).view(hidden.shape[:2]) * layer.scale
        error = layout.terms[ERRORS + 2, :vocabulary]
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
