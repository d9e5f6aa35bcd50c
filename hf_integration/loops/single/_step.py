"""From a step's states to its next words, for greedy search and sampling."""

import torch
from torch import Tensor

from triton_lsh import Draw, ReservedNoise, sample_logits

from ..._reasons import NO_SPEECH, RETURNED
from ...processors._effects import Effects
from .._distribution import distribution
from .._logits import Logits, LogitsSource, Step, draw_as_stock
from .._returned import Returned


class SingleStep:
    def __init__(self, source: LogitsSource, returned: Returned) -> None:
        self.source = source
        self.returned = returned
        self._plan = source.plan

    def read_words(self, step: Step) -> tuple[Tensor, list[int]]:
        """[items], on the tokens' device and on the host. That is the step's one read."""
        logits = self.source.logits(step)
        effects = self.source.effects(step)
        noise = self.source.noise(step)
        drawn = self._draw(logits, effects, noise)
        words = drawn.tokens.masked_fill(drawn.close, -1).to(step.tokens.device)
        if -1 in (listed := words.tolist()):
            close = (words < 0).nonzero()[:, 0]
            words[close] = self._as_stock(logits, effects, noise, close)
            listed = words.tolist()
        logits.count()
        return words, listed

    def words(self, step: Step) -> Tensor:
        """The same, without waiting for an accelerator. Its sort is stable, so ties fall there as in the sampler."""
        if step.tokens.is_cpu:
            words, _ = self.read_words(step)
            return words
        logits = self.source.logits(step)
        effects = self.source.effects(step)
        noise = self.source.noise(step)
        words = self._draw(logits, effects, noise).tokens.to(step.tokens.device)
        if noise is not None:
            # An infinite state can give an infinite logit, which draws a word here and makes stock raise.
            is_valid = (words >= 0).all()
            if step.hidden is not None:
                is_valid = is_valid & step.hidden.isfinite().all().to(words.device)
            torch._assert_async(is_valid, "probability tensor contains either `inf` or `nan`")
        logits.count()
        # In a row that is all NaN or all banned, stock's argmax is word 0.
        return words.clamp(min=0)

    def _draw(self, logits: Logits, effects: Effects, noise: ReservedNoise | None) -> Draw:
        plan = self._plan
        temperature = float(self._plan.sampling)
        if not self.returned.may_wait or effects.read_every_word:
            # Every score is needed now, so transformers' processors make them, and the sampler only draws.
            exact = logits.exact(NO_SPEECH if effects.read_every_word else RETURNED)[:, 0]
            scores = plan.warp(effects.run(exact))
            self.returned.add_scores(scores, exact)
            return sample_logits(scores, temperature=temperature, noise=noise)
        if plan.other_warpers:
            drawn = sample_logits(distribution(logits, effects, plan), noise=noise)
        else:
            drawn = logits.draw(effects, plan.top_k, noise, **plan.settings)
        self.returned.add(logits, lambda exact: plan.warp(effects.run(exact[:, 0])))
        return drawn

    def _as_stock(self, logits: Logits, effects: Effects, noise: ReservedNoise | None, rows: Tensor) -> Tensor:
        """These rows' words from the full head and transformers' own processors, which know rows by their places."""
        exact = logits.redo(rows)[:, 0]
        if logits.known is None:
            every_row = exact.new_zeros((len(effects.text), exact.shape[1])).index_copy_(0, rows, exact)
        else:
            every_row = logits.known[:, 0].clone()
        scores = self._plan.warp(effects.run(every_row)[rows])
        return scores.argmax(-1) if noise is None else draw_as_stock(scores, noise[rows])
