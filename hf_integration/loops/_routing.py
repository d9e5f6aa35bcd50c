"""Send each call to the fastest way of decoding that is known to give stock's result."""

from typing import Any

import transformers as hf

from .. import _private
from .._attachment import Attachment
from .._reasons import GATHERED, Reason
from ..model import _known, _trust
from ..model._head import shard_of
from ..model._tap import Output
from ..model._watch import Watch
from ..processors._plan import Plan
from . import assisted
from ._call import Call
from ._decoder import Decoder
from ._logits import Source
from ._returned import Returned
from ._shortcuts import ShortcutDecoder, can_take_shortcuts
from ._stopping import is_foreign
from ._wrapped import in_wrapped_loop
from .beams._loop import beam_search
from .beams._step import BeamStep
from .single._loop import single_loop
from .single._step import SingleStep
from .single._stock import in_stock_loop

_LOCKSTEP = Reason("synced_gpus makes the ranks step together, with weights that are gathered only inside forward")


def decode(call: Call, attachment: Attachment) -> Any:
    model, config, stats = call.model, call.config, attachment.stats
    plan = Plan(call.processors, config.do_sample)
    form = plan.obstacle or _obstacle(call) or attachment.read(model)
    if isinstance(form, Reason):
        return call.run_on_full_head(stats, form)
    watch, body = Watch(model, form), _trust.body_of(model)

    def make_source(plan: Plan, config: hf.GenerationConfig) -> Source:
        batch = len(call.input_ids) // config.num_beams
        return Source(attachment.heads, stats, watch.head, form, plan, config, batch)

    is_stock = _trust.runs_stock_loop(model, call.method)
    if call.method == _private.ASSISTED:
        return assisted.verify(call, watch, make_source(plan, config), is_stock, body)
    if not (is_stock and _known.draws_as_torch_does()):
        return in_wrapped_loop(call, watch, make_source, stats)

    source, foreign = make_source(plan, config), is_foreign(call.criteria)
    if config.is_assistant and call.method == _private.SAMPLE:
        return assisted.draft(call, watch.tap(Output.LAST, not body.has_strangers), source)
    streamer_is_foreign = call.streamer is not None and not _known.is_transformers_own(call.streamer.put)
    runs_user_code = foreign or body.has_strangers or streamer_is_foreign
    returned, kwargs = Returned(config, call.input_ids, runs_user_code), call.model_kwargs
    shortcuts = not (body.observer or body.compiled) and can_take_shortcuts(model, config, call.input_ids, kwargs)
    # A finished input can leave the batch unless someone would see that its rows are gone.
    unseen = not (foreign or config.return_dict_in_generate)
    shrink, tap = shortcuts and unseen and plan.rows_may_leave, watch.tap(Output.EMPTY, not body.has_strangers)

    if call.method == _private.BEAM_SEARCH:
        if body.observer:
            stats._explain("beam search takes no shortcuts with its rows or its cache", body.observer)
        in_order = bool(body.observer) or not unseen or plan.has_masks
        with (ShortcutDecoder if shortcuts else Decoder)(model, config, kwargs, tap) as decoder:
            return beam_search(call, decoder, BeamStep(source, returned, in_order), shrink)

    step = SingleStep(source, returned)
    if shortcuts and unseen and not _private.stock_runs_ahead(model, call.input_ids, config, kwargs):
        with ShortcutDecoder(model, config, kwargs, tap) as decoder:
            return single_loop(call, decoder, step, shrink)
    tap = watch.tap(Output.LAST, not body.has_strangers)
    return in_stock_loop(call, tap, step.words, returned, lambda: returned.scores_so_far)


def _obstacle(call: Call) -> Reason | None:
    if call.kwargs.get("synced_gpus"):
        return _LOCKSTEP
    if type(call.processors) not in (hf.LogitsProcessorList, list):
        return Reason(f"the logits processors are in a {type(call.processors).__name__}", "Pass a plain list of them")
    weight = getattr(call.model.get_output_embeddings(), "weight", None)
    return GATHERED if call.method != _private.SAMPLE and weight is not None and shard_of(weight) else None
