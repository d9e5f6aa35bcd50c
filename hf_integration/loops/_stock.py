"""Run one of transformers' own loops, with our step in the place of its logits processors."""

import copy
from collections.abc import Callable
from typing import Any

import torch
import transformers as hf
from torch import Tensor

from ..model import _tap
from ..model._watch import Watch
from ..steps._logits import Step
from ..steps._returned import Returned
from ._call import DecodingCall


def _between_steps(watch: Watch, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """The user's criteria and streamer may call the model, or change it."""
    with _tap.active(None):
        result = function(*args, **kwargs)
    watch.update()
    return result


class _Criteria(hf.StoppingCriteriaList):
    """`latest_scores` gives what the criteria get in place of the loop's scores, for a draft's confidence."""

    def __init__(self, given: Any, watch: Watch, latest_scores: Callable[[], Any] | None) -> None:
        super().__init__(given)
        self._given = given
        self._watch = watch
        self._latest_scores = latest_scores

    def __call__(self, input_ids: Tensor, scores: Any, **kwargs: Any) -> Any:
        scores = scores if self._latest_scores is None else self._latest_scores()
        return _between_steps(self._watch, self._given, input_ids, scores, **kwargs)


class _Streamer:
    def __init__(self, given: Any, watch: Watch) -> None:
        self._given = given
        self._watch = watch

    def put(self, value: Tensor) -> None:
        _between_steps(self._watch, self._given.put, value)

    def end(self) -> None:
        _between_steps(self._watch, self._given.end)


def run_tapped(call: DecodingCall, watch: Watch, tap: _tap.Tap, latest_scores: Callable[[], Any] | None = None) -> Any:
    kwargs = call.kwargs if call.streamer is None else call.kwargs | {"streamer": _Streamer(call.streamer, watch)}
    with watch, _tap.active(tap):
        watch.update()
        return call._replace(criteria=_Criteria(call.criteria, watch, latest_scores), kwargs=kwargs).run_stock()


def choosing_by(call: DecodingCall, choose: Callable[[Tensor, Tensor], Tensor]) -> DecodingCall:
    """The same call, with its words from `choose(tokens, logits)`.

    The loop is told to search greedily, and gets scores that point at those words.
    """
    config = copy.copy(call.config)
    config.do_sample = False

    def pointing_at_words(tokens: Tensor, logits: Tensor) -> Tensor:
        return torch.zeros_like(logits).scatter_(1, choose(tokens, logits)[:, None], 1.0)

    return call._replace(processors=pointing_at_words, config=config)


def in_stock_loop(
    call: DecodingCall,
    watch: Watch,
    choose: Callable[[Step], Tensor],
    returned: Returned,
    latest_scores: Callable[[], Any] | None = None,
) -> Any:
    """Greedy search or sampling, with the head tapped."""
    tap = watch.tap(_tap.Output.LAST)

    def words(tokens: Tensor, logits: Tensor) -> Tensor:
        hidden = tap.take()
        # A processor may call the model.
        with _tap.active(None):
            return choose(Step(tokens[:, None], hidden, logits[:, None] if hidden is None else None))

    ours = choosing_by(call, words)
    ours.config.output_scores = ours.config.output_logits = False
    output = run_tapped(ours, watch, tap, latest_scores)
    if isinstance(output, Tensor):
        return output
    return type(output)(**output, **returned.finish(output.sequences.shape[1] - call.input_ids.shape[1]))
