"""From a step's states to each input's best continuations."""

import itertools
from typing import Any, NamedTuple

import torch
import transformers as hf
from torch import Tensor

from triton_lsh import Answer, Edits, Query

from .. import _private
from ..processors._effects import Effects
from ._logits import Logits, LogitsSource, Step
from ._returned import Returned

# The standard deviation that a normaliser may have. Where the order of all beams shows, near ties are many, and it is
# cheaper to start from a sharper one.
_ACCURACY = 1e-3
_ACCURACY_IN_ORDER = 4e-4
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

    def __init__(self, source: LogitsSource, config: hf.GenerationConfig, returned: Returned, in_order: bool) -> None:
        self.source = source
        self.returned = returned
        self.in_order = in_order
        self._plan = source.plan
        self._beams = config.num_beams
        self._ends = set(_private.end_ids(config))
        # As in stock, so many continuations are kept that `num_beams` of them go on, whichever of them end.
        self._keep = max(2, 1 + len(_private.end_ids(config))) * self._beams
        self._accuracy = _ACCURACY_IN_ORDER if in_order else _ACCURACY
        # An item's beams can share one threshold only while their scores stay comparable.
        has_timestamps = hf.WhisperTimeStampLogitsProcessor in self._plan.kinds
        self._share_a_threshold = not (self._plan.renormalise or has_timestamps)

    def continuations(self, step: Step, offsets: Tensor) -> list[Continuations]:
        """offsets: [items, beams], the beams' scores. The result is the step's one read from the device."""
        logits = self.source.logits(step)
        effects = self.source.effects(step)
        if logits.head is not None:
            # Earlier steps' normalisers are sharpened through the latest step that had the head.
            self._latest = logits
        found = self._picked_by_the_head(logits, effects, offsets) or self._picked_from_rows(logits, effects, offsets)
        self.returned.add(logits, lambda exact: self._processed(effects, exact.log_softmax(-1)), self._beams)
        logits.count()
        return found

    def _picked_by_the_head(self, logits: Logits, effects: Effects, offsets: Tensor) -> list[Continuations] | None:
        """Where the processors only ban words, no whole row is needed. None otherwise, or if it is not hashed."""
        if not (self._share_a_threshold and effects.only_bans and self._keep <= self.source.vocabulary):
            return None
        answer = logits.search(Query(self._keep, accuracy=self._accuracy), offsets, effects.edits(logits.device))
        if answer is None:
            return None
        found = self._read([answer.scores, answer.rows, answer.words], answer.normaliser, answer.normaliser_error)
        # Where too few words are left, which banned ones fill the places is up to torch.topk.
        is_unsure = [not item.scores[-1] > _LOWEST_LIVING or self._is_arbitrary(item, logits) for item in found]
        if unsure := [place for place, flag in enumerate(is_unsure) if flag]:
            items = torch.tensor(unsure, device=offsets.device)
            log_probs = logits.redo(items).log_softmax(-1)
            again = self._best_of(log_probs, effects.of_items(items, offsets.shape), offsets[items], None)
            for place, item in zip(unsure, again, strict=True):
                found[place] = item
        return found

    def _picked_from_rows(self, logits: Logits, effects: Effects, offsets: Tensor) -> list[Continuations]:
        """transformers' own processors run on whole rows, which are exact wherever that can matter."""
        edits = effects.edits(logits.device)
        if self._plan.renormalise and logits.is_bounded:
            edits = Edits(raised=[*edits.lowered, *edits.raised, *map(_smaller_side, edits.banned)])
        k = min(self._keep, self.source.vocabulary)
        query = Query(k, whole_row=True, per_row=not self._share_a_threshold, accuracy=self._accuracy)
        answer, rows = logits.rows(query, offsets, edits, effects)
        if answer is None:
            return self._best_of(rows.log_softmax(-1), effects, offsets, None)
        log_probs = _log_probabilities(rows, answer)
        found = self._best_of(log_probs, effects, offsets, answer)
        if unsure := [place for place, item in enumerate(found) if self._is_arbitrary(item, logits)]:
            items = torch.tensor(unsure, device=offsets.device)
            log_probs[items] = logits.redo(items).log_softmax(-1)
            again = self._best_of(log_probs, effects, offsets, None)
            for place in unsure:
                found[place] = again[place]
        return found

    def sharper_normalisers(self, hidden: Tensor, accuracy: float) -> list[list[float]]:
        """For states [count, dim]: each one's normaliser and its standard deviation."""
        return torch.stack(self._latest.normalisers(hidden, accuracy), 1).tolist()

    def _edited(self, effects: Effects, log_probs: Tensor) -> Tensor:
        """[items, beams or 1, vocabulary] -> [items * beams, vocabulary]."""
        return effects.run(log_probs.expand(-1, self._beams, -1).flatten(0, 1))

    def _processed(self, effects: Effects, log_probs: Tensor) -> Tensor:
        return self._plan.warp(self._edited(effects, log_probs))

    def _best_of(
        self, log_probs: Tensor, effects: Effects, offsets: Tensor, answer: Answer | None
    ) -> list[Continuations]:
        """log_probs: [items, beams or 1, vocabulary]. Without the head's `answer`, their normalisers are exact."""
        vocabulary = log_probs.shape[-1]
        edited = self._edited(effects, log_probs)
        scores = self._plan.warp(edited)
        best, places = (scores.view(*offsets.shape, -1) + offsets[..., None]).flatten(1).topk(self._keep)
        parts = [best, places // vocabulary, places % vocabulary]
        if answer is None:
            zeros = offsets.new_zeros((len(offsets), 1))
            return self._read(parts, zeros, zeros)
        before, after, final = (
            part.reshape(len(places), -1).gather(1, places)
            for part in (log_probs.expand(-1, self._beams, -1), edited, scores)
        )
        # A penalty multiplies the normaliser's error. So does renormalising, by 1 / the mass that is left.
        slopes = ((after / before).nan_to_num(1.0, 0.0, 0.0) * (final - after).exp()).nan_to_num(0.0, 0.0)
        return self._read([*parts, slopes], answer.normaliser.to(best.device), answer.normaliser_error.to(best.device))

    def _read(self, parts: list[Any], normalisers: Tensor, errors: Tensor) -> list[Continuations]:
        """parts: scores, beams, words and perhaps slopes, each [items, keep]. Ids are exact in fp32."""
        keep = self._keep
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

    def _is_arbitrary(self, item: Continuations, logits: Logits) -> bool:
        """Does stock's choice depend on more than the best scores? Then only the full head can tell it."""
        scores = item.scores
        if not scores[0] < torch.inf:
            return True
        if not logits.is_bounded:
            return False
        # The order of two equal scores depends on every other score that torch.topk met.
        last_rank = self._beams + sum(word in self._ends for word in item.words)
        return any(first == second > _LOWEST_LIVING for first, second in itertools.pairwise(scores[: last_rank + 1]))
