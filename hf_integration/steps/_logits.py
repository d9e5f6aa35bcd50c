"""A step's logits, computed only as far as they are asked for, and counted."""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from triton_lsh import Answer, Draw, Edits, Query, ReservedNoise, Seeds, sample_logits

from .._reasons import GATHERED, NEW_WEIGHTS, NO_SPEECH, ROUNDS_TWICE, UNTAPPED, UNTRUNCATED, Reason
from .._stats import Stats
from ..model._head import weight_of
from ..model._heads import ModelHead, ModelHeads
from ..model._imitation import product_dtype
from ..model._layer import LogitTransform
from ..model._speed import why_hashing_cannot_pay
from ..model._tap import has_half_bias
from ..processors._effects import Effects
from ..processors._plan import ProcessorPlan


class Step(NamedTuple):
    """tokens: [items, beams, length]. hidden: [items, beams or 1, dim], or None where the model gave its `logits`."""

    tokens: Tensor
    hidden: Tensor | None
    logits: Tensor | None = None


class Logits:
    """One step's logits. `head` is None where the model computed them itself, for the reason `untapped`.

    known: every word's logit, once `exact` has been called. Results are on the tokens' device, in fp32.
    """

    def __init__(self, step: Step, head: ModelHead | None, stats: Stats, untapped: Reason = UNTAPPED) -> None:
        self.head = head
        self._step = step
        self._stats = stats
        self.device = step.tokens.device if head is None else head.layer.weight.device
        self.hidden = None if step.hidden is None else step.hidden.to(self.device)
        self.tokens_device = step.tokens.device
        self.known: Tensor | None = None
        self._reason = untapped if head is None else head.reason
        self._scored: Tensor | None = None
        self._redone: Tensor | None = None

    @property
    def is_bounded(self) -> bool:
        return self.head is None or self.head.is_bounded

    def exact(self, reason: Reason) -> Tensor:
        """[items, beams or 1, vocabulary], which the caller may write to."""
        self._reason = self._reason or reason
        if self.known is None:
            self.known = self._full(slice(None))
        return self.known.clone()

    def redo(self, items: Tensor) -> Tensor:
        """As `exact`, for the items whose hashed step was too close to call."""
        self._redone = items
        return self._full(items) if self.known is None else self.known[items]

    def _full(self, items: Tensor | slice) -> Tensor:
        if self.head is None or self.hidden is None:
            assert self._step.logits is not None
            return self._step.logits[items].to(self.tokens_device, torch.float32)
        items = items.to(self.device) if isinstance(items, Tensor) else items
        return self.head.full(self.hidden[items]).to(self.tokens_device)

    def normalisers(self, hidden: Tensor, accuracy: float) -> tuple[Tensor, Tensor]:
        """Of other states, [count, dim], with their standard deviations. An accuracy of 0 is exact."""
        assert self.head is not None
        if accuracy and self.head.hashed is not None:
            query = Query(accuracy=accuracy, certified=self.head.certified)
            answer = self.head.hashed.step(hidden.to(self.device)[:, None], query)
            return answer.normaliser[:, 0], answer.normaliser_error[:, 0]
        values = self.head.layer.normaliser(hidden.to(self.device))
        return values, torch.zeros_like(values)

    def search(self, query: Query, offsets: Tensor | None, edits: Edits) -> Answer | None:
        """`LSHHead.step`, or None where this step is not to be hashed."""
        head, hidden = self.head, self.hidden
        if self._reason or head is None or head.hashed is None or hidden is None:
            return None
        query = dataclasses.replace(query, certified=head.certified)
        beams = self._step.tokens.shape[1]
        self._reason = GATHERED if head.shard else why_hashing_cannot_pay(head.forced, head.layer.weight, query.k)
        if self._reason:
            return None
        if hidden.shape[1] < beams:
            # The beams are still alike, and only the first is alive.
            offsets = None
            edits = Edits(*([p[:, :1] if p.ndim == 3 else p for p in parts] for parts in edits))
        offsets = None if offsets is None or query.per_row else offsets.to(self.device)
        answer = head.hashed.step(hidden, query, offsets, edits)
        self._scored = answer.scored
        return answer

    def rows(
        self, query: Query, offsets: Tensor | None, edits: Edits, effects: Effects
    ) -> tuple[Answer | None, Tensor]:
        """Whole rows, and the head's answer if it hashed. Then they are -inf where `query` does not need them."""
        answer = None if effects.read_every_word else self.search(query, offsets, edits)
        if answer is None or answer.logits is None:
            return None, self.exact(NO_SPEECH)
        return answer, answer.logits.to(self.tokens_device)

    def draw(self, effects: Effects, needed: int | None, noise: Any, **settings: Any) -> Draw:
        """The sampler, after `effects`, for one beam. `needed`: how many best words decide it, if only some do."""
        data = None if self.known is not None else effects.as_data(self.device)
        gathers = self.head is not None and self.head.shard is not None and "logprobs_of" in settings
        if data is not None and self.head is not None and self.hidden is not None and not gathers:
            noise = noise.to(self.device) if isinstance(noise, ReservedNoise) else noise
            drawn = self.head.sample(self.hidden[:, 0], noise=noise, **settings, **data)
            self._scored = drawn.scored[:, None]
            return drawn
        # The sampler cannot be told these effects, so transformers' own processors run on whole rows.
        if needed is None or self.known is not None:
            rows = self.exact(UNTRUNCATED)
        else:
            query = Query(min(needed, self.vocabulary), whole_row=True)
            _, rows = self.rows(query, None, effects.edits(self.device), effects)
        noise = Seeds._make(part.to(rows.device) for part in noise) if isinstance(noise, Seeds) else noise
        drawn = sample_logits(effects.run(rows[:, 0]), noise=noise, **settings)
        if self.is_bounded or self.hidden is None:
            return drawn
        # A processor may have cleaned up the shortlist's NaN, and never seen the other words'.
        return drawn._replace(close=drawn.close | ~self.hidden[:, 0].isfinite().all(1).to(drawn.close.device))

    @property
    def vocabulary(self) -> int:
        return self.head.vocabulary if self.head else self._step.logits.shape[-1]  # type: ignore[union-attr]

    def count(self) -> None:
        if self._reason or self.head is None or self._scored is None:
            self._stats._count_full(len(self._step.tokens), self._reason or UNTAPPED)
        elif self.head.is_behind:
            self._stats._count_full(len(self._step.tokens), NEW_WEIGHTS)
        else:
            self._stats._count_hashed(self._scored, self.head.full_head_size, self._redone)


