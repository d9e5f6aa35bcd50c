"""From a step's states to each input's best continuations."""

import itertools
from typing import Any, NamedTuple

import torch
import transformers as hf
from torch import Tensor

from triton_lsh import Answer, Edits, Query

from ... import _private
from ..._reasons import RENORMALISED, RETURNED, UNTRUNCATED
from ...processors._effects import Effects
from .._logits import Logits, LogitsSource, Step
from .._returned import Returned

# The standard deviation that a normaliser may have,
_ACCURACY = 1e-3
# or this, where the order of all beams shows and near ties are many, or that, where they cannot be settled afterwards.
_ACCURACY_IN_ORDER, _FINAL_ACCURACY = 4e-4, 4e-5
# The score of a beam that must never be chosen. Stock's value, because it can show in `sequences_scores`.
DEAD = -1e9
_LOWEST_LIVING = DEAD / 10


class Continuations(NamedTuple):
    """One item's, best first, on the host. A score moves by -slope times the error of its row's normaliser."""

    scores: list[float]
    beams: list[float]
    words: list[float]
    slopes: list[float]
    normalisers: list[float]
    errors: list[float]


def _log_probabilities(logits: Tensor, answer: Answer) -> Tensor:
    """The words that are not exact share the mass that is left, and stay under the floor. None of them is chosen."""
    normaliser, floor = (part.to(logits.device)[..., None] for part in (answer.normaliser, answer.floor))
    log_probs = logits - normaliser
    is_left_out = logits == -torch.inf
    share = (1 - log_probs.exp().sum(-1, True)).clamp(min=1e-30) / is_left_out.sum(-1, True)
    return log_probs.where(~is_left_out, torch.minimum(share.log(), floor - normaliser - 1))


def _smaller_side(banned: Tensor) -> Tensor:
    """The mass that bans leave is known once either the banned words or the others are exact."""
    return banned ^ (2 * banned.sum(-1, True) > banned.shape[-1]) if banned.dtype == torch.bool else banned


