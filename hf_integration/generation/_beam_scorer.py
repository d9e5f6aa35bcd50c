"""From a step's states to each input's best continuations."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from triton_lsh import Answer

from ._noise import Noise
from ._processors import Effects
from ._sampling import stock_sorts_beam_samples
from ._scorer import Scorer, Step

# The score of a beam that must never be chosen. Stock's value, because it can show in `sequences_scores`.
DEAD = -1e9
_LOWEST_LIVING = DEAD / 10
# exp() underflows in fp32 from about this many nats below the best score.
_UNDERFLOW = 80


class Continuations(NamedTuple):
    """One item's, best first, on the host. A score moves by -slope times the error of its row's normaliser."""

    scores: list[float]
    beams: list[float]
    words: list[float]
    slopes: list[float]
    normalisers: list[float]
    errors: list[float]


class BeamScorer(Scorer):
    def continuations(self, step: Step, offsets: Tensor) -> list[Continuations]:
        """offsets: [items, beams], the beams' scores. The result is the step's one read."""
        effects, noise = self._begin(step)
        logits = scores = None
        if self._picks(step, effects):
            picked = self._ask(step, self._pick_query, offsets, effects.edits)
            found = self._read([picked.scores, picked.rows, picked.words], picked.normaliser, picked.normaliser_error)
            answer: Answer | None = picked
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
        return self._head.layer.normaliser(hidden.to(self._device)).tolist()

    def _continue(
        self, step: Step, effects: Effects, noise: Noise | None, offsets: Tensor, logits: Tensor, answer: Answer | None
    ) -> tuple[list[Continuations], Tensor]:
        log_probs = logits.log_softmax(-1)
        edited = self._edited(step, effects, log_probs)
        scores = self._finished(edited)
        totals = (scores.view(*offsets.shape, -1) + offsets[..., None]).flatten(1)
        if noise is None:
            best, places = totals.topk(self.keep)
        else:
            keys = totals.softmax(-1).div_(noise.whole())
            places = keys.topk(self.keep).indices
            best = totals.gather(1, places).where(~keys[:, :1].isnan(), torch.nan)
            if stock_sorts_beam_samples():
                best, order = best.sort(descending=True)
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
        """Does stock's choice depend on more than the best scores? Then only the full head can tell it."""
        scores = item.scores
        if not scores[0] < torch.inf or (picked and not scores[-1] > _LOWEST_LIVING):
            return True
        if self._sampling:
            # Where probabilities underflow, the draw may land on an estimate.
            return (
                self._any_word_may_win
                and self._bounded
                and any(max(scores) - _UNDERFLOW > s > _LOWEST_LIVING for s in scores)
            )
        # Which of two equal scores survives depends on every other score that torch.topk met.
        return self._bounded and scores[self._beams - 1] == scores[self._beams] > _LOWEST_LIVING
