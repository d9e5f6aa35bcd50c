"""A draft model's steps. Only transformers reads its scores: for the draft's confidence, and to verify a sample."""

import math
from typing import Any

import torch
from torch import Tensor

from triton_lsh import ReservedNoise, sample_logits

from .._reasons import CLOSE
from ..model._watch import Watch
from ..processors._effects import Effects
from ..steps._close import repeat_close_draws, unless_close
from ..steps._distribution import distribution, exact_scores
from ..steps._logits import Logits, LogitsSource, Step
from ..steps._returned import Returned
from ._call import DecodingCall
from ._stock import in_stock_loop

# In nats: twice what the sampler promises of a log-probability.
_MARGIN = 2e-3


class _Drafting:
    """threshold: the probability under which transformers ends a draft. latest: the scores that it reads for that."""

    def __init__(self, source: LogitsSource, returned: Returned, threshold: float | None) -> None:
        self._source = source
        self._returned = returned
        self._threshold = threshold
        self.latest: tuple[Tensor, ...] = ()

    def words(self, step: Step) -> Tensor:
        source, plan = self._source, self._source.plan
        logits = source.logits(step)
        effects = source.effects(step)
        noise = source.noise(step)
        warping = plan.warping()
        if warping.is_truncated or warping.others:
            scores = distribution(logits, effects, plan)
        elif (confident := self._with_confidence(logits, effects, noise, warping.settings)) is None:
            scores = exact_scores(logits, effects, plan, CLOSE)
        else:
            words, logprobs = (part.to(step.tokens.device) for part in confident)
            self.latest = (_with_probability(words, logprobs, source.vocabulary),)
            if noise is None:
                self._returned.add_scores(*self.latest)
            else:
                # The verifier needs every score, but only once the draft is done.
                self._returned.add(logits, lambda exact: plan.warp(effects.run(exact[:, 0])))
            logits.count()
            return words
        self._returned.add_scores(scores)
        self.latest = (scores,)
        logits.count()
        drawn = sample_logits(scores, temperature=float(plan.sampling), noise=noise)
        return repeat_close_draws(unless_close(drawn), noise, lambda rows: scores[rows]).words

    def _with_confidence(
        self, logits: Logits, effects: Effects, noise: ReservedNoise | None, settings: dict[str, Any]
    ) -> tuple[Tensor, Tensor] | None:
        """The words and their log-probabilities, or None where those are too near the threshold to decide anything."""
        if noise is None and not self._threshold:
            drawn = logits.draw(effects, 1, None, **settings)
            return None if drawn.close.any() else (drawn.tokens, torch.zeros_like(drawn.tokens, dtype=torch.float32))
        drawn = logits.draw(effects, None, noise, **settings, logprobs=True, logprobs_of="draw")
        assert drawn.logprobs is not None
        is_clear = (drawn.logprobs - math.log(self._threshold or 2.0)).abs().min() > _MARGIN
        return (drawn.tokens, drawn.logprobs) if is_clear and drawn.logprobs.isfinite().all() else None


def _with_probability(words: Tensor, logprobs: Tensor, vocabulary: int) -> Tensor:
    """Rows whose softmax gives `words` their probabilities, which is all that the confidence criterion reads."""
    others = (-logprobs.exp().clamp(max=1)).log1p() - math.log(max(1, vocabulary - 1))
    return others[:, None].repeat(1, vocabulary).scatter_(1, words[:, None], logprobs[:, None])


def draft(call: DecodingCall, watch: Watch, source: LogitsSource, returned: Returned) -> Any:
    drafting = _Drafting(source, returned, call.config.assistant_confidence_threshold)
    return in_stock_loop(call, watch, drafting.words, returned, lambda: drafting.latest)
