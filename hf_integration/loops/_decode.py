"""Run a call in the way that `route_of` chooses."""

import functools
from typing import Any

from .. import _private
from .._attachment import Attachment
from ..model._layer import LogitTransform
from ..model._tap import Output
from ..steps._beams import BeamStep
from ..steps._logits import LogitsSource
from ..steps._returned import Returned, returned_fields
from ..steps._single import SingleStep, words_from_real_logits
from ._beams import beam_search
from ._call import DecodingCall
from ._decoder import CACHE, Decoder
from ._draft import draft
from ._route import Look, Way, route_of
from ._shortcuts import ShortcutDecoder
from ._single import single_loop
from ._stock import choosing_by, in_stock_loop
from ._verifier import verify


def decode(call: DecodingCall, attachment: Attachment) -> Any:
    look = Look(call, attachment)
    way, reason = route_of(look)
    if way is Way.REAL_LOGITS:
        assert reason is not None
        if look.may_draw:
            call = choosing_by(call, functools.partial(words_from_real_logits, look.plan))
        return call.run_on_full_head(attachment.stats, reason)

    # A draft model is called once for every few tokens. Only its first call comes without a cache of the text.
    if not (look.is_draft and _private.is_users_cache(call.kwargs.get(CACHE))):
        attachment.heads.check_before_next_step()
    assert isinstance(look.transform, LogitTransform)
    items = len(call.input_ids) // call.config.num_beams
    source = LogitsSource(attachment.heads, attachment.stats, look.watch.head, look.transform, look.plan, items)
    returned = Returned(returned_fields(call.config))
    return (_in_our_loop if way is Way.OUR_LOOP else _in_stock_loop)(look, source, returned)


def _in_stock_loop(look: Look, source: LogitsSource, returned: Returned) -> Any:
    call, watch = look.call, look.watch
    if call.method == _private.ASSISTED:
        return verify(call, watch, source)
    if look.is_draft:
        return draft(call, watch, source, returned)
    return in_stock_loop(call, watch, SingleStep(source, returned).words, returned)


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
        return beam_search(call, decoder, BeamStep(source, call.config, returned, in_order), look.rows_may_leave)
