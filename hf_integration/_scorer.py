"""From a step's states to its best continuations: on the candidates if they pass the check, else on more words."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from triton_lsh.ops._sign_top_k import WIDENING

from ._attempts import Attempts
from ._edits import Plan, Position
from ._stats import CHECK_FAILED, Stats
from ._step import Choice, Head, Step

# Below this size the full head costs less than the fixed work of a hashed step.
_SMALL_HEAD = 2**22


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
        self._layer, self._stats, self._plan, self._batch = head.layer, stats, plan, batch
        self._beams, self._sampling, self._vocabulary = config.num_beams, config.do_sample, len(head.layer.weight)
        returned = config.return_dict_in_generate
        self.scores: tuple[Tensor, ...] | None = () if returned and config.output_scores else None
        self.logits: tuple[Tensor, ...] | None = () if returned and config.output_logits else None
        asked = self.scores is not None or self.logits is not None
        self._attempts = attempts = Attempts(head, plan, processors, config, asked or for_stock_loop, for_stock_loop)
        self._steps = self._failures = self._budget = 0
        if head.hashed is not None:
            self._budget = head.hashed._budget(self._beams, attempts.per_row or attempts.keep, attempts.normalised)

        self._reason = self._reason_for_full_head(head)
        self._hashed = None if self._reason else head.hashed
        if self._reason and head.hashed is not None:
            stats._say_once(f"using the full head, because {self._reason}")
        is_sign = self._hashed is not None and self._hashed.index.method == "sign"
        exact_fp32 = head.layer.is_linear and head.layer.weight.dtype == torch.float32
        self._fused = is_sign and exact_fp32 and not (processors or self._sampling or attempts.reporting)
        if self._hashed is not None and asked and not config.is_assistant:
            others = "estimates" if is_sign else "-inf"
            stats._say_once(f"returned scores and logits are exact for the candidates, and {others} for other words")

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
        if weight.numel() < _SMALL_HEAD or self._budget * 3 > len(weight):
            return "it is faster for a vocabulary this small, or for this many beams"
        # An accelerator's full head reads its weights once for all items, while each item gathers its own.
        if weight.device.type != "cpu" and self._budget * self._batch * 2 > len(weight):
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
        choice = self._choose_fused(step) if self._fused else None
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
        rows, keep, normalised = step.hidden.shape[1], self._attempts.keep, self._attempts.normalised
        if keep > self._vocabulary:
            return None
        offsets = step.offsets if rows > 1 else None
        best = self._hashed.top_k(step.hidden, keep, offsets, normalised)
        scored = best.scored.tolist()
        if self._vocabulary in scored and not best.scores.isfinite().all():
            return None
        budget = self._hashed._budget(rows, keep, normalised)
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
        attempts, position = self._attempts, Position(step.tokens, step.items, self._batch, self._vocabulary)
        edits = [] if self._plan is None else self._plan.edits(position)
        budgets = [] if self._hashed is None else [self._budget, self._budget * WIDENING]
        results: list[Tensor] = []
        pending = torch.arange(len(step.items), device=step.items.device)
        for turn, budget in enumerate([*budgets, None]):
            attempt = (
                attempts.on_all_words(step, edits) if budget is None else attempts.on_candidates(step, edits, budget)
            )
            parts = [*attempts.pick(attempt, step, edits, final=budget is None), *(attempt.reported or ())]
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
        return Choice(*results[:3]), (results[3], results[4]) if attempts.reporting else None
