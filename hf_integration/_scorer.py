"""From a step's states to its best continuations: on the candidates if they pass the check, else on more words."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from triton_lsh import Candidates, LSHHead
from triton_lsh._output_layer import OutputLayer
from triton_lsh.ops._sign_select import DEVIATIONS
from triton_lsh.ops._sign_top_k import WIDENING

from ._edits import Edit, Plan, Position, apply_edits
from ._stats import CHECK_FAILED, Stats

# Below this size the full head costs less than the fixed work of a hashed step.
_SMALL_HEAD = 2**22
# `wta` has no bound on the other words. This one puts them behind every live beam and ahead of every dead one.
_UNSEEN = -1e8
# `remove_invalid_values` turns -inf into the lowest float.
_BANNED = -1e30
# When sampling from all words: how many more are scored exactly for their luck, per word drawn.
_LUCKY_WORDS = 32


class Head(NamedTuple):
    """insisted: the user chose the method or the budget, so hash even where the full head would be faster."""

    module: nn.Module
    layer: OutputLayer
    hashed: LSHHead | None
    insisted: bool


@dataclass(frozen=True)
class Step:
    """hidden: [items, beams or 1, dim]; tokens: [items, beams, length]; items: their places in the call's batch.

    offsets: [items, beams], the beams' scores. noise: [items, beams, vocabulary], exponential, when sampling.
    """

    hidden: Tensor
    tokens: Tensor
    items: Tensor
    offsets: Tensor | None = None
    noise: Tensor | None = None

    def of_items(self, items: Tensor) -> "Step":
        return Step(**{name: None if part is None else part[items] for name, part in vars(self).items()})

    def to(self, device: torch.device) -> "Step":
        return Step(**{name: None if part is None else part.to(device) for name, part in vars(self).items()})

    def with_offsets(self, scores: Tensor) -> Tensor:
        return scores if self.offsets is None else scores + self.offsets[..., None]


class Choice(NamedTuple):
    """Each [items, keep], best first. `scores` include the beams' own."""

    scores: Tensor
    beams: Tensor
    words: Tensor


class _Attempt(NamedTuple):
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


