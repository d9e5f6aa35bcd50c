"""Where an attached model enters our code: at the decoding method, once `generate` has prepared everything.

While any model is attached, transformers' decoding methods are behind dispatchers, which pass other models' calls on.
"""

import contextlib
import functools
import inspect
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
import transformers as hf

from . import _dispatch, _private
from ._attachment import Attachment
from ._dispatch import Seam
from ._reasons import Reason
from .loops._batching import serve
from .loops._call import DecodingCall, steps_in
from .loops._decode import decode
from .loops._verifier import candidate_generator
from .model._head import generating_model

_LOCK = threading.RLock()
_ATTRIBUTE = "_triton_lsh"
# How many calls on this thread have reached transformers' own decoding method.
_THREAD = threading.local()


class _Users:
    """The handle's attachment, which serves every call, and those of processors, which serve calls that list them.

    A model keeps one. Making one, as copying or unpickling that model does, puts the dispatchers in place.
    """

    def __init__(self, always: Attachment | None, if_listed: tuple[Attachment, ...]) -> None:
        self._always = always
        self._if_listed = if_listed
        with _LOCK:
            _EVERY_MODELS.add(self)
            _dispatch.install(_seams())
        weakref.finalize(self, _leave_if_unused).atexit = False

    def __reduce__(self) -> tuple[Any, ...]:
        return _Users, (self.always, self.if_listed)

    @property
    def always(self) -> Attachment | None:
        return self._always if self._always is not None and self._always.is_open else None

    @property
    def if_listed(self) -> tuple[Attachment, ...]:
        return tuple(attachment for attachment in self._if_listed if attachment.is_open)

    @property
    def all(self) -> tuple[Attachment, ...]:
        return self.if_listed if (always := self.always) is None else (always, *self.if_listed)


_EVERY_MODELS: weakref.WeakSet[_Users] = weakref.WeakSet()


def _leave_if_unused() -> None:
    with _LOCK:
        if not any(users.all for users in _EVERY_MODELS):
            _dispatch.remove(_seams())


def _users(model: Any) -> _Users | None:
    return vars(model).get(_ATTRIBUTE)


def attachment_of(model: Any) -> Attachment | None:
    return None if (users := _users(model)) is None else users.always


def join(model: hf.PreTrainedModel, attachment: Attachment, only_if_listed: bool = False) -> None:
    """A handle's attachment takes the place of an earlier one."""
    with _LOCK:
        always = attachment_of(model)
        users = _users(model)
        if_listed = () if users is None else users.if_listed
        if only_if_listed:
            vars(model)[_ATTRIBUTE] = _Users(always, (*if_listed, attachment))
            return
        vars(model)[_ATTRIBUTE] = _Users(attachment, if_listed)
        if always is not None:
            always.is_open = False


def tidy(model: Any) -> None:
    """After an attachment has closed. With none left, the model is as it was, and after the last so is transformers."""
    with _LOCK:
        if (users := _users(model)) is not None and not users.all:
            del vars(model)[_ATTRIBUTE]
        _leave_if_unused()


@contextlib.contextmanager
def suspended(model: Any) -> Iterator[None]:
    """The model, as `attach` takes it, runs stock meanwhile, on every thread. For comparing."""
    model = generating_model(model)
    users = vars(model).pop(_ATTRIBUTE, None)
    try:
        yield
    finally:
        if users is not None:
            vars(model)[_ATTRIBUTE] = users


def _decoding(name: str, model: hf.PreTrainedModel, stock: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    if (users := _users(model)) is None:
        return stock(*args, **kwargs)
    return _decode(name, model, users, stock, args, kwargs)


# Our own code is not for tracing. A model's forward that was compiled by itself stays compiled.
@torch.compiler.disable
def _decode(
    name: str, model: Any, users: _Users, stock: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    if not _private.is_mixins_own(stock):
        return _through_a_wrapper(name, users.always, stock, args, kwargs)
    _THREAD.arrivals = getattr(_THREAD, "arrivals", 0) + 1
    named = dict(zip(_parameters(stock.__func__), args, strict=False)) | kwargs  # type: ignore[attr-defined]
    input_ids, processors, criteria, config = (named.pop(argument) for argument in _private.LOOP_ARGUMENTS)
    attachment, if_listed = users.always, users.if_listed
    for processor in list(processors) if if_listed else ():
        if any(vars(processor).get("_attachment") is listed for listed in if_listed if hasattr(processor, "__dict__")):
            attachment = processor._attachment
            processors = hf.LogitsProcessorList(other for other in processors if other is not processor)
    call = DecodingCall(model, name, stock, input_ids, processors, criteria, config, named)
    return call.run_stock() if attachment is None else decode(call, attachment)


@functools.cache
def _parameters(method: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(method).parameters)[1:]


def _through_a_wrapper(
    name: str, attachment: Attachment | None, wrapper: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    """Call a wrapper that was there before this dispatcher. It hashes only if it calls an earlier one of ours."""
    arrivals = getattr(_THREAD, "arrivals", 0)
    output = wrapper(*args, **kwargs)
    if attachment is not None and getattr(_THREAD, "arrivals", 0) == arrivals:
        reason = Reason(f"{name} was replaced or wrapped before attach", "Attach first, and wrap it afterwards")
        steps = steps_in(output, args[0] if args else kwargs["input_ids"], kwargs.get("generation_config"))
        attachment.stats._count_full(steps, reason)
    return output


def _init_batching(model: hf.PreTrainedModel, stock: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    manager = stock(*args, **kwargs)
    if (attachment := attachment_of(model)) is not None:
        serve(manager, attachment.stats, attachment_of)
    return manager


def _before_moving(model: hf.PreTrainedModel, stock: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """torch calls `_apply` for `.to()` and its like. Holding on would keep the old weights in memory."""
    for attachment in () if (users := _users(model)) is None else users.all:
        attachment.heads.forget()
    return stock(*args, **kwargs)


@functools.cache
def _seams() -> list[Seam]:
    loops = _private.SAMPLE, _private.BEAM_SEARCH, _private.ASSISTED
    return [
        *(Seam(hf.GenerationMixin, name, functools.partial(_decoding, name)) for name in loops),
        Seam(hf.GenerationMixin, _private.CANDIDATE_GENERATOR, candidate_generator),
        Seam(hf.GenerationMixin, "init_continuous_batching", _init_batching),
        Seam(hf.PreTrainedModel, "_apply", _before_moving),
    ]
