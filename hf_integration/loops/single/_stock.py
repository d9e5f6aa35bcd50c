"""transformers' own loop for greedy search and sampling, with our step in the place of its processors."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...model import _tap
from ...model._watch import Watch
from .._call import DecodingCall
from .._logits import Step
from .._returned import Returned
from .._tapped import run_tapped


def step_from(tap: _tap.Tap, tokens: Tensor, scores: Tensor, beams: int = 1) -> Step:
    """From what a loop hands its processors. Where the head was not tapped, those are the real scores."""
    hidden = tap.take()
    tokens = tokens.unflatten(0, (-1, beams))
    if hidden is None:
        return Step(tokens, None, scores.unflatten(0, (-1, beams)))
    return Step(tokens, hidden[:, 0].unflatten(0, (-1, beams)))


def pointing_at(words: Tensor, scores: Tensor) -> Tensor:
    """Write over scores: [rows, vocabulary], so that their argmax is `words`."""
    return scores.zero_().scatter_(1, words[:, None], 1.0)


def in_stock_loop(
    call: DecodingCall,
    watch: Watch,
    choose: Callable[[Step], Tensor],
    returned: Returned,
    scores_so_far: Callable[[], Any],
) -> Any:
    """The loop is told to search greedily, and gets scores that point at the words that `choose` has drawn."""
    config = copy.copy(call.config)
    tap = watch.tap(_tap.Output.LAST)
    config.do_sample = config.output_scores = config.output_logits = False

    def chosen(tokens: Tensor, scores: Tensor) -> Tensor:
        step = step_from(tap, tokens, scores)
        # A processor may call the model.
        with _tap.active(None):
            words = choose(step)
        return pointing_at(words, scores if step.logits is None else torch.empty_like(scores))

    output = run_tapped(call._replace(processors=chosen, config=config), watch, tap, scores_so_far)
    if isinstance(output, Tensor):
        return output
    return type(output)(**output, **returned.finish(output.sequences.shape[1] - call.input_ids.shape[1]))
