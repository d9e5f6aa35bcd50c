"""What both loops' steps share: asking the head, running the processors on its answer, and counting."""

import dataclasses
from typing import NamedTuple

import torch
import transformers as hf
from torch import Tensor

from triton_lsh import Answer, Edits, Query

from .._stats import Stats
from ..model._head import Head
from . import _sampling
from ._noise import Noise
from ._processors import Effects, Plan, Position, WhisperNoSpeechDetection
from ._speed import reason_not_to_hash

# Words with a larger share than this are exact wherever the normaliser matters,
_CUT = 1e-4
# or than this, where a near tie between beams could not be settled afterwards.
_FINE_CUT = 2e-6
# Returned scores are exact for at least this many words a row.
_REPORTED_WORDS = 32
_UNTAPPED = "the head did not get plain states in its own dtype"
UNDECIDED = "the step was too close to call, or its scores were not finite"


class Step(NamedTuple):
    """tokens: [items, beams, length]. hidden: [items, beams or 1, dim], or None where the model gave its `logits`."""

    tokens: Tensor
    hidden: Tensor | None
    logits: Tensor | None = None


class Scorer:
    """Serves one `generate` call. `scores` and `logits` collect what it asked to have returned.

    A step takes one of two forms. Where processors only ban words, the head picks. Otherwise it gives a whole row, and
    transformers' own processors run on that. The full head is the second form with every word exact.
    """

    def __init__(
        self,
        head: Head,
        stats: Stats,
        plan: Plan,
        config: hf.GenerationConfig,
        batch: int,
        for_stock_loop: bool = False,
    ) -> None:
        self._head, self._stats, self._plan, self._batch = head, stats, plan, batch
        self._beams, self._sampling, self._vocabulary = config.num_beams, config.do_sample, len(head.layer.weight)
        self._device, self._for_stock_loop = head.layer.weight.device, for_stock_loop
        returned = config.return_dict_in_generate
        self.scores: tuple[Tensor, ...] | None = () if returned and config.output_scores else None
        self.logits: tuple[Tensor, ...] | None = () if returned and config.output_logits else None
        self._reporting = self.scores is not None or self.logits is not None
        # The items' places in the batch, once some have left it.
        self._items: Tensor | None = None
        self._reason: str | None = None
        self._quiet = config.is_assistant

        ends = 0 if config._eos_token_tensor is None else len(config._eos_token_tensor)
        self.keep = 1 if self._beams == 1 else max(2, 1 + ends) * self._beams
        self._bounded = head.hashed is not None and head.hashed.index.bounded
        self._any_word_may_win = self._sampling and plan.top_k is None
        self._settles = self._beams > 1 and not self._sampling and plan.follows_normaliser
        self._row_query = self._query()
        self._pick_query = dataclasses.replace(self._row_query, whole_row=False, per_row=False)
        self._may_pick = not (self._sampling or self._reporting or plan.renormalise or for_stock_loop)
        self._may_pick &= self.keep <= self._vocabulary

    def _query(self) -> Query:
        plan, many = self._plan, self._beams > 1
        k, cut = plan.top_k or self.keep, 0.0
        if many or self._any_word_may_win or self._reporting or WhisperNoSpeechDetection in plan.kinds:
            cut = _FINE_CUT if many and not self._settles else _CUT
        if self._reporting and self._bounded:
            k = max(k, _REPORTED_WORDS)
        # An item's beams can share one threshold only while their scores stay comparable.
        together = self._settles and not (self._reporting or plan.renormalise)
        per_row = not together or hf.WhisperTimeStampLogitsProcessor in plan.kinds
        temperature = plan.temperature if self._any_word_may_win and not many else 1.0
        return Query(min(k, self._vocabulary), cut, temperature, True, per_row, self._head.certified)

    def keep_items(self, items: Tensor, rows: Tensor) -> None:
        self._items = items if self._items is None else self._items[items]
        self._plan.keep_rows(rows)

    def _begin(self, step: Step) -> tuple[Effects, Noise | None]:
        if self._reason is None and step.hidden is not None:
            self._decide(step.hidden.to(self._device).expand(-1, self._beams, -1))
        noise = None
        if self._sampling and (self._any_word_may_win or not self._for_stock_loop):
            shape = self._batch, self._beams * self._vocabulary
            noise = Noise.draw(shape, step.tokens.device, consume=not self._for_stock_loop)
            noise = noise if self._items is None else noise.of_items(self._items)
        return self._plan.effects(Position(step.tokens, self._vocabulary), self._device), noise

    def _decide(self, hidden: Tensor) -> None:
        self._reason = reason_not_to_hash(self._head, self._pick_query if self._may_pick else self._row_query, hidden)
        if self._reason and self._head.hashed is not None:
            self._stats._say_once(f"using the full head, because {self._reason}")
        elif not self._reason and self._reporting and not self._quiet:
            others = "estimates" if self._bounded else "-inf"
            self._stats._say_once(f"returned scores and logits are exact for the likely words, and {others} for others")

    def _picks(self, step: Step, effects: Effects) -> bool:
        return self._may_pick and effects.only_bans and not self._reason and step.hidden is not None

    def _ask(self, step: Step, query: Query, offsets: Tensor | None, edits: Edits | None) -> Answer:
        assert self._head.hashed is not None and step.hidden is not None
        rows = step.hidden.shape[1]
        if rows < self._beams:
            # The beams are still alike, and only the first is alive.
            offsets = None
            edits = edits and Edits(*([p[:, :1] if p.ndim == 3 else p for p in parts] for parts in edits))
        offsets = None if offsets is None or query.per_row else offsets.to(self._device)
        return self._head.hashed.step(step.hidden.to(self._device), query, offsets, edits)

    def _row(
        self, step: Step, effects: Effects, noise: Noise | None, offsets: Tensor | None
    ) -> tuple[Answer | None, Tensor]:
        """The answer if it was hashed, and the logits [items, rows, vocabulary] on the tokens' device."""
        if self._reason or step.hidden is None:
            return None, self._full(step)
        lowered, raised, banned = effects.edits or Edits()
        if self._any_word_may_win and self._bounded:
            assert noise is not None
            winners = _sampling.may_win(noise.whole(), self._plan, self._row_query.cut, self.keep).to(self._device)
            raised = [*raised, winners.view(len(winners), self._beams, -1)]
        if self._settles and self._plan.renormalise and self._bounded:
            # With these exact, all of the normaliser's error lies in words that stay.
            lowered, raised, banned = (), [*lowered, *raised, *banned], ()
        answer = self._ask(step, self._row_query, offsets, Edits(lowered, raised, banned))
        assert answer.logits is not None
        return answer, answer.logits.to(step.tokens.device)

    def _full(self, step: Step, items: Tensor | slice = slice(None)) -> Tensor:
        if step.hidden is None:
            assert step.logits is not None
            return step.logits[items].to(step.tokens.device, torch.float32, copy=True)
        items = items.to(step.hidden.device) if isinstance(items, Tensor) else items
        return self._head.layer.full(step.hidden[items].to(self._device)).to(step.tokens.device)

    def _with_exact_rows(self, step: Step, logits: Tensor | None, items: Tensor) -> Tensor:
        if logits is None:
            return self._full(step)
        logits[items] = self._full(step, items)
        return logits

    def _edited(self, step: Step, effects: Effects, scores: Tensor) -> Tensor:
        """[items, beams or 1, vocabulary] -> [items * beams, vocabulary]."""
        text, scores = step.tokens.flatten(0, 1), scores.expand(-1, self._beams, -1).flatten(0, 1)
        for run in effects.runs:
            scores = run(text, scores)
        return scores

    def _finished(self, scores: Tensor) -> Tensor:
        scores = _sampling.truncate(scores, self._plan.truncations)
        return scores.log_softmax(-1) if self._plan.renormalise else scores

    def _count(self, step: Step, answer: Answer | None, redone: Tensor | None = None) -> None:
        if answer is None:
            self._stats._count_full(len(step.tokens), _UNTAPPED if step.hidden is None else str(self._reason))
            return
        scored = answer.scored
        if redone is not None:
            self._stats._count_full(len(redone), UNDECIDED)
            scored = scored[torch.ones(len(scored), dtype=torch.bool).index_fill_(0, redone.cpu(), False)]
        self._stats._count_hashed(scored, self._vocabulary + (not self._bounded))

    def _report(self, logits: Tensor, scores: Tensor) -> None:
        self.logits = None if self.logits is None else (*self.logits, logits.flatten(0, 1).contiguous())
        self.scores = None if self.scores is None else (*self.scores, scores.contiguous())
