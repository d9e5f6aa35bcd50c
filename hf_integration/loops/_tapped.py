"""Run one of transformers' own loops with the head tapped. The user's criteria and streamer run with the tap off."""

from collections.abc import Callable
from typing import Any

import transformers as hf
from torch import Tensor

from ..model import _tap
from ..model._watch import Watch
from ._call import DecodingCall


def _between_steps(watch: Watch, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """It may call the model, or change it."""
    with _tap.active(None):
        result = function(*args, **kwargs)
    watch.update()
    return result


class _Criteria(hf.StoppingCriteriaList):
    """`scores_so_far` gives the scores that we keep in the loop's place, if we do."""

    def __init__(self, given: Any, watch: Watch, scores_so_far: Callable[[], Any] | None) -> None:
        super().__init__(given)
        self._given = given
        self._watch = watch
        self._scores_so_far = scores_so_far

    def __call__(self, input_ids: Tensor, scores: Any, **kwargs: Any) -> Any:
        scores = scores if self._scores_so_far is None else self._scores_so_far()
        return _between_steps(self._watch, self._given, input_ids, scores, **kwargs)


class _Streamer:
    def __init__(self, given: Any, watch: Watch) -> None:
        self._given, self._watch = given, watch

    def put(self, value: Tensor) -> None:
        _between_steps(self._watch, self._given.put, value)

    def end(self) -> None:
        _between_steps(self._watch, self._given.end)


def run_tapped(call: DecodingCall, watch: Watch, tap: _tap.Tap, scores_so_far: Callable[[], Any] | None = None) -> Any:
    kwargs = call.kwargs if call.streamer is None else call.kwargs | {"streamer": _Streamer(call.streamer, watch)}
    with watch, _tap.active(tap):
        watch.update()
        return call._replace(criteria=_Criteria(call.criteria, watch, scores_so_far), kwargs=kwargs).run_stock()
