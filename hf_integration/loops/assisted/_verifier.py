"""The main model's check of drafted words. transformers' loop gets scores that decide as the full head's would."""

import weakref
from collections.abc import Callable
from types import FrameType
from typing import Any

import torch
import transformers as hf
from torch import Tensor

from ... import _private
from ..._reasons import RETURNED, UNTAPPED, Reason, name_of
from ...model import _known, _tap, _trust
from ...model._watch import Watch
from .._call import Call
from .._distribution import distribution
from .._logits import Source, Step
from .._returned import Returned
from ..single._step import SingleStep

_MTP_LAYERS = "transformers.modeling_layers"


def _scores(source: Source, step: Step) -> Tensor:
    """[rows, vocabulary]: the distribution to sample from, or in greedy search a row that points at the best word."""
    if not source.plan.sampling:
        words = SingleStep(source, Returned(source.config, step.tokens[:, 0], False)).words(step)
        rows = torch.full((len(words), source.vocabulary), -torch.inf, dtype=torch.float32, device=words.device)
        return rows.scatter_(1, words[:, None], 0.0)
    logits = source.logits(step)
    scores = distribution(logits, source.effects(step), source.plan)
    logits.count()
    return scores


class _Verifier(hf.LogitsProcessorList):
    """Stands in for the processors, which the loop calls once for each drafted position and once for the next."""

    def start(self, call: Call, watch: Watch, source: Source, when_compiled: bool) -> None:
        self.processors, self._watch, self._source = call.processors, watch, source
        self.tap = watch.tap(_tap.Output.EACH, when_compiled)
        self._positions, self._states, self._ready = 1, [], []  # type: ignore[var-annotated]
        self.reason: Reason | None = None
        # The loop skips an empty list.
        self.append(None)

    def follow(self, generator: Any) -> None:
        """Learn each draft's length, and leave the drafting to its own head."""
        tap = None
        if type(generator).__name__ == "MTPCandidateGenerator":
            tap = self._tap_for_mtp(generator)
        elif getattr(generator, "requires_model_outputs", False):
            self.reason = Reason(f"{name_of(generator)} is handed the main model's outputs, and may read its logits")
            self.tap.accepts, self.tap.when_compiled = lambda frames: False, False

        # Held weakly, since the generator holds this function. A cycle would keep both models in memory.
        drafts = weakref.WeakMethod(generator.get_candidates)

        def get_candidates(input_ids: Tensor, *args: Any, **kwargs: Any) -> Any:
            with _tap.active(tap):
                candidates, scores = drafts()(input_ids, *args, **kwargs)  # type: ignore[misc]
            self._positions, self._states, self._ready = candidates.shape[1] - input_ids.shape[1] + 1, [], []
            return candidates, scores

        generator.get_candidates = get_candidates

    def _tap_for_mtp(self, generator: Any) -> _tap.Tap | None:
        """Multi-token prediction layers share the head, but not what the model does after it."""
        layers = generator.mtp_model
        is_cut = (getattr(layers.config, "unpadded_vocab_size", None) or 2**62) < self._source.vocabulary
        if is_cut or not self._source.is_plain or not _known.is_transformers_own(type(layers).forward):
            return None

        def accepts(frames: Any) -> bool:
            frame: FrameType = next(frames)
            return frame.f_globals.get("__name__") == _MTP_LAYERS

        def drafted(tokens: Tensor, scores: Tensor) -> Tensor:
            hidden = tap.take()
            return _scores(self._source, Step(tokens[:, None], hidden, scores[:, None] if hidden is None else None))

        tap, generator.logits_processor = _tap.Tap(self._watch.head, _tap.Output.LAST, accepts), drafted
        return tap

    def __call__(self, input_ids: Tensor, scores: Tensor, **kwargs: Any) -> Tensor:
        source = self._source
        with _tap.active(None):
            if (hidden := self.tap.take(self._positions)) is not None:
                if source.plan.edits:
                    self._states = list(hidden.split(1, 1))
                else:
                    # No processor looks at the text, so all positions go through the head together.
                    step = Step(input_ids[:, None].expand(self._positions, -1, -1), hidden.transpose(0, 1))
                    self._ready = list(_scores(source, step).split(1))
            if self._ready:
                return self._ready.pop(0)
            if self._states:
                return _scores(source, Step(input_ids[:, None], self._states.pop(0)))
            source.stats._count_full(1, self.reason or UNTAPPED)
            return self.processors(input_ids, scores)


def candidate_generator(model: hf.PreTrainedModel, stock: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """The drafting side gets the user's own processors."""
    if not isinstance(verifier := kwargs.get("logits_processor"), _Verifier):
        return stock(*args, **kwargs)
    with _tap.active(None):
        generator = stock(*args, **{**kwargs, "logits_processor": verifier.processors})
    verifier.follow(generator)
    return generator


def verify(call: Call, watch: Watch, source: Source, is_stock: bool, body: _trust.Body) -> Any:
    config, reason = call.config, None
    if not is_stock or _private.CANDIDATE_GENERATOR in vars(call.model):
        reason = Reason(f"the model's {call.method} has been replaced or wrapped", "Call transformers' own")
    elif config.return_dict_in_generate and (config.output_scores or config.output_logits):
        reason = RETURNED
    elif getattr(config, "assistant_ensemble_weight", None) is not None:
        reason = Reason("assistant_ensemble_weight mixes every word's probability")
    if reason:
        return call.run_on_full_head(source.stats, reason)
    verifier = _Verifier()
    verifier.start(call, watch, source, not body.has_strangers)
    with _tap.installed(watch.head), _tap.active(verifier.tap):
        return call._replace(processors=verifier).run_stock()
