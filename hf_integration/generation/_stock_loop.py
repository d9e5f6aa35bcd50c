"""transformers' own loops, on the hashed head or on the full one."""

from typing import Any, NamedTuple

import torch
import transformers as hf
from torch import Tensor

from .._stats import Stats
from ..model import _tap
from ._scorer import Step
from ._word_scorer import WordScorer


class Call(NamedTuple):
    """What transformers hands a decoding loop."""

    model: hf.PreTrainedModel
    input_ids: Tensor
    processors: Any
    criteria: hf.StoppingCriteriaList
    config: hf.GenerationConfig
    streamer: Any
    kwargs: dict[str, Any]

    def in_stock_loop(self) -> Any:
        given = self.input_ids, self.processors, self.criteria, self.config
        if self.config.num_beams > 1:
            return self.model._beam_search(*given, **self.kwargs)
        return self.model._sample(*given, streamer=self.streamer, **self.kwargs)


def on_full_head(call: Call, stats: Stats, reason: str) -> Any:
    stats._say_once(f"using the stock loop on the full head, because {reason}")

    def counted(input_ids: Tensor, scores: Tensor) -> Tensor:
        stats._count_full(len(input_ids) // call.config.num_beams, reason)
        return call.processors(input_ids, scores)

    return call._replace(processors=counted).in_stock_loop()


def on_hashed_head(call: Call, scorer: WordScorer) -> Any:
    """For one beam. The model's head gives zeros, and the step takes the processors' place."""
    tap = _tap.Tap(call.model.get_output_embeddings(), positions=1)

    def scored(input_ids: Tensor, given: Tensor) -> Tensor:
        hidden = tap.take()
        step = (
            Step(input_ids[:, None], None, given[:, None])
            if hidden is None
            else Step(input_ids[:, None], hidden[:, None])
        )
        with _tap.active(None):
            logits, scores = scorer.every_score(step)
        if scorer.logits is not None:
            # This is the tensor that the loop returns.
            given.copy_(logits)
        return scores

    class Untapped(hf.StoppingCriteriaList):
        """A criterion may call the model."""

        def __call__(self, *args: Any, **kwargs: Any) -> torch.Tensor:
            with _tap.active(None):
                return call.criteria(*args, **kwargs)

    with _tap.installed(tap.module), _tap.active(tap):
        return call._replace(processors=scored, criteria=Untapped(call.criteria)).in_stock_loop()
