"""The main model's check of drafted words. transformers' loop gets scores that decide as the full head's would."""

import weakref
from collections.abc import Callable
from typing import Any

import torch
import transformers as hf
from torch import Tensor

from .._reasons import UNTAPPED, Reason, name_of
from ..model import _tap
from ..model._watch import Watch
from ..steps._distribution import distribution
from ..steps._logits import LogitsSource, Step
from ..steps._returned import Returned
from ..steps._single import SingleStep
from ._call import DecodingCall
from ._stock import run_tapped


def _scores_to_pick_from(source: LogitsSource, step: Step) -> Tensor:
    """[rows, vocabulary], from which the loop picks what it would from the real ones."""
    if not source.plan.sampling:
        words = SingleStep(source, Returned([])).words(step)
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
        # How many positions the model checks, and for those that the loop has yet to ask about, their states or scores.
        self._positions = 1
        self._states: list[Tensor] = []
        self._ready: list[Tensor] = []
        self.reason: Reason | None = None
        # The loop skips an empty list.
        self.append(None)

    def follow(self, generator: Any) -> None:
        """Learn each draft's length, and leave the drafting to its own head."""
        if getattr(generator, "requires_model_outputs", False):
            self.reason = Reason(f"{name_of(generator)} is handed the main model's outputs, and may read its logits")
            self.tap.is_open = False

        # Held weakly, since the generator holds this function. A cycle would keep both models in memory.
        drafts = weakref.WeakMethod(generator.get_candidates)

        def get_candidates(input_ids: Tensor, *args: Any, **kwargs: Any) -> Any:
            with _tap.active(None):
                candidates, scores = drafts()(input_ids, *args, **kwargs)  # type: ignore[misc]
            self._watch.update()
            self._positions = candidates.shape[1] - input_ids.shape[1] + 1
            self._states = []
            self._ready = []
            return candidates, scores

        generator.get_candidates = get_candidates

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
    verifier = _Verifier()
    verifier.start(call, watch, source)
    return run_tapped(call._replace(processors=verifier), watch, verifier.tap)
