"""One try at a step's processed scores, on the candidates or on all words, and whether its result can be trusted."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from triton_lsh import Candidates
from triton_lsh.ops._sign_select import DEVIATIONS

from ._edits import Edit, Plan, apply_edits
from ._step import Choice, Head, Step

# `wta` has no bound on the other words. This one puts them behind every live beam and ahead of every dead one.
_UNSEEN = -1e8
# `remove_invalid_values` turns -inf into the lowest float.
_BANNED = -1e30
# When sampling from all words: how many more are scored exactly for their luck, per word drawn.
_LUCKY_WORDS = 32


class Attempt(NamedTuple):
    """scores: [items, beams, n], processed, of `ids` or of all words. good: [items]. scored: [items], how many exactly.

    reported: the logits and the processed scores of all words, where they are wanted.
    """

    scores: Tensor
    ids: Tensor | None
    good: Tensor
    scored: Tensor
    reported: tuple[Tensor, Tensor] | None


def _spread_out(values: Tensor, ids: Tensor, others: Tensor) -> Tensor:
    """A copy of others: [items, rows, vocabulary] with `values` at `ids`."""
    columns = ids.masked_fill(ids < 0, others.shape[-1])[:, None].expand_as(values)
    return nn.functional.pad(others, (0, 1)).scatter_(2, columns, values)[..., :-1]


class Attempts:
    """For one `generate` call. `reporting`: every word's score is wanted, by the user or by the stock loop."""

    def __init__(
        self, head: Head, plan: Plan | None, processors: Any, config: Any, reporting: bool, for_stock_loop: bool
    ) -> None:
        self._layer, self._hashed, self._plan, self._processors = head.layer, head.hashed, plan, processors
        self._beams, self._sampling, self._vocabulary = config.num_beams, config.do_sample, len(head.layer.weight)
        self.reporting = reporting
        ends = 0 if config._eos_token_tensor is None else len(config._eos_token_tensor)
        self.keep = 1 if self._beams == 1 else max(2, 1 + ends) * self._beams
        # How many words each row must get right by itself, where that is not left to the item's rows together.
        self.per_row = (plan and plan.top_k) or (self.keep if for_stock_loop or self._sampling else None)
        self._is_sign = head.hashed is not None and head.hashed.index.method == "sign"
        self._by_luck = self._is_sign and self._sampling and not (plan and plan.top_k)
        # Truncating a whole distribution needs its normaliser, as beams do.
        self.normalised = self._beams > 1 or self._by_luck

    def _process_all(self, logits: Tensor, edits: list[Edit]) -> Tensor:
        assert self._plan is not None
        scores = self._plan.truncate(apply_edits(edits, logits, None, self._vocabulary))
        return scores.log_softmax(-1) if self._plan.renormalise else scores

    def _per_beam(self, values: Tensor) -> Tensor:
        return values.expand(-1, self._beams, -1)

    def on_all_words(self, step: Step, edits: list[Edit]) -> Attempt:
        logits = self._layer.full(step.hidden)
        scores = self._per_beam(logits.log_softmax(-1) if self._beams > 1 else logits)
        if self._plan is None:
            scores = self._processors(step.tokens.flatten(0, 1), scores.flatten(0, 1).clone()).view(scores.shape)
        else:
            scores = self._process_all(scores, edits)
        good = torch.ones_like(step.items, dtype=torch.bool)
        reported = (self._per_beam(logits), scores) if self.reporting else None
        return Attempt(scores, None, good, good * self._vocabulary, reported)

    def on_candidates(self, step: Step, edits: list[Edit], budget: int) -> Attempt:
        assert self._hashed is not None and self._plan is not None
        lifted = [_distinct(edit.words) for edit in edits if edit.raises and edit.words is not None]
        found = self._hashed.candidates(
            step.hidden,
            step.offsets if step.hidden.shape[1] > 1 and not self.per_row else None,
            torch.cat(lifted, 1) if lifted else None,
            self.per_row or self.keep,
            budget,
            self.normalised,
        )
        total = found.rest.new_zeros(())
        if self._beams > 1:
            total = torch.logaddexp(found.logits.logsumexp(-1), found.rest)[..., None]
        if self._by_luck:
            return self._on_lucky_words(step, edits, found, total)

        # Two more columns stand for the other words through the edits: their bound, and their total.
        scored = (found.ids >= 0).sum(1)
        bound = found.bound if self._is_sign else found.bound.masked_fill((scored < self._vocabulary)[:, None], _UNSEEN)
        columns = torch.cat([found.logits, bound[..., None], found.rest[..., None]], -1) - total
        columns = apply_edits(edits, self._per_beam(columns), found.ids, self._vocabulary)
        scores, bound, rest = self._plan.truncate(columns[..., :-2]), columns[..., -2:-1], columns[..., -1:]
        if self.per_row:
            clear = (((columns[..., :-2] > bound).sum(-1) >= self.per_row) | (bound[..., 0] < _BANNED)).all(1)
        if self._plan.renormalise:
            shift = (scores if self._sampling else torch.cat([scores, rest], -1)).logsumexp(-1, keepdim=True)
            scores, bound = scores - shift, bound - shift
        if not self.per_row:
            ceiling = step.with_offsets(bound).amax(1, keepdim=True)
            clear = ((step.with_offsets(scores) > ceiling).sum((1, 2)) >= self.keep) | (ceiling.flatten() < _BANNED)

        reported = None
        if self.reporting:
            logits = _spread_out(found.logits, found.ids, self._others(found))
            reported = self._per_beam(logits), self._process_all(self._per_beam(logits - total), edits)
        return Attempt(scores, found.ids, found.trusted & clear & ~scores.isnan().flatten(1).any(1), scored, reported)

    def _others(self, found: Candidates) -> Tensor:
        """Stand-ins for the unscored words' logits, which add up to the right mass."""
        if found.estimates is None or found.deviation is None:
            return found.rest.new_full((*found.rest.shape, self._vocabulary), -torch.inf)
        spread, error = found.deviation
        return torch.addcmul(found.estimates, spread[..., None].square(), error.square(), value=-0.5)

    def _on_lucky_words(self, step: Step, edits: list[Edit], found: Candidates, total: Tensor) -> Attempt:
        """Sampling without top_k: any word can win, so also score those that their noise brings within reach."""
        assert self._plan is not None and step.noise is not None
        assert found.estimates is not None and found.deviation is not None
        spread, error = found.deviation
        highest = self._layer.after_rounding(torch.addcmul(found.estimates, spread[..., None], error, value=DEVIATIONS))
        highest = _spread_out(torch.full_like(found.logits, -torch.inf), found.ids, highest)
        # Lifted words are among the candidates, so those left need only the edits that lower.
        lowering = [replace(edit, change=lambda scores, _: scores) if edit.raises else edit for edit in edits]
        highest = apply_edits(lowering, self._per_beam(highest - total), None, self._vocabulary)
        luck = step.with_offsets(-step.noise.log())
        reach = highest + luck
        lucky = reach.amax(1).topk(min(_LUCKY_WORDS * self.keep, self._vocabulary)).indices

        logits = _spread_out(found.logits, found.ids, self._others(found))
        logits.scatter_(2, lucky[:, None].expand(-1, logits.shape[1], -1), self._layer.rescore(step.hidden, lucky)[1])
        scores = self._plan.truncate(apply_edits(edits, self._per_beam(logits - total), None, self._vocabulary))
        reach.scatter_(2, lucky[:, None].expand(-1, self._beams, -1), -torch.inf)
        if self._plan.truncations:
            lowest_kept = scores.masked_fill(scores.isneginf(), torch.inf).amin(-1, keepdim=True)
            reach.masked_fill_(highest < lowest_kept, -torch.inf)
        ceiling = reach.amax((1, 2), keepdim=True)
        clear = (((scores + luck) > ceiling).sum((1, 2)) >= self.keep) | (ceiling.flatten() < _BANNED)
        if self._beams > 1:
            # Where probabilities underflow to zero the draw is arbitrary, and may land on an estimate.
            clear &= (step.with_offsets(scores).flatten(1).softmax(1) > 0).sum(1) >= self.keep
        scores = scores.log_softmax(-1) if self._plan.renormalise else scores
        scored = ((found.ids >= 0).sum(1) + lucky.shape[1]).clamp(max=self._vocabulary)
        reported = (self._per_beam(logits), scores) if self.reporting else None
        return Attempt(scores, None, found.trusted & clear & (scores.amax(-1) > _BANNED).any(1), scored, reported)

    def _forced_into_a_tie(self, scores: Tensor, step: Step, edits: list[Edit]) -> bool:
        """Forced words score alike, and torch.topk orders ties by the layout, so such a step takes stock's layout."""
        if self.keep == 1 or not any(edit.exclusive for edit in edits):
            return False
        best = step.with_offsets(scores).flatten(1).topk(self._beams + 1).values
        return bool((best[:, 1:] == best[:, :-1]).any())

    def pick(self, attempt: Attempt, step: Step, edits: list[Edit], final: bool) -> Choice:
        scores, ids = attempt.scores, attempt.ids
        if ids is not None and (step.noise is not None or self._forced_into_a_tie(scores, step, edits)):
            banned = scores.new_full((*scores.shape[:2], self._vocabulary), -torch.inf)
            scores, ids = _spread_out(scores, ids, banned), None
        width, scores = scores.shape[-1], step.with_offsets(scores).flatten(1)
        ranked = scores
        if step.noise is not None:
            ranked = scores.softmax(-1)
            if (invalid := ranked[:, 0].isnan()).any():
                attempt.good.logical_and_(~invalid)
                if final:
                    raise RuntimeError("probability tensor contains either `inf`, `nan` or element < 0")
            ranked = ranked / step.noise.flatten(1)
        places = ranked.argmax(1, keepdim=True) if self.keep == 1 else ranked.topk(self.keep).indices
        best = scores.gather(1, places)
        if step.noise is not None and self.keep > 1:
            best, order = best.sort(descending=True)
            places = places.gather(1, order)
        # Padding is picked only with a score of -inf, as a filler that can never finish.
        return Choice(
            best, places // width, places % width if ids is None else ids.gather(1, places % width).clamp(min=0)
        )


def _distinct(words: Tensor) -> Tensor:
    """[items, rows, any] -> [items, any]: one row where they are all alike, as they mostly are."""
    return words[:, 0] if (words == words[:, :1]).all() else words.flatten(1)
