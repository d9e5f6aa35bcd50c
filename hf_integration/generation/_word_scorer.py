"""From a step's states to its next words, for greedy search and sampling."""

from torch import Tensor

from triton_lsh import Answer

from . import _sampling
from ._noise import Noise
from ._scorer import Scorer, Step


class WordScorer(Scorer):
    def next_words(self, step: Step) -> tuple[Tensor, list[int]]:
        """Greedy or sampled: [items], on the tokens' device and on the host. That is the step's one read."""
        effects, noise = self._begin(step)
        answer: Answer | None
        if self._picks(step, effects):
            answer = self._ask(step, self._pick_query, None, effects.edits)
            assert answer.words is not None
            words, logits, scores = answer.words[:, 0].to(step.tokens.device), None, None
        else:
            answer, logits = self._row(step, effects, noise, None)
            scores = self._edited(step, effects, logits)
            words = self._choose(scores, noise, answer is not None)
        if answer is not None and not self._bounded:
            assert step.hidden is not None
            words = words.where(step.hidden.isfinite().all(-1)[:, 0].to(words.device), -1)

        listed = words.tolist()
        if -1 in listed:
            logits = self._with_exact_rows(step, logits, words < 0)
            scores = self._edited(step, effects, logits)
            rows = (words < 0).nonzero()[:, 0]
            words[rows] = self._choose(scores[rows], noise and noise.of_items(rows), False, final=True)
            self._count(step, answer, rows)
            listed = words.tolist()
            if -1 in listed:
                _sampling.refuse_invalid()
        else:
            self._count(step, answer)
        if self._reporting:
            assert logits is not None and scores is not None
            self._report(logits, self._finished(scores))
        return words, listed

    def every_score(self, step: Step) -> tuple[Tensor, Tensor]:
        """The logits and the processed scores, [items, vocabulary], for the stock loop, which picks by itself."""
        effects, noise = self._begin(step)
        answer, logits = self._row(step, effects, noise, None)
        scores, redone = self._edited(step, effects, logits), None
        if answer is not None and noise is not None and self._plan.truncations:
            unsure = self._choose(scores, noise, True) < 0
            if unsure.any():
                logits, redone = self._with_exact_rows(step, logits, unsure), unsure.nonzero()[:, 0]
                scores = self._edited(step, effects, logits)
        self._count(step, answer, redone)
        return logits[:, 0], self._finished(scores)

    def _choose(self, scores: Tensor, noise: Noise | None, hashed: bool, final: bool = False) -> Tensor:
        """[items], with -1 where it cannot be told from these scores."""
        if noise is None:
            return (self._finished(scores) if self._plan.renormalise else scores).argmax(-1)
        if final or self._reason:
            return _sampling.draw(self._finished(scores)[None], noise.whole())
        cut = self._row_query.cut if hashed and self._bounded and self._any_word_may_win else 0.0
        return _sampling.truncate_and_draw(scores, noise, self._plan.truncations, cut)
