"""The main model's check of drafted words. transformers' loop gets scores that decide as the full head's would."""

import weakref
from collections.abc import Callable
from typing import Any

import torch
import transformers as hf
from torch import Tensor

from ... import _private
from ..._dispatch import is_ours
from ..._reasons import RETURNED, UNTAPPED, Reason, name_of
from ...model import _known, _tap, _trust
from ...model._watch import Watch
from .._call import DecodingCall
from .._distribution import distribution
from .._logits import LogitsSource, Step
from .._returned import Returned
from .._stock import run_tapped
from ..single._step import SingleStep


def _scores_to_pick_from(source: LogitsSource, step: Step) -> Tensor:
    """[rows, vocabulary], from which the loop picks what it would from the real ones."""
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

    def start(self, call: DecodingCall, watch: Watch, source: LogitsSource) -> None:
        self.processors = call.processors
        self._watch = watch
        self._source = source
        self.tap = watch.tap(_tap.Output.EACH)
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
            self.tap.is_open = False

        # Held weakly, since the generator holds this function. A cycle would keep both models in memory.
        drafts = weakref.WeakMethod(generator.get_candidates)

        def get_candidates(input_ids: Tensor, *args: Any, **kwargs: Any) -> Any:
            with _tap.active(tap):
                candidates, scores = drafts()(input_ids, *args, **kwargs)  # type: ignore[misc]
            self._watch.update()
            self._positions = candidates.shape[1] - input_ids.shape[1] + 1
            self._states = []
            self._ready = []
            return candidates, scores

        generator.get_candidates = get_candidates

    def _tap_for_mtp(self, generator: Any) -> _tap.Tap | None:
        """Multi-token prediction layers share the head, but not what the model does after it."""
        layers = generator.mtp_model
        is_cut = (getattr(layers.config, "unpadded_vocab_size", None) or 2**62) < self._source.vocabulary
        if is_cut or not self._source.is_plain or not _known.is_transformers_own(type(layers).forward):
            return None
        if self._watch.body.has_unknown_code or any(map(_trust.unknown_code_on, layers.modules())):
            return None

        def drafted(tokens: Tensor, scores: Tensor) -> Tensor:
            hidden = tap.take()
            step = Step(tokens[:, None], hidden, scores[:, None] if hidden is None else None)
            with _tap.active(None):
                return _scores_to_pick_from(self._source, step)

        tap = self._watch.tap(_tap.Output.LAST)
        generator.logits_processor = drafted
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
                    self._ready = list(_scores_to_pick_from(source, step).split(1))
            if self._ready:
                return self._ready.pop(0)
            if self._states:
                return _scores_to_pick_from(source, Step(input_ids[:, None], self._states.pop(0)))
            source.stats._count_full(1, self.reason or UNTAPPED)
            return self.processors(input_ids, scores)


def candidate_generator(model: hf.PreTrainedModel, stock: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """The drafting side gets the user's own processors."""
    if not isinstance(verifier := kwargs.get("logits_processor"), _Verifier):
        return stock(*args, **kwargs)
    with _tap.active(None):
        generator = stock(*args, **{**kwargs, "logits_processor": verifier.processors})
    verifier.follow(generator)
    return generator


def verify(call: DecodingCall, watch: Watch, source: LogitsSource) -> Any:
    config = call.config
    reason = None
    name = _private.CANDIDATE_GENERATOR
    if name in vars(call.model) or not is_ours(getattr(type(call.model), name)):
        reason = Reason(f"the model's {name} has been replaced or wrapped", "Call transformers' own")
    elif config.return_dict_in_generate and (config.output_scores or config.output_logits):
        reason = RETURNED
    elif getattr(config, "assistant_ensemble_weight", None) is not None:
        reason = Reason("assistant_ensemble_weight mixes every word's probability")
    if reason:
        return call.run_on_full_head(source.stats, reason)
    verifier = _Verifier()
    verifier.start(call, watch, source)
    return run_tapped(call._replace(processors=verifier), watch, verifier.tap)