class BeamStep:
    """`in_order`: which row a beam is in can show."""

    def __init__(self, source: LogitsSource, returned: Returned, in_order: bool) -> None:
        self._source = source
        self.returned = returned
        self.in_order = in_order
        self._plan = source.plan
        self._config = source.config
        self._beams = source.config.num_beams
        self._ends = set(_private.end_ids(self._config))
        self.keep = max(2, 1 + len(_private.end_ids(self._config))) * self._beams
        self._settles = not self._plan.sampling and self._plan.follows_normaliser
        self._accuracy = (_ACCURACY_IN_ORDER if in_order else _ACCURACY) if self._settles else _FINAL_ACCURACY
        # An item's beams can share one threshold only while their scores stay comparable.
        has_timestamps = hf.WhisperTimeStampLogitsProcessor in self._plan.kinds
        self._together = self._settles and not (self._plan.renormalise or has_timestamps)
        self._may_pick = self._together and self.keep <= source.vocabulary

    def keep_items(self, items: Tensor, rows: Tensor) -> None:
        self._source.keep_items(items, rows)

    def continuations(self, step: Step, offsets: Tensor) -> list[Continuations]:
        """offsets: [items, beams], the beams' scores. The result is the step's one read."""
        logits = self._source.logits(step)
        effects = self._source.effects(step)
        reserved = self._source.noise(step)
        noise = None if reserved is None else reserved.tensor()
        if logits.head is not None:
            # It sharpens earlier steps' normalisers, which a step on the model's own logits cannot do.
            self._latest = logits

        # Where processors only ban words, the head picks. Otherwise they run on rows that are exact where it matters.
        rows, answer = None, None
        if self._may_pick and effects.only_bans and self.returned.may_wait:
            answer = logits.search(Query(self.keep, accuracy=self._accuracy), offsets, effects.edits(logits.device))
        if answer is not None:
            found = self._read([answer.scores, answer.rows, answer.words], answer.normaliser, answer.normaliser_error)
        else:
            answer, rows = self._rows(logits, effects, offsets)
            found = self._continue(effects, noise, offsets, rows, answer)

        picked = rows is None
        unsure = [place for place, item in enumerate(found) if answer and self._is_arbitrary(item, logits, picked)]
        if unsure:
            items = torch.tensor(unsure, device=offsets.device)
            if rows is None:
                some = effects.of_items(items, offsets.shape)
                again = self._continue(some, None, offsets[items], logits.redo(items).log_softmax(-1), None)
            else:
                rows[items] = logits.redo(items).log_softmax(-1)
                every = self._continue(effects, noise, offsets, rows, answer)
                again = [every[place] for place in unsure]
            for place, item in zip(unsure, again, strict=True):
                found[place] = item._replace(errors=[0.0] * len(item.errors))
        self.returned.add(logits, lambda exact: self.processed(effects, exact.log_softmax(-1)), self._beams)
        logits.count()
        return found

    def better_normalisers(self, hidden: Tensor, accuracy: float) -> list[list[float]]:
        """For states [count, dim]: each one's normaliser and its standard deviation."""
        return torch.stack(self._latest.normalisers(hidden, accuracy), 1).tolist()

    def count_settled(self, steps: int) -> None:
        self._source.stats._count_settled(steps)

    def _rows(self, logits: Logits, effects: Effects, offsets: Tensor) -> tuple[Answer | None, Tensor]:
        """The head's answer if it hashed, and log-probabilities [items, beams or 1, vocabulary]."""
        plan = self._plan
        if not self.returned.may_wait:
            return None, logits.exact(RETURNED).log_softmax(-1)
        if plan.top_k is None:
            return None, logits.exact(UNTRUNCATED).log_softmax(-1)
        edits = effects.edits(logits.device)
        if plan.renormalise and logits.is_bounded:
            if plan.is_tempered:
                return None, logits.exact(RENORMALISED).log_softmax(-1)
            edits = Edits(raised=[*edits.lowered, *edits.raised, *map(_smaller_side, edits.banned)])
        k = min(plan.top_k if plan.sampling else self.keep, self._source.vocabulary)
        query = Query(k, whole_row=True, per_row=not self._together, accuracy=self._accuracy)
        answer, rows = logits.rows(query, offsets, edits, effects)
        return answer, rows.log_softmax(-1) if answer is None else _log_probabilities(rows, answer)

    def _edited(self, effects: Effects, log_probs: Tensor) -> Tensor:
        return effects.run(log_probs.expand(-1, self._beams, -1).flatten(0, 1))

    def processed(self, effects: Effects, log_probs: Tensor) -> Tensor:
        """[items, beams or 1, vocabulary] -> [items * beams, vocabulary]."""
        return self._plan.warp(self._edited(effects, log_probs))

    def _continue(
        self, effects: Effects, noise: Tensor | None, offsets: Tensor, log_probs: Tensor, answer: Answer | None
    ) -> list[Continuations]:
        vocabulary = log_probs.shape[-1]
        edited = self._edited(effects, log_probs)
        scores = self._plan.warp(edited)
        totals = (scores.view(*offsets.shape, -1) + offsets[..., None]).flatten(1)
        if noise is None:
            best, places = totals.topk(self.keep)
        else:
            keys = totals.softmax(-1).div_(noise)
            places = keys.topk(self.keep).indices
            best = totals.gather(1, places).where(~keys[:, :1].isnan(), torch.nan)
            if _private.stock_sorts_beam_samples():
                best, order = best.sort(descending=True)
                places = places.gather(1, order)

        parts = [best, places // vocabulary, places % vocabulary]
        if answer is None or not self._settles:
            return self._read(parts, *[offsets.new_zeros((len(offsets), 1))] * 2)
        before, after, final = (
            part.reshape(len(places), -1).gather(1, places)
            for part in (log_probs.expand(-1, self._beams, -1), edited, scores)
        )
        # Renormalising divides by the mass that is left, and so enlarges the error.
        slopes = ((after / before).nan_to_num(1.0, 0.0, 0.0) * (final - after).exp()).nan_to_num(0.0, 0.0)
        return self._read([*parts, slopes], answer.normaliser.to(best.device), answer.normaliser_error.to(best.device))

    def _read(self, parts: list[Any], normalisers: Tensor, errors: Tensor) -> list[Continuations]:
        """parts: scores, beams, words and perhaps slopes, each [items, keep]. Ids are exact in fp32."""
        keep = self.keep
        rows = normalisers.shape[1]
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

    def _is_arbitrary(self, item: Continuations, logits: Logits, picked: bool) -> bool:
        """Does stock's choice depend on more than the best scores? Then only the full head can tell it."""
        scores = item.scores
        if not scores[0] < torch.inf or (picked and not scores[-1] > _LOWEST_LIVING):
            return True
        if self._plan.sampling or not logits.is_bounded:
            return False
        # The order of two equal scores depends on every other score that torch.topk met.
        last_rank = self._beams + sum(word in self._ends for word in item.words)
        return any(first == second > _LOWEST_LIVING for first, second in itertools.pairwise(scores[: last_rank + 1]))
