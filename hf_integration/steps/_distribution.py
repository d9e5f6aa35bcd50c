"""A step's processed scores as whole rows, for speculative decoding, which draws from them by itself."""

import torch
from torch import Tensor

from triton_lsh import Seeds

from .._reasons import CLOSE, UNTRUNCATED, Reason
from ..processors._effects import Effects
from ..processors._plan import ProcessorPlan
from ._logits import Logits

# Beyond top_k, there is room for this many words that tie with the last.
_TIES = 32
# Without top_k, at most this many words are listed.
_MOST_KEPT = 1024
_LONG_NUCLEUS = Reason("top_p or min_p kept more than a thousand words")


def exact_scores(logits: Logits, effects: Effects, plan: ProcessorPlan, reason: Reason) -> Tensor:
    """[rows, vocabulary], as stock computes them."""
    return plan.warp(effects.run(logits.exact(reason)[:, 0]))


def distribution(logits: Logits, effects: Effects, plan: ProcessorPlan) -> Tensor:
    """[rows, vocabulary] whose softmax is stock's. The sampler lists the words that truncation keeps."""
    warping = plan.warping()
    if not warping.is_truncated:
        return exact_scores(logits, effects, plan, UNTRUNCATED)
    settings, others, top_k = warping
    vocabulary = logits.vocabulary
    if top_k is not None:
        # The warpers after top_k then run as transformers' own, which spares the doubt about ties at their edges.
        settings = {name: settings[name] for name in ("temperature", "top_k") if name in settings}
        others = plan.warpers[len(settings) :]
    count = min(_MOST_KEPT if top_k is None else top_k + _TIES, vocabulary)
    # The token that this draws is not used, so its noise must not come from torch's generator.
    zeros = torch.zeros(len(effects.text), dtype=torch.long, device=logits.device)
    drawn = logits.draw(effects, top_k, Seeds(zeros, zeros), **settings, logprobs=count, logprobs_of="draw")
    assert drawn.top_words is not None and drawn.top_logprobs is not None
    words = drawn.top_words.to(logits.tokens_device)
    scores = drawn.top_logprobs.to(logits.tokens_device)
    ties = (scores[:, 1:] == scores[:, :-1]) & (words[:, 1:] >= 0)
    overflows = (words[:, -1] >= 0).any() & (count < vocabulary)
    is_close, is_long, has_ties = torch.stack([drawn.close.any().to(words.device), overflows, ties.any()]).tolist()
    if is_close or is_long:
        return exact_scores(logits, effects, plan, _LONG_NUCLEUS if is_long and top_k is None else CLOSE)

    def whole_rows(values: Tensor) -> Tensor:
        # The lists' padding, -1, goes to a spare last column.
        rows = values.new_full((len(values), vocabulary + 1), -torch.inf)
        return rows.scatter_(1, words % (vocabulary + 1), values)[:, :-1]

    # The other warpers run on the lists, unless their sort has to order equal scores, which depends on the whole row.
    return plan.warp(whole_rows(scores), others) if has_ties else whole_rows(plan.warp(scores, others))