class LogitsSource:
    """Gives each step of one call its logits, its processors' effects and its noise."""

    def __init__(
        self,
        heads: ModelHeads,
        stats: Stats,
        module: nn.Module,
        transform: LogitTransform,
        plan: ProcessorPlan,
        batch: int,
    ) -> None:
        self.stats = stats
        self.plan = plan
        self.vocabulary = len(weight_of(module))
        self._heads = heads
        self._module = module
        self._transform = transform
        self._batch = batch
        # The items' places in the batch, once some have left it.
        self._items: Tensor | None = None

    def keep_items(self, items: Tensor, rows: Tensor) -> None:
        self._items = items if self._items is None else self._items[items]
        self.plan.keep_rows(rows)

    def logits(self, step: Step) -> Logits:
        if step.hidden is not None:
            return Logits(step, self._heads.get(self._module, self._transform, step.hidden.dtype), self.stats)
        rounds_twice = has_half_bias(self._module, product_dtype(self._module, self._transform))
        return Logits(step, None, self.stats, ROUNDS_TWICE if rounds_twice else UNTAPPED)

    def effects(self, step: Step) -> Effects:
        return self.plan.effects(step.tokens, self.vocabulary)

    def noise(self, step: Step) -> ReservedNoise | None:
        """[items, vocabulary]. It is drawn for the whole batch, so that a seed gives stock's text."""
        if not self.plan.sampling:
            return None
        noise = ReservedNoise.take(self._batch, self.vocabulary, step.tokens.device)
        return noise if self._items is None else noise[self._items]
