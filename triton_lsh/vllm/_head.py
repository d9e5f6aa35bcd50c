"""vLLM's layer that applies the head. It returns rows from which vLLM's own sampler draws what it would have drawn."""

import contextlib
import contextvars
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from vllm.model_executor.layers.linear import UnquantizedLinearMethod
from vllm.model_executor.layers.logits_processor import LogitsProcessor
from vllm.model_executor.layers.vocab_parallel_embedding import UnquantizedEmbeddingMethod

from .. import Edits, LSHHead, OutputLayer, Query, SignIndex
from ._counter import rows as counted

# A scale or a soft cap after the head can round a few more words to the k-th's score.
_SPARE_WORDS = 8
_WORDS_PER_RESULT = 16
# With the proof, an index from this many states leaves a tenth as many words to rescore as one from the weights alone.
_STATES = 512
# A gap between steps that is this many times the one before counts as a pause.
_PAUSE = 3
_NEW_WEIGHTS = "the weights changed, and are not indexed yet"


class Needs(NamedTuple):
    """What a batch needs of the head.

    k: the best words that must be exact in each row, or 0. lowered: [rows, any], the words that penalties may lower.
    draws: for rows that can draw any word, their places and the sampler's arguments, from a shard's start and size.
    requests: their ids, or None for a draft, whose words are only proposals.
    banned: [any], words that are ruled out later, in every row.
    """

    k: int
    lowered: Tensor | None = None
    draws: Callable[[int, int], tuple[Tensor, dict[str, Any]]] | None = None
    requests: frozenset[str] | None = None
    banned: Tensor | None = None


# Set around the calls of the head whose readers we know. A string is the reason why they need every logit.
NEEDS: contextvars.ContextVar[Callable[[], Needs | str] | None] = contextvars.ContextVar("needs", default=None)
# Set while a model is probed. The head then gives a ramp, and the list gets what the layer makes of it.
TRIAL: contextvars.ContextVar[list[Tensor | None] | None] = contextvars.ContextVar("trial", default=None)


class _Indexed:
    """A shard's head. Its index comes from the weights alone, until enough states have passed to build a better one."""

    def __init__(self, layer: OutputLayer) -> None:
        self.head = LSHHead.of_layer(layer, SignIndex.build(layer.weight, None, layer.bias))
        self.may_have_changed = False
        self._states: list[Tensor] | None = []
        self._requests: frozenset[str] = frozenset()
        self._last_step = time.monotonic()
        self._last_gap = 0.0

    def follow(self, weight: Tensor, bias: Tensor | None, requests: frozenset[str] | None) -> None:
        """Check every byte when the engine wakes, with only new requests, or resumes, after a gap between its steps."""
        now = time.monotonic()
        gap = now - self._last_step
        wakes = requests is not None and requests.isdisjoint(self._requests)
        if self.head.layer.weight.data_ptr() != weight.data_ptr():
            self.head = LSHHead.following(OutputLayer(weight, bias), self.head)
        elif self.may_have_changed or wakes or gap > _PAUSE * self._last_gap:
            self.head.refresh(at_once=False)
        self.may_have_changed = False
        self._requests = requests or frozenset()
        self._last_step = now
        self._last_gap = gap

    def learn_from(self, hidden: Tensor) -> None:
        if self._states is None:
            return
        self._states.append(hidden[:_STATES].nan_to_num(0.0, 0.0, 0.0))
        if sum(map(len, self._states)) >= _STATES:
            layer = self.head.layer
            states = torch.cat(self._states)
            self._states = None
            # Weights that are being written, or are not finite, keep the index that they have.
            with contextlib.suppress(ValueError):
                self.head = LSHHead.of_layer(layer, SignIndex.build(layer.weight, states, layer.bias))


def check_before_next_step(lm_head: Any) -> None:
    """Call this before the head's weights are written."""
    if (indexed := vars(lm_head).get("_triton_lsh")) is not None:
        indexed.may_have_changed = True


