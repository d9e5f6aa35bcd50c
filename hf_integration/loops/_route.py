"""One look at the model as a call starts tells which way it takes, and why.

Unknown code on the way from the head to the token always gets real logits. A shortcut is taken only where nothing can
see it, and where it moves the body's sums by no more than fp32 rounds them.
"""

import enum
import math
from functools import cached_property
from typing import NamedTuple

import torch
import transformers as hf

from .. import _private
from .._attachment import Attachment
from .._dispatch import is_ours
from .._reasons import GATHERED, GRADIENTS, RETURNED, Reason, other_warper
from ..model import _known, _trust
from ..model._head import shard_of, weight_of
from ..model._imitation import product_dtype
from ..model._layer import LogitTransform
from ..model._speed import unusable, why_hashing_cannot_pay
from ..model._watch import Watch
from ..processors._plan import ProcessorPlan
from ..steps._returned import returned_fields
from ._call import DecodingCall
from ._shortcuts import can_take_shortcuts
from ._stopping import is_foreign


class Way(enum.Enum):
    OUR_LOOP = "our loop, with the hashed step"
    STOCK_LOOP = "transformers' loop, with the hashed step"
    REAL_LOGITS = "transformers' loop on real logits, with our sampler where `Look.may_draw`"


class Route(NamedTuple):
    way: Way
    reason: Reason | None = None


class Look:
    """What is known of one call. Each fact is found when it is first needed."""

    def __init__(self, call: DecodingCall, attachment: Attachment) -> None:
        self.call = call
        self.attachment = attachment
        self.model = call.model
        self.config = call.config
        self.weight = weight_of(call.model.get_output_embeddings())
        self.is_draft = bool(call.config.is_assistant) and call.method == _private.SAMPLE
        self.returns_scores = bool(returned_fields(call.config))

    @cached_property
    def plan(self) -> ProcessorPlan:
        return ProcessorPlan(self.call.processors, self.config.do_sample)

    @cached_property
    def transform(self) -> LogitTransform | Reason:
        return self.attachment.read(self.model)

    @cached_property
    def watch(self) -> Watch:
        return Watch(self.model)

    @cached_property
    def is_half(self) -> bool:
        """In half precision, another batch rounds the body's sums by enough to change the text."""
        assert isinstance(self.transform, LogitTransform)
        kind = self.weight.device.type
        is_cast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        return is_cast or product_dtype(self.watch.head, self.transform) != torch.float32

    @cached_property
    def has_own_streamer(self) -> bool:
        return self.call.streamer is not None and not _known.is_transformers_object(self.call.streamer, "put")

    @cached_property
    def shows_rows(self) -> bool:
        """Can the caller see which rows the batch has, and in which order?"""
        return is_foreign(self.call.criteria) or bool(self.config.return_dict_in_generate)

    @cached_property
    def may_take_shortcuts(self) -> bool:
        body = self.watch.body
        if body.observer or body.compiled:
            return False
        return can_take_shortcuts(self.model, self.config, self.call.input_ids, self.call.model_kwargs)

    @property
    def rows_may_leave(self) -> bool:
        is_seen = self.shows_rows or self.has_own_streamer
        return self.may_take_shortcuts and self.plan.rows_may_leave and not (is_seen or self.is_half)

    @property
    def may_draw(self) -> bool:
        """May our sampler draw from real logits? The warpers must be transformers' own, and their scores unseen."""
        call, config = self.call, self.config
        if call.method != _private.SAMPLE or not config.do_sample or config.output_scores or config.is_assistant:
            return False
        if _private.changed() or unusable(call.input_ids.device) or _known.unknown_mode():
            return False
        if _ambient_settings(self) or _patched_loop(self):
            return False
        return not ProcessorPlan(self.plan.warpers, sampling=True).obstacle


def _cannot_pay(look: Look) -> Reason | None:
    """Beams gain from our loop whatever the head does."""
    if look.call.method != _private.SAMPLE:
        return None
    rows, length = look.call.input_ids.shape[:2]
    return why_hashing_cannot_pay(
        look.attachment.heads.forced,
        rows_of_only_step=rows if look.config.max_length == length + 1 else 0,
        rows_returned=rows if look.returns_scores else 0,
    )


def _ambient_settings(look: Look) -> Reason | None:
    if look.call.kwargs.get("synced_gpus"):
        return Reason("synced_gpus makes the ranks step together, with weights that are gathered only inside forward")
    return GRADIENTS if torch.is_grad_enabled() else None


def _patched_loop(look: Look) -> Reason | None:
    advice = "Remove the patch while you generate"
    if found := _known.unknown_code_in(hf.LogitsProcessorList.__call__):
        return Reason(f"LogitsProcessorList is patched by {found}", advice)
    if type(look.call.processors) not in (hf.LogitsProcessorList, list):
        kind = type(look.call.processors).__name__
        return Reason(f"the logits processors are in a {kind}", "Pass a plain list of them")
    if not _known.draws_as_torch_does():
        return Reason("torch.multinomial, argmax, topk or softmax is patched", advice)
    if not _trust.has_stock_parts(look.model, look.call.method):
        return Reason("a part of transformers' loop is patched or overridden", advice)
    return None


