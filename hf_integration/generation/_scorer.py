"""From a step's states to its next words, or its beams' best continuations."""

import dataclasses
from typing import Any, NamedTuple

import torch
import transformers as hf
from torch import Tensor

from triton_lsh import Answer, Edits, Query

from .._stats import Stats
from ..model._head import Head
from . import _sampling
from ._processors import Effects, Plan, Position, WhisperNoSpeechDetection
from ._speed import reason_not_to_hash

# Words with a larger share than this are exact wherever the normaliser matters,
_CUT = 1e-4
# or than this, where a near tie between beams could not be settled afterwards.
_FINE_CUT = 2e-6
# Returned scores are exact for at least this many words a row.
_REPORTED_WORDS = 32
_DEAD = -1e8
_UNTAPPED = "the head did not get plain states in its own dtype"
UNDECIDED = "the step was too close to call, or its scores were not finite"


class Step(NamedTuple):
    """tokens: [items, beams, length]. hidden: [items, beams or 1, dim], or None where the model gave its `logits`."""

    tokens: Tensor
    hidden: Tensor | None
    logits: Tensor | None = None


class Continuations(NamedTuple):
    """One item's, best first, on the host. A score moves by -slope times the error of its row's normaliser."""

    scores: list[float]
    beams: list[float]
    words: list[float]
    slopes: list[float]
    normalisers: list[float]
    errors: list[float]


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

    def next_words(self, step: Step) -> tuple[Tensor, list[int]]:
        """Greedy or sampled: [items], on the tokens' device and on the host. That is the step's one read."""
        effects, noise = self._begin(step)
        if self._picks(step, effects):
            answer = self._ask(step, self._pick_query, None, effects.edits)
            assert answer.words is not None
            words, logits, scores = answer.words[:, 0].to(step.tokens.device), None, None
        else:
            answer, logits = self._row(step, effects, noise, None)
            scores = self._edited(step, effects, logits)
            words = self._choose(scores, noise, answer is not None)
        if answer is not None and not self._bounded:
            assert step.hidden is not None
            words = words.where(step.hidden.isfinite().all(-1)[:, 0].to(words.device), -1)

        listed = words.tolist()
        if -1 in listed:
            logits = self._with_exact_rows(step, logits, words < 0)
            scores = self._edited(step, effects, logits)
            rows = (words < 0).nonzero()[:, 0]
            words[rows] = self._choose(scores[rows], None if noise is None else noise[rows], False, final=True)
            self._count(step, answer, rows)
            listed = words.tolist()
            if -1 in listed:
                _sampling.refuse_invalid()
        else:
            self._count(step, answer)
        if self._reporting:
            assert logits is not None and scores is not None
            self._report(logits, self._finished(scores))
        return words, listed

    def every_score(self, step: Step) -> tuple[Tensor, Tensor]:
        """The logits and the processed scores, [items, vocabulary], for the stock loop, which picks by itself."""
        effects, noise = self._begin(step)
        answer, logits = self._row(step, effects, noise, None)
        scores, redone = self._edited(step, effects, logits), None
        if answer is not None and noise is not None and self._plan.truncations:
            unsure = self._choose(scores, noise, True) < 0
            if unsure.any():
                logits, redone = self._with_exact_rows(step, logits, unsure), unsure.nonzero()[:, 0]
                scores = self._edited(step, effects, logits)
        self._count(step, answer, redone)
        return logits[:, 0], self._finished(scores)

    def continuations(self, step: Step, offsets: Tensor) -> list[Continuations]:
        """offsets: [items, beams], the beams' scores. The result is the step's one read."""
        effects, noise = self._begin(step)
        logits = scores = None
        if self._picks(step, effects):
            answer: Answer | None = self._ask(step, self._pick_query, offsets, effects.edits)
            found = self._read([answer.scores, answer.rows, answer.words], answer.normaliser, answer.normaliser_error)  # type: ignore[union-attr]
        else:
            answer, logits = self._row(step, effects, noise, offsets)
            found, scores = self._continue(step, effects, noise, offsets, logits, answer)

        redone = None
        if unsure := [place for place, item in enumerate(found) if answer and self._is_arbitrary(item, logits is None)]:
            redone = torch.tensor(unsure, device=offsets.device)
            if logits is None:
                exact, some = self._full(step, redone), effects.of_items(redone, step.tokens.shape[:2])
                again = self._continue(
                    step._replace(tokens=step.tokens[redone]), some, None, offsets[redone], exact, None
                )[0]
            else:
                logits = self._with_exact_rows(step, logits, redone)
                again, scores = self._continue(step, effects, noise, offsets, logits, answer)
                again = [again[place] for place in unsure]
            for place, item in zip(unsure, again, strict=True):
                found[place] = item._replace(errors=[0.0] * len(item.errors))
        self._count(step, answer, redone)
        if self._reporting:
            assert logits is not None and scores is not None
            self._report(logits.expand(-1, self._beams, -1), scores)
        return found

    def exact_normalisers(self, hidden: Tensor, steps: int) -> list[float]:
        """For states [count, dim], to settle near ties in this many steps."""
        self._stats._count_settled(steps)
        parts = [self._head.layer.full(part.to(self._device)).logsumexp(-1) for part in hidden.split(64)]
        return torch.cat(parts).tolist()

    def _begin(self, step: Step) -> tuple[Effects, Tensor | None]:
        if self._reason is None and step.hidden is not None:
            self._decide(step.hidden.to(self._device).expand(-1, self._beams, -1))
        noise = None
        if self._sampling and (self._any_word_may_win or not self._for_stock_loop):
            shape = self._batch, self._beams * self._vocabulary
            noise = _sampling.draw_noise(shape, step.tokens.device, consume=not self._for_stock_loop)
            noise = noise if self._items is None else noise[self._items]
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
        self, step: Step, effects: Effects, noise: Tensor | None, offsets: Tensor | None
    ) -> tuple[Answer | None, Tensor]:
        """Logits [items, rows, vocabulary] on the tokens' device, and the answer that they came from if it was hashed."""
        if self._reason or step.hidden is None:
            return None, self._full(step)
        lowered, raised, banned = effects.edits or Edits()
        if self._any_word_may_win and self._bounded:
            assert noise is not None
            winners = _sampling.may_win(noise, self._plan, self._row_query.cut, self.keep).to(self._device)
            raised = [*raised, winners.view(len(noise), self._beams, -1)]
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

    def _choose(self, scores: Tensor, noise: Tensor | None, hashed: bool, final: bool = False) -> Tensor:
        """[items], with -1 where it cannot be told from these scores."""
        if noise is None:
            return (self._finished(scores) if self._plan.renormalise else scores).argmax(-1)
        if final or self._reason:
            return _sampling.draw(self._finished(scores)[None], noise)
        cut = self._row_query.cut if hashed and self._bounded and self._any_word_may_win else 0.0
        return _sampling.truncate_and_draw(scores, noise, self._plan.truncations, cut)

    def _continue(
        self, step: Step, effects: Effects, noise: Tensor | None, offsets: Tensor, logits: Tensor, answer: Answer | None
    ) -> tuple[list[Continuations], Tensor]:
        log_probs = logits.log_softmax(-1)
        edited = self._edited(step, effects, log_probs)
        scores = self._finished(edited)
        totals = (scores.view(*offsets.shape, -1) + offsets[..., None]).flatten(1)
        if noise is None:
            best, places = totals.topk(self.keep)
        else:
            keys = totals.softmax(-1).div_(noise)
            places = keys.topk(self.keep).indices
            best, order = totals.gather(1, places).where(~keys[:, :1].isnan(), torch.nan).sort(descending=True)
            places = places.gather(1, order)

        parts = [best, places // self._vocabulary, places % self._vocabulary]
        if answer is None or not self._settles:
            return self._read(parts, *[offsets.new_zeros((len(offsets), 1))] * 2), scores
        before, after, final = (
            part.reshape(len(places), -1).gather(1, places)
            for part in (log_probs.expand(-1, self._beams, -1), edited, scores)
        )
        # Renormalising divides by the mass that is left, and so enlarges the error.
        slopes = ((after / before).nan_to_num(1.0, 0.0, 0.0) * (final - after).exp()).nan_to_num(0.0, 0.0)
        normalisers = logits.amax(-1) - log_probs.amax(-1)
        return self._read([*parts, slopes], normalisers, answer.normaliser_error.to(best.device)), scores

    def _read(self, parts: list[Any], normalisers: Tensor, errors: Tensor) -> list[Continuations]:
        """parts: scores, beams, words and perhaps slopes, each [items, keep]. Ids are exact in fp32."""
        keep, rows = self.keep, normalisers.shape[1]
        return [
            Continuations(
                item[:keep],
                item[keep : 2 * keep],
                item[2 * keep : 3 * keep],
                item[3 * keep : -2 * rows] or [1.0] * keep,
                item[-2 * rows : -rows],
                item[-rows:],
            )
            for item in torch.cat([*parts, normalisers, errors], 1).tolist()
        ]

    def _is_arbitrary(self, item: Continuations, picked: bool) -> bool:
        """Does stock's choice depend on more than the best scores? Then only the full head, laid out as stock's, tells."""
        scores = item.scores
        if not scores[0] < torch.inf or (picked and not scores[-1] > _DEAD):
            return True
        if self._sampling:
            # Where probabilities underflow, the draw may land on an estimate.
            return self._any_word_may_win and self._bounded and scores[0] - 80 > scores[-1] > _DEAD
        # Which of two equal scores survives depends on every other score that torch.topk met.
        return self._bounded and scores[self._beams - 1] == scores[self._beams] > _DEAD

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
