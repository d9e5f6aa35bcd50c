"""From a step's states to its next words, for greedy search and sampling."""

import torch
import transformers as hf
from torch import Tensor

from triton_lsh import Draw, ReservedNoise, sample_logits

from .._reasons import NO_SPEECH, other_warper
from ..processors._effects import Effects
from ..processors._plan import ProcessorPlan
from ._close import Chosen, repeat_close_draws, unless_close
from ._logits import Logits, LogitsSource, Step
from ._returned import Returned


class SingleStep:
    def __init__(self, source: LogitsSource, returned: Returned) -> None:
        self.source = source
        self.returned = returned
        self._plan = source.plan

    def choose(self, step: Step) -> Chosen:
        """The order of a step: read the processors, take the noise, draw, and repeat the draws that were close."""
        logits = self.source.logits(step)
        effects = self.source.effects(step)
        noise = self.source.noise(step)
        words = unless_close(self._draw(logits, effects, noise)).to(step.tokens.device)
        chosen = repeat_close_draws(words, noise, lambda rows: self._stock_scores(logits, effects, rows))
        logits.count()
        return chosen

    def words(self, step: Step) -> Tensor:
        return self.choose(step).words

    def _draw(self, logits: Logits, effects: Effects, noise: ReservedNoise | None) -> Draw:
        plan = self._plan
        warping = plan.warping()
        if effects.read_every_word or warping.others:
            # Every score is needed now, so transformers' processors make them, and the sampler only draws.
            exact = logits.exact(other_warper(warping.others[0]) if warping.others else NO_SPEECH)[:, 0]
            scores = plan.warp(effects.run(exact))
            self.returned.add_scores(scores, exact)
            return sample_logits(scores, temperature=float(plan.sampling), noise=noise)
        drawn = logits.draw(effects, warping.top_k, noise, **warping.settings)
        self.returned.add(logits, lambda exact: plan.warp(effects.run(exact[:, 0])))
        return drawn

    def _stock_scores(self, logits: Logits, effects: Effects, rows: Tensor) -> Tensor:
        """From the full head and transformers' own processors, which know rows by their places."""
        exact = logits.redo(rows)[:, 0]
        if logits.known is None:
            every_row = exact.new_zeros((len(effects.text), exact.shape[1])).index_copy_(0, rows, exact)
        else:
            every_row = logits.known[:, 0].clone()
        return self._plan.warp(effects.run(every_row)[rows])


def words_from_real_logits(plan: ProcessorPlan, tokens: Tensor, logits: Tensor) -> Tensor:
    """Sampling where unknown code needs every word's score. The truncation and the draw that follow are still ours."""
    scores = hf.LogitsProcessorList(plan.edits)(tokens, logits)
    if scores.dtype != torch.float32:
        # torch draws its noise in the dtype that the processor returned.
        return torch.multinomial(plan.warp(scores).softmax(-1), 1)[:, 0]
    noise = ReservedNoise.take(len(scores), scores.shape[1], scores.device)
    warping = plan.warping()
    if warping.others:
        drawn = sample_logits(plan.warp(scores), noise=noise)
    else:
        drawn = sample_logits(scores, noise=noise, **warping.settings)
    return repeat_close_draws(unless_close(drawn), noise, lambda rows: plan.warp(scores[rows])).words