def _hashed(lm_head: Any, bias: Tensor | None, hidden: Tensor, needs: Needs) -> LSHHead | None:
    """This shard's head, without its padding. None while no first index can be built, as for weights with a NaN."""
    weight = lm_head.weight[: lm_head.shard_indices.num_org_elements]
    bias = None if bias is None else bias[: len(weight)]
    if "_triton_lsh" not in vars(lm_head):
        try:
            vars(lm_head)["_triton_lsh"] = _Indexed(OutputLayer(weight, bias))
        except ValueError:
            return None
    indexed = vars(lm_head)["_triton_lsh"]
    indexed.follow(weight, bias, needs.requests)
    indexed.learn_from(hidden)
    return indexed.head


class HashedLogitsProcessor(LogitsProcessor):
    def forward(self, *args: Any, **kwargs: Any) -> Tensor | None:
        logits = super().forward(*args, **kwargs)
        if (outputs := TRIAL.get()) is not None:
            outputs.append(None if logits is None else logits.clone())
        return logits

    def _obstacle(self, lm_head: Any, hidden: Tensor, needs: Needs) -> str:
        if type(lm_head.quant_method) not in (UnquantizedEmbeddingMethod, UnquantizedLinearMethod):
            return "the head is quantised"
        if (
            hidden.ndim != 2
            or {self.head_dtype, lm_head.weight.dtype} - {None, hidden.dtype}
            or lm_head.weight.ndim != 2
        ):
            return "the head runs in another dtype or layout"
        shard = lm_head.shard_indices
        if shard.num_added_elements or (needs.k + _SPARE_WORDS) * _WORDS_PER_RESULT > shard.num_org_elements:
            return "top_k is too large, or the head has added words"
        if self.scale <= 0 or (needs.draws and (self.scale != 1 or self.soft_cap is not None)):
            return "a request has no top_k, and the model scales or caps its logits"
        if hidden.is_cuda and torch.cuda.is_current_stream_capturing():
            return "the head is inside a graph, which cannot follow each batch's settings"
        return ""

    def _apply_head(self, lm_head: Any, hidden_states: Tensor, embedding_bias: Tensor | None) -> Any:
        if TRIAL.get() is not None:
            real = super()._apply_head(lm_head, hidden_states, embedding_bias)
            return real.copy_(torch.linspace(-60, 60, real.shape[-1], device=real.device))
        if (ask := NEEDS.get()) is None or not len(hidden_states):
            return super()._apply_head(lm_head, hidden_states, embedding_bias)
        needs = ask()
        if reason := needs if isinstance(needs, str) else self._obstacle(lm_head, hidden_states, needs):
            counted[reason] += len(hidden_states)
            return super()._apply_head(lm_head, hidden_states, embedding_bias)
        assert isinstance(needs, Needs)
        if (head := _hashed(lm_head, embedding_bias, hidden_states, needs)) is None:
            counted[_NEW_WEIGHTS] += len(hidden_states)
            return super()._apply_head(lm_head, hidden_states, embedding_bias)
        words = head.layer.weight.shape[0]
        first = lm_head.shard_indices.org_vocab_start_index
        logits = hidden_states.new_full((len(hidden_states), lm_head.weight.shape[0]), -torch.inf)
        banned = [] if needs.banned is None else [(needs.banned - first)[None]]
        if needs.k:
            lowered = () if needs.lowered is None else (needs.lowered - first)[:, None]
            edits = Edits(lowered=lowered, banned=banned)
            found = head.step(hidden_states[:, None], Query(needs.k + _SPARE_WORDS, whole_row=True), None, edits)
            logits[:, :words] = found.logits[:, 0]  # type: ignore[index]
        if needs.draws is not None:
            # Such a row keeps only this shard's winner. vLLM's own draw, with the same noise, picks among the shards.
            places, settings = needs.draws(first, words)
            # Where nothing can be drawn any word serves: vLLM bans it too, or meets the same NaN.
            winners = head.sample(hidden_states[places], banned=banned, **settings).tokens.clamp(min=0)
            logits[places] = -torch.inf
            logits[places, winners] = (
                head.layer.rescore(hidden_states[places, None], winners[:, None]).flatten().to(logits)
            )
        counted["hashed" if head.is_fresh else _NEW_WEIGHTS] += len(hidden_states)
        return logits
