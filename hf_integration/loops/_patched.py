"""Hash inside transformers' own loop, where its way of picking words is patched. It picks from our scores."""

from typing import Any

import torch
from torch import Tensor

from .._reasons import RETURNED, UNTAPPED
from ..model import _tap
from ..model._watch import Watch
from ._call import DecodingCall
from ._distribution import distribution
from ._logits import LogitsSource, Step
from ._returned import Returned
from ._tapped import run_tapped
from .beams._step import BeamStep
from .single._step import SingleStep
from .single._stock import step_from


def scores_to_pick_from(source: LogitsSource, step: Step) -> Tensor:
    """[rows, vocabulary], from which a loop picks what it would from the real ones."""
    nothing = Returned(source.config, step.tokens.flatten(0, 1), False)
    if source.config.num_beams > 1:
        return BeamStep(source, nothing, in_order=True, settles=False).for_stock_loop(step)
    if not source.plan.sampling:
        words = SingleStep(source, nothing).words(step)
        rows = torch.full((len(words), source.vocabulary), -torch.inf, dtype=torch.float32, device=words.device)
        return rows.scatter_(1, words[:, None], 0.0)
    logits = source.logits(step)
    scores = distribution(logits, source.effects(step), source.plan)
    logits.count()
    return scores


def in_patched_loop(call: DecodingCall, watch: Watch, source: LogitsSource) -> Any:
    config = call.config
    tap = watch.tap(_tap.Output.LAST)
    if config.return_dict_in_generate and (config.output_scores or config.output_logits):
        return call.run_on_full_head(source.stats, RETURNED)

    def processed(tokens: Tensor, scores: Tensor) -> Tensor:
        with _tap.active(None):
            if tap.hidden is not None:
                return scores_to_pick_from(source, step_from(tap, tokens, scores, config.num_beams))
            source.stats._count_full(len(tokens) // config.num_beams, UNTAPPED)
            return call.processors(tokens, scores)

    return run_tapped(call._replace(processors=processed), watch, tap)
