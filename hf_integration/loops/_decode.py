"""Run a call in the way that `route_of` chooses."""

from typing import Any

from .. import _private
from .._attachment import Attachment
from ..model._layer import LogitTransform
from ..model._tap import Output
from . import assisted
from ._call import DecodingCall
from ._decoder import CACHE, Decoder
from ._logits import LogitsSource
from ._returned import Returned
from ._route import Look, Way, route_of
from ._shortcuts import ShortcutDecoder
from ._stock import choosing_by, in_stock_loop
from ._stopping import is_foreign
from .beams._loop import beam_search
from .beams._step import BeamStep
from .single._loop import single_loop
from .single._step import SingleStep, words_from_real_logits


def decode(call: DecodingCall, attachment: Attachment) -> Any:
    look = Look(call, attachment)
    way, reason = route_of(look)
    if way is Way.REAL_LOGITS:
        assert reason is not None
        if look.may_draw:
            call = choosing_by(call, lambda tokens, logits: words_from_real_logits(look.plan, tokens, logits))
        return call.run_on_full_head(attachment.stats, reason)

    # A draft model is called once for every few tokens. Only its first call comes without a cache of the text.
    if not (call.config.is_assistant and _private.is_users_cache(call.kwargs.get(CACHE))):
        attachment.heads.check_before_next_step()
    assert isinstance(look.transform, LogitTransform)
    items = len(call.input_ids) // call.config.num_beams
    source = LogitsSource(
        attachment.heads, attachment.stats, look.watch.head, look.transform, look.plan, call.config, items
    )
    runs_user_code = is_foreign(call.criteria) or look.watch.body.has_unknown_code or look.has_own_streamer
    returned = Returned(call.config, call.input_ids, runs_user_code)
    return (_in_our_loop if way is Way.OUR_LOOP else _in_stock_loop)(look, source, returned)


def _in_stock_loop(look: Look, source: LogitsSource, returned: Returned) -> Any:
    call, watch = look.call, look.watch
    if call.method == _private.ASSISTED:
        return assisted.verify(call, watch, source)
    if call.config.is_assistant:
        return assisted.draft(call, watch, source)
    return in_stock_loop(call, watch, SingleStep(source, returned).words, returned, lambda: returned.scores_so_far)


def _in_our_loop(look: Look, source: LogitsSource, returned: Returned) -> Any:
    call, watch = look.call, look.watch
    arguments = watch, watch.tap(Output.EMPTY), call.config, call.model_kwargs
    if call.method != _private.BEAM_SEARCH:
        with ShortcutDecoder(*arguments) as decoder:
            return single_loop(call, decoder, SingleStep(source, returned), look.rows_may_leave)

    if observer := watch.body.observer:
        source.stats._explain("beam search takes no shortcuts with its rows or its cache", observer)
    # In half precision scores often tie, and how stock breaks a tie depends on the beams' rows.
    in_order = bool(observer) or look.shows_rows or look.plan.has_masks or look.is_half
    with (ShortcutDecoder if look.may_take_shortcuts and not look.is_half else Decoder)(*arguments) as decoder:
        return beam_search(call, decoder, BeamStep(source, returned, in_order), look.rows_may_leave)
