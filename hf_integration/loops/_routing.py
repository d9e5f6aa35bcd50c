"""Send each call to the fastest way of decoding that is known to give stock's result."""

import math
from typing import Any

import torch
import transformers as hf
from torch import Tensor

from .. import _private
from .._attachment import Attachment
from .._reasons import GATHERED, GRADIENTS, ONE_TOKEN, Reason
from ..model import _known, _trust
from ..model._head import shard_of, weight_of
from ..model._layer import Form
from ..model._tap import Output
from ..model._watch import Watch
from ..processors._plan import ProcessorPlan
from . import assisted
from ._call import DecodingCall
from ._decoder import CACHE, Decoder
from ._logits import LogitsSource
from ._patched import in_patched_loop
from ._returned import Returned
from ._shortcuts import ShortcutDecoder, can_take_shortcuts
from ._stopping import is_foreign
from .beams._loop import beam_search
from .beams._step import BeamStep
from .single._full_rows import can_draw, sample_full_rows
from .single._loop import single_loop
from .single._step import SingleStep
from .single._stock import in_stock_loop

_LOCKSTEP = Reason("synced_gpus makes the ranks step together, with weights that are gathered only inside forward")
# Below this many rows a dense product waits on memory, as the check of the weights does.
_FEW_ROWS = 8


def decode(call: DecodingCall, attachment: Attachment) -> Any:
    model = call.model
    config = call.config
    stats = attachment.stats
    if not attachment.heads.forced and _is_one_cheap_step(call):
        return call.run_on_full_head(stats, ONE_TOKEN)
    if reason := _obstacle(call):
        return call.run_on_full_head(stats, reason)
    plan = ProcessorPlan(call.processors, config.do_sample)
    form = plan.obstacle or attachment.read(model)
    if isinstance(form, Reason):
        if can_draw(call, plan):
            return sample_full_rows(call, plan, stats, form)
        return call.run_on_full_head(stats, form)
    if not _continues_a_draft(call):
        attachment.heads.doubt()
    watch = Watch(model)
    source = LogitsSource(
        attachment.heads, stats, watch.head, form, plan, config, len(call.input_ids) // config.num_beams
    )

    if call.method == _private.ASSISTED:
        return assisted.verify(call, watch, source)
    if not (_trust.has_stock_parts(model, call.method) and _known.draws_as_torch_does()):
        return in_patched_loop(call, watch, source)
    if config.is_assistant and call.method == _private.SAMPLE:
        return assisted.draft(call, watch, source)

    body = watch.body
    kwargs = call.model_kwargs
    foreign = is_foreign(call.criteria)
    streamer_is_foreign = call.streamer is not None and not _known.is_transformers_object(call.streamer, "put")
    returned = Returned(config, call.input_ids, foreign or body.has_strangers or streamer_is_foreign)
    shortcuts = not (body.observer or body.compiled) and can_take_shortcuts(model, config, call.input_ids, kwargs)
    # A finished input can leave the batch unless someone would see that its rows are gone, or could start to look.
    unseen = not (foreign or config.return_dict_in_generate)
    # In half precision, another batch rounds the body's sums differently, and by enough to change the text.
    is_half = _is_half(weight_of(watch.head), form)
    shrink = shortcuts and not is_half and unseen and plan.rows_may_leave and not streamer_is_foreign
    tap = watch.tap(Output.EMPTY)

    if call.method == _private.BEAM_SEARCH:
        if body.observer:
            stats._explain("beam search takes no shortcuts with its rows or its cache", body.observer)
        # In half precision scores often tie, and how stock breaks a tie depends on the beams' rows.
        in_order = bool(body.observer) or not unseen or plan.has_masks or is_half
        with (ShortcutDecoder if shortcuts and not is_half else Decoder)(watch, tap, config, kwargs) as decoder:
            return beam_search(call, decoder, BeamStep(source, returned, in_order), shrink)

    step = SingleStep(source, returned)
    if shortcuts and unseen and not _private.stock_runs_ahead(model, call.input_ids, config, kwargs):
        with ShortcutDecoder(watch, tap, config, kwargs) as decoder:
            return single_loop(call, decoder, step, shrink)
    return in_stock_loop(call, watch, step.words, returned, lambda: returned.scores_so_far)


def _is_one_cheap_step(call: DecodingCall) -> bool:
    rows, length = call.input_ids.shape[:2]
    return call.config.max_length == length + 1 and rows < _FEW_ROWS and call.method == _private.SAMPLE


def _continues_a_draft(call: DecodingCall) -> bool:
    """A draft model is called once for every few tokens. Only its first call comes without a cache of the text."""
    return bool(call.config.is_assistant) and _private.is_users_cache(call.kwargs.get(CACHE))


def _is_half(weight: Tensor, form: Form) -> bool:
    kind = weight.device.type
    is_cast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return is_cast or (form.autocast or weight.dtype) != torch.float32


def _obstacle(call: DecodingCall) -> Reason | None:
    if call.kwargs.get("synced_gpus"):
        return _LOCKSTEP
    if torch.is_grad_enabled():
        return GRADIENTS
    if call.method == _private.BEAM_SEARCH and not math.isfinite(call.config.length_penalty):
        return Reason("length_penalty is not finite, so most finished beams tie")
    if found := _known.stranger_in(hf.LogitsProcessorList.__call__):
        return Reason(f"LogitsProcessorList is patched by {found}", "Remove the patch while you generate")
    if type(call.processors) not in (hf.LogitsProcessorList, list):
        return Reason(f"the logits processors are in a {type(call.processors).__name__}", "Pass a plain list of them")
    weight = weight_of(call.model.get_output_embeddings())
    return GATHERED if call.method != _private.SAMPLE and weight is not None and shard_of(weight) else None