def _unknown_processors(look: Look) -> Reason | None:
    return look.plan.obstacle


def _unusual_beams(look: Look) -> Reason | None:
    """A beam's score rests on estimated normalisers, and has to be corrected where two beams nearly tie."""
    if look.call.method != _private.BEAM_SEARCH:
        return None
    if look.config.do_sample:
        return Reason("beam sampling is not hashed", "Pass do_sample=False for beam search")
    if not look.plan.follows_normaliser:
        return Reason("after these logits processors, we cannot correct the scores of beams that nearly tie")
    if not math.isfinite(look.config.length_penalty):
        return Reason("length_penalty is not finite, so most finished beams tie")
    if is_foreign(look.call.criteria):
        return Reason("a stopping criterion of your own may read or edit the beams", "Use EOS ids or stop_strings")
    return None


def _other_warpers(look: Look) -> Reason | None:
    """A draft runs them on the words that the first truncation keeps."""
    warping = look.plan.warping()
    if warping.others and not (look.is_draft and warping.is_truncated):
        return other_warper(warping.others[0])
    return None


def _gathered_logits(look: Look) -> Reason | None:
    is_sharded = look.weight is not None and shard_of(look.weight) is not None
    return GATHERED if is_sharded and look.call.method != _private.SAMPLE else None


def _unusual_speculation(look: Look) -> Reason | None:
    call, name = look.call, _private.CANDIDATE_GENERATOR
    if not (look.is_draft or call.method == _private.ASSISTED):
        return None
    if getattr(look.config, "assistant_ensemble_weight", None) is not None:
        return Reason("assistant_ensemble_weight mixes every word's probability")
    if look.is_draft:
        confidence = hf.generation.stopping_criteria.ConfidenceCriteria
        others = (criterion for criterion in call.criteria if type(criterion) is not confidence)
        return RETURNED if is_foreign(others) or look.config.output_logits else None
    if name in vars(look.model) or not is_ours(getattr(type(look.model), name)):
        return Reason(f"the model's {name} has been replaced or wrapped", "Call transformers' own")
    return RETURNED if look.returns_scores else None


def _unknown_head(look: Look) -> Reason | None:
    """A head that we cannot reproduce, or anything inside the model that can see its logits."""
    return look.transform if isinstance(look.transform, Reason) else None


def _scores_beside_unknown_code(look: Look) -> Reason | None:
    """We compute returned scores after the loop. Code that runs before then may read them, or change the head."""
    if not look.returns_scores or look.is_draft:
        return None
    return RETURNED if is_foreign(look.call.criteria) or look.has_own_streamer or look.watch.has_unknown_code else None


def _visible_ties(look: Look) -> Reason | None:
    """A dict shows which row each beam was in. For beams that differ in their last bit, only stock's sums tell that."""
    if look.call.method == _private.BEAM_SEARCH and look.config.return_dict_in_generate and look.is_half:
        return Reason("beams often tie in half precision, and the returned dict shows their order")
    return None


def _speculation(look: Look) -> Reason | None:
    return Reason("it drafts or verifies") if look.is_draft or look.call.method == _private.ASSISTED else None


def _nothing_to_gain(look: Look) -> Reason | None:
    """For single rows, our loop has only its shortcuts to offer. Beams need it to resolve their near ties."""
    call = look.call
    if call.method == _private.BEAM_SEARCH:
        return None
    runs_ahead = _private.stock_runs_ahead(look.model, call.input_ids, look.config, call.model_kwargs)
    may_gain = look.may_take_shortcuts and not look.shows_rows and not runs_ahead
    return None if may_gain else Reason("our loop could take no shortcut")


# The first row that gives a reason decides.
_TABLE = (
    (_cannot_pay, Way.REAL_LOGITS),
    (_ambient_settings, Way.REAL_LOGITS),
    (_patched_loop, Way.REAL_LOGITS),
    (_unknown_processors, Way.REAL_LOGITS),
    (_unusual_beams, Way.REAL_LOGITS),
    (_other_warpers, Way.REAL_LOGITS),
    (_gathered_logits, Way.REAL_LOGITS),
    (_unusual_speculation, Way.REAL_LOGITS),
    (_unknown_head, Way.REAL_LOGITS),
    (_scores_beside_unknown_code, Way.REAL_LOGITS),
    (_visible_ties, Way.REAL_LOGITS),
    (_speculation, Way.STOCK_LOOP),
    (_nothing_to_gain, Way.STOCK_LOOP),
)


def route_of(look: Look) -> Route:
    for question, way in _TABLE:
        if reason := question(look):
            return Route(way, reason)
    return Route(Way.OUR_LOOP)
