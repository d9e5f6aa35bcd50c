"""Sampling where foreign code needs every word's score. The truncation and the draw that follow it are still ours."""

import copy
from typing import Any

import torch
import transformers as hf
from torch import Tensor

from triton_lsh import ReservedNoise, sample_logits

from ... import _private
from ..._reasons import Reason
from ..._stats import Stats
from ...model import _known, _trust
from ...model._speed import unusable
from ...processors._plan import ProcessorPlan
from .._call import DecodingCall
from .._logits import draw_as_stock
from ._stock import pointing_at


def can_draw(call: DecodingCall, plan: ProcessorPlan) -> bool:
    """Is all that follows the call's last foreign processor transformers' own, with nobody to see its scores?"""
    config = call.config
    if call.method != _private.SAMPLE or not config.do_sample or config.output_scores or config.is_assistant:
        return False
    if _private.changed() or unusable(call.input_ids.device) or ProcessorPlan(plan.warpers, sampling=True).obstacle:
        return False
    is_stock = _trust.has_stock_parts(call.model, call.method) and _known.draws_as_torch_does()
    return is_stock and not _known.meddling_mode()


def sample_full_rows(call: DecodingCall, plan: ProcessorPlan, stats: Stats, reason: Reason) -> Any:
    """transformers' loop is told to search greedily, and gets scores that point at the words that we have drawn."""
    config = copy.copy(call.config)
    edits = hf.LogitsProcessorList(plan.edits)
    config.do_sample = False

    def chosen(tokens: Tensor, logits: Tensor) -> Tensor:
        scores = edits(tokens, logits)
        return pointing_at(_draw(scores, plan), torch.empty_like(scores))

    return call._replace(processors=chosen, config=config).run_on_full_head(stats, reason)


def _draw(scores: Tensor, plan: ProcessorPlan) -> Tensor:
    if scores.dtype != torch.float32:
        # torch draws its noise in the dtype that the processor returned.
        return torch.multinomial(plan.warp(scores).softmax(-1), 1)[:, 0]
    noise = ReservedNoise.take(len(scores), scores.shape[1], scores.device)
    if plan.other_warpers:
        drawn = sample_logits(plan.warp(scores), noise=noise)
    else:
        drawn = sample_logits(scores, noise=noise, **plan.settings)
    if not scores.is_cpu:
        torch._assert_async(scores.amax(-1).isfinite().all(), "probability tensor contains either `inf` or `nan`")
    elif len(close := drawn.close.nonzero()[:, 0]):
        drawn.tokens[close] = draw_as_stock(plan.warp(scores[close]), noise[close])
    return drawn.tokens
