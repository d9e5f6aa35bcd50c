"""Hash inside a decoding method that someone has wrapped, or whose way of drawing is patched.

We cannot tell what a wrapper does, so it runs as it is, with the same processors in a list of ours. The head is skipped
only while transformers' own loop is found calling the model with that list. The loop then picks from our scores.
"""

from collections.abc import Callable
from types import FrameType
from typing import Any

import torch
import transformers as hf
from torch import Tensor

from .. import _private
from .._reasons import RETURNED, Reason, name_of
from .._stats import Stats
from ..model import _tap
from ..model._watch import Watch
from ..processors._plan import Plan
from ._call import Call
from ._distribution import distribution
from ._logits import Source
from ._returned import Returned
from .beams._step import BeamStep
from .single._step import SingleStep
from .single._stock import step_from

MakeSource = Callable[[Plan, Any], Source]


class _Processors(hf.LogitsProcessorList):
    def start(self, call: Call, watch: Watch, make_source: MakeSource, stats: Stats) -> None:
        self.tap, self.steps = watch.tap(_tap.Output.LAST, is_loop=self._takes_over), 0
        self._call, self._make_source, self._stats = call, make_source, stats
        self.reason = Reason(
            f"{name_of(call.stock.__func__)} has been replaced or wrapped",  # type: ignore[attr-defined]
            "Call transformers' own loop from it, with the logits_processor that it was handed",
        )

    def _takes_over(self, frame: FrameType) -> bool:
        loop = _private.running_loop(frame)
        if loop is None or loop["logits_processor"] is not self or loop.get("synced_gpus"):
            return False
        config = loop["generation_config"]
        plan = Plan(self, config.do_sample)
        if plan.obstacle or (config.return_dict_in_generate and (config.output_scores or config.output_logits)):
            self.reason = plan.obstacle or RETURNED
            return False
        self._source = self._make_source(plan, config)
        return True

    def __call__(self, input_ids: Tensor, scores: Tensor, **kwargs: Any) -> Tensor:
        self.steps += 1
        if self.tap.hidden is None:
            self._stats._count_full(len(input_ids) // self._call.config.num_beams, self.reason)
            return super().__call__(input_ids, scores, **kwargs)
        source = self._source
        step, nothing = (
            step_from(self.tap, input_ids, scores, source.config.num_beams),
            Returned(source.config, input_ids, False),
        )
        if source.config.num_beams > 1:
            return BeamStep(source, nothing, in_order=True, settles=False).for_stock_loop(step)
        if not source.plan.sampling:
            return scores.fill_(-torch.inf).scatter_(1, SingleStep(source, nothing).words(step)[:, None], 0.0)
        logits = source.logits(step)
        scores = distribution(logits, source.effects(step), source.plan)
        logits.count()
        return scores


def in_wrapped_loop(call: Call, watch: Watch, make_source: MakeSource, stats: Stats) -> Any:
    processors = _Processors(call.processors)
    processors.start(call, watch, make_source, stats)
    with _tap.installed(watch.head), _tap.active(processors.tap):
        output = call._replace(processors=processors).run_stock()
    # The list and its tap hold each other, and with that the model.
    del processors.tap
    if not processors.steps:
        stats._count_full(call.steps_in(output), processors.reason)
    return output
