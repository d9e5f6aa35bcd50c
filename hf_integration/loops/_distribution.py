"""A step's processed scores as whole rows, for code that draws from them by itself."""

import torch
import transformers as hf
from torch import Tensor
from transformers.generation.logits_process import TopHLogitsWarper

from triton_lsh import Seeds

from .._reasons import CLOSE, UNTRUNCATED, Reason
from ..processors._effects import Effects
from ..processors._plan import ProcessorPlan
from ._logits import Logits

# Beyond top_k, room for the words that tie with the last. Without top_k, the most words that are listed.
_TIES, _MOST_KEPT = 32, 1024
_LONG_NUCLEUS = Reason("top_p or min_p kept more than a thousand words")


def exact_scores(logits: Logits, effects: Effects, plan: ProcessorPlan, reason: Reason) -> Tensor:
    """[rows, vocabulary], as stock computes them."""
    return plan.warp(effects.run(logits.exact(reason)[:, 0]))


def distribution(logits: Logits, effects: Effects, plan: ProcessorPlan) -> Tensor:
    """[rows, vocabulary] whose softmax is stock's. The sampler lists what the first truncation keeps."""
    first = plan.first_truncation
    settings = dict(plan.settings)
    if type(first) in (hf.TopKLogitsWarper, TopHLogitsWarper):
        # top_h looks at its top_n best words only.
        top_k = first.top_k if type(first) is hf.TopKLogitsWarper else first.top_n
        before = plan.warpers[: plan.warpers.index(first)]
        temperature = torch.tensor([getattr(warper, "temperature", 1.0) for warper in before], device="cpu").prod()
        settings = {"temperature": float(temperature), "top_k": top_k}
        count = top_k + _TIES
        others = plan.warpers[len(before) + (type(first) is hf.TopKLogitsWarper) :]
        needed = top_k
    elif settings.keys() - {"temperature"}:
        count = _MOST_KEPT
        others = plan.other_warpers
        needed = None
    else:
        return exact_scores(logits, effects, plan, _needs_every_word(first))

    count = min(count, logits.vocabulary)
    unused = torch.zeros(len(effects.text), dtype=torch.long, device=logits.device)
    drawn = logits.draw(effects, needed, Seeds(unused, unused), **settings, logprobs=count, logprobs_of="draw")
    assert drawn.top_words is not None and drawn.top_logprobs is not None
    words = drawn.top_words.to(logits.tokens_device)
    scores = drawn.top_logprobs.to(logits.tokens_device)
    ties = (scores[:, 1:] == scores[:, :-1]) & (words[:, 1:] >= 0)
    overflows = (words[:, -1] >= 0).any() & (count < logits.vocabulary)
    is_close, is_long, has_ties = torch.stack([drawn.close.any().to(words.device), overflows, ties.any()]).tolist()
    if is_close or is_long or (has_ties and type(first) is TopHLogitsWarper):
        return exact_scores(logits, effects, plan, _LONG_NUCLEUS if is_long and needed is None else CLOSE)

    def whole_rows(values: Tensor) -> Tensor:
        rows = values.new_full((len(values), logits.vocabulary + 1), -torch.inf)
        return rows.scatter_(1, words % rows.shape[1], values)[:, :-1]

    # How a warper's sort orders equal scores depends on the whole row.
    return plan.warp(whole_rows(scores), others) if has_ties else whole_rows(plan.warp(scores, others))


def _needs_every_word(warper: object) -> Reason:
    if warper is None:
        return UNTRUNCATED
    return Reason(f"{type(warper).__name__} needs every word's score", "Setting top_k lets it hash")