class Scorer:
    """Serves one `generate` call. `scores` and `logits` collect what it asked to have returned."""

    def __init__(
        self,
        head: Head,
        stats: Stats,
        plan: Plan | None,
        processors: Any,
        config: Any,
        batch: int,
        for_stock_loop: bool = False,
    ) -> None:
        self._layer, self._stats, self._plan, self._processors, self._batch = head.layer, stats, plan, processors, batch
        self._beams, self._sampling = config.num_beams, config.do_sample
        self._vocabulary = len(head.layer.weight)
        ends = 0 if config._eos_token_tensor is None else len(config._eos_token_tensor)
        self.keep = 1 if self._beams == 1 else max(2, 1 + ends) * self._beams
        returned = config.return_dict_in_generate
        self.scores: tuple[Tensor, ...] | None = () if returned and config.output_scores else None
        self.logits: tuple[Tensor, ...] | None = () if returned and config.output_logits else None
        self._reporting = for_stock_loop or self.scores is not None or self.logits is not None
        # How many words each row must get right by itself, where that is not left to the item's rows together.
        self._per_row = (plan and plan.top_k) or (self.keep if for_stock_loop or self._sampling else None)
        self._steps = self._failures = 0

        self._reason = self._reason_for_full_head(head)
        self._hashed = None if self._reason else head.hashed
        if self._reason and head.hashed is not None:
            stats._say_once(f"using the full head, because {self._reason}")
        if self._hashed is not None:
            self._is_sign = self._hashed.index.method == "sign"
            self._by_luck = self._is_sign and self._sampling and not (plan and plan.top_k)
            # Truncating a whole distribution needs its normaliser, as beams do.
            self._normalised = self._beams > 1 or self._by_luck
            self._budget = self._hashed._budget(self._beams, self._per_row or self.keep, self._normalised)
            exact_fp32 = head.layer.is_linear and head.layer.weight.dtype == torch.float32
            self._fused = self._is_sign and exact_fp32 and not (processors or self._sampling or self._reporting)
            if (self.scores is not None or self.logits is not None) and not config.is_assistant:
                others = "estimates" if self._is_sign else "-inf"
                stats._say_once(
                    f"returned scores and logits are exact for the candidates, and {others} for other words"
                )

    def _reason_for_full_head(self, head: Head) -> str:
        plan, weight = self._plan, head.layer.weight
        if head.hashed is None:
            return "method is 'full'"
        if plan is None:
            return "a logits processor needs every word's score"
        if self._sampling and self._beams > 1 and plan.renormalise and plan.top_k is None:
            return "renormalised beam sampling without top_k needs every word's score"
        if head.insisted:
            return ""
        budget = head.hashed._budget(self._beams, self._per_row or self.keep, self._beams > 1)
        if weight.numel() < _SMALL_HEAD or budget * 3 > len(weight):
            return "it is faster for a vocabulary this small, or for this many beams"
        # An accelerator's full head reads its weights once for all items, while each item gathers its own.
        if weight.device.type != "cpu" and budget * self._batch * 2 > len(weight):
            return "it is faster for this many inputs at once"
        return ""

    def choose(self, step: Step) -> Choice:
        device = step.tokens.device
        if device != self._layer.weight.device:
            step = step.to(self._layer.weight.device)
        if self._sampling:
            # The draw that torch.multinomial makes in the stock loop, so a seed gives stock's text.
            noise = torch.empty((self._batch, self._beams, self._vocabulary), dtype=torch.float32, device=device)
            noise = noise.exponential_().to(step.items.device)
            step = replace(step, noise=noise if len(step.items) == self._batch else noise[step.items])
        choice = self._choose_fused(step) if self._hashed is not None and self._fused else None
        if choice is None:
            choice, reported = self._choose_checked(step)
            if reported is not None:
                logits, scores = (part.flatten(0, 1).to(device) for part in reported)
                self.logits = None if self.logits is None else (*self.logits, logits)
                self.scores = None if self.scores is None else (*self.scores, scores)
        return Choice(*(part.to(device) for part in choice))

    def every_score(self, step: Step) -> Tensor:
        """[rows, vocabulary], processed, for a loop that picks by itself. The words that it can pick are exact."""
        reported = self._choose_checked(step.to(self._layer.weight.device))[1]
        assert reported is not None
        return reported[1].flatten(0, 1)

    def _choose_fused(self, step: Step) -> Choice | None:
        """With nothing to edit, one operation does the whole step."""
        assert self._hashed is not None
        rows = step.hidden.shape[1]
        if self.keep > self._vocabulary:
            return None
        offsets = step.offsets if rows > 1 else None
        best = self._hashed.top_k(step.hidden, self.keep, offsets, self._normalised)
        scored = best.scored.tolist()
        if self._vocabulary in scored and not best.scores.isfinite().all():
            return None
        budget = self._hashed._budget(rows, self.keep, self._normalised)
        hashed = [count for count in scored if count < self._vocabulary or count == budget]
        self._count(hashed, sum(count > budget for count in hashed), len(scored) - len(hashed))
        return Choice(best.scores, best.rows, best.words)

    def _count(self, scored: list[int], widened: int, full: int) -> None:
        self._stats._count_hashed(len(scored), sum(scored), widened)
        self._steps += len(scored) + full
        if full:
            self._stats._count_full(full, self._reason or CHECK_FAILED)
            self._failures += 0 if self._reason else full
            if self._failures >= 8 and self._failures * 2 > self._steps:
                self._stats._say_once(f"most steps use the full head, because {CHECK_FAILED}; try a larger budget")

    def _choose_checked(self, step: Step) -> tuple[Choice, tuple[Tensor, Tensor] | None]:
        """Each attempt overwrites the results of the items that the last one failed."""
        position = Position(step.tokens, step.items, self._batch, self._vocabulary)
        edits = [] if self._plan is None else self._plan.edits(position)
        budgets = [] if self._hashed is None else [self._budget, self._budget * WIDENING]
        results: list[Tensor] = []
        pending = torch.arange(len(step.items), device=step.items.device)
        for turn, budget in enumerate([*budgets, None]):
            attempt = self._on_all_words(step, edits) if budget is None else self._on_candidates(step, edits, budget)
            parts = [*self._pick(attempt, step, edits, final=budget is None), *(attempt.reported or ())]
            if turn == 0:
                results = parts if budget is None else [part.contiguous() for part in parts]
            else:
                for result, part in zip(results, parts, strict=True):
                    result[pending] = part
            good = attempt.scored[attempt.good].tolist()
            if budget is None:
                self._count([], 0, len(good))
            else:
                self._count(good, len(good) * turn, 0)
            if len(good) == len(pending):
                break
            failed = (~attempt.good).nonzero()[:, 0]
            pending, step, edits = pending[failed], step.of_items(failed), [edit.of_items(failed) for edit in edits]
        return Choice(*results[:3]), (results[3], results[4]) if self._reporting else None

    def _process_all(self, logits: Tensor, edits: list[Edit]) -> Tensor:
        assert self._plan is not None
        scores = self._plan.truncate(apply_edits(edits, logits, None, self._vocabulary))
        return scores.log_softmax(-1) if self._plan.renormalise else scores

    def _per_beam(self, values: Tensor) -> Tensor:
        return values.expand(-1, self._beams, -1)

    def _on_all_words(self, step: Step, edits: list[Edit]) -> _Attempt:
        logits = self._layer.full(step.hidden)
        scores = self._per_beam(logits.log_softmax(-1) if self._beams > 1 else logits)
        if self._plan is None:
            scores = self._processors(step.tokens.flatten(0, 1), scores.flatten(0, 1).clone()).view(scores.shape)
        else:
            scores = self._process_all(scores, edits)
        good = torch.ones_like(step.items, dtype=torch.bool)
        reported = (self._per_beam(logits), scores) if self._reporting else None
        return _Attempt(scores, None, good, good * self._vocabulary, reported)

    def _on_candidates(self, step: Step, edits: list[Edit], budget: int) -> _Attempt:
        assert self._hashed is not None and self._plan is not None
        lifted = [_distinct(edit.words) for edit in edits if edit.raises and edit.words is not None]
        found = self._hashed.candidates(
            step.hidden,
            step.offsets if step.hidden.shape[1] > 1 and not self._per_row else None,
            torch.cat(lifted, 1) if lifted else None,
            self._per_row or self.keep,
            budget,
            self._normalised,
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
        if self._per_row:
            clear = (((columns[..., :-2] > bound).sum(-1) >= self._per_row) | (bound[..., 0] < _BANNED)).all(1)
        if self._plan.renormalise:
            shift = (scores if self._sampling else torch.cat([scores, rest], -1)).logsumexp(-1, keepdim=True)
            scores, bound = scores - shift, bound - shift
        if not self._per_row:
            ceiling = step.with_offsets(bound).amax(1, keepdim=True)
            clear = ((step.with_offsets(scores) > ceiling).sum((1, 2)) >= self.keep) | (ceiling.flatten() < _BANNED)

        reported = None
        if self._reporting:
            logits = _spread_out(found.logits, found.ids, self._others(found))
            reported = self._per_beam(logits), self._process_all(self._per_beam(logits - total), edits)
        return _Attempt(scores, found.ids, found.trusted & clear & ~scores.isnan().flatten(1).any(1), scored, reported)

    def _others(self, found: Candidates) -> Tensor:
        """Stand-ins for the unscored words' logits, which add up to the right mass."""
        if found.estimates is None or found.deviation is None:
            return found.rest.new_full((*found.rest.shape, self._vocabulary), -torch.inf)
        spread, error = found.deviation
        return torch.addcmul(found.estimates, spread[..., None].square(), error.square(), value=-0.5)

    def _on_lucky_words(self, step: Step, edits: list[Edit], found: Candidates, total: Tensor) -> _Attempt:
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
        reported = (self._per_beam(logits), scores) if self._reporting else None
        return _Attempt(scores, None, found.trusted & clear & (scores.amax(-1) > _BANNED).any(1), scored, reported)

    def _forced_into_a_tie(self, scores: Tensor, step: Step, edits: list[Edit]) -> bool:
        """Forced words score alike, and torch.topk orders ties by the layout, so such a step takes stock's layout."""
        if self.keep == 1 or not any(edit.exclusive for edit in edits):
            return False
        best = step.with_offsets(scores).flatten(1).topk(self._beams + 1).values
        return bool((best[:, 1:] == best[:, :-1]).any())

    def _pick(self, attempt: _Attempt, step: Step, edits: list[Edit], final: bool) -> Choice:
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
