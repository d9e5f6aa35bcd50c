"""Where an attached model enters our code: at the decoding method, once `generate` has prepared everything."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
import transformers as hf
from torch import Tensor

from . import _private
from ._attachment import Attachment
from .loops import _routing, assisted, batching
from .loops._call import Call
from .model import _subclass

_LOCK = threading.RLock()
_ATTRIBUTE = "_triton_lsh"


class _Users(NamedTuple):
    """The handle's attachment, which serves every call, and those of processors, which serve calls that list them."""

    always: Attachment | None = None
    if_listed: tuple[Attachment, ...] = ()


def _users(model: Any) -> _Users:
    always, if_listed = vars(model).get(_ATTRIBUTE, _Users())
    return _Users(always if always and always.is_open else None, tuple(own for own in if_listed if own.is_open))


def attachment_of(model: Any) -> Attachment | None:
    return _users(model).always


def join(model: hf.PreTrainedModel, attachment: Attachment, only_if_listed: bool = False) -> None:
    """A handle's attachment takes the place of an earlier one."""
    with _LOCK:
        always, if_listed = _users(model)
        if always is not None and not only_if_listed:
            always.is_open = False
        users = _Users(always, (*if_listed, attachment)) if only_if_listed else _Users(attachment, if_listed)
        vars(model)[_ATTRIBUTE] = users
        _subclass.install(model, _overrides)


def tidy(model: Any) -> None:
    """After an attachment has closed. With none left, the model is as it was."""
    with _LOCK:
        vars(model)[_ATTRIBUTE] = _users(model)
        if not any(_users(model)):
            del vars(model)[_ATTRIBUTE]
            _subclass.remove(model)


@contextlib.contextmanager
def suspended(model: hf.PreTrainedModel) -> Iterator[None]:
    """The model runs stock meanwhile, on every thread. For comparing."""
    with _LOCK:
        users = vars(model).pop(_ATTRIBUTE, None)
        _subclass.remove(model)
    try:
        yield
    finally:
        if users is not None:
            vars(model)[_ATTRIBUTE] = users
            _subclass.install(model, _overrides)


def _decoding(name: str) -> Callable[..., Any]:
    # Our own code is not for tracing. A model's forward that was compiled by itself stays compiled.
    @torch.compiler.disable
    def decode(
        model: hf.PreTrainedModel,
        stock: Callable[..., Any],
        input_ids: Tensor,
        logits_processor: Any,
        stopping_criteria: Any,
        generation_config: hf.GenerationConfig,
        **kwargs: Any,
    ) -> Any:
        attachment, if_listed = _users(model)
        for processor in list(logits_processor) if if_listed else ():
            if any(vars(processor).get("_attachment") is own for own in if_listed if hasattr(processor, "__dict__")):
                others = (other for other in logits_processor if other is not processor)
                attachment, logits_processor = processor._attachment, hf.LogitsProcessorList(others)
        call = Call(model, name, stock, input_ids, logits_processor, stopping_criteria, generation_config, kwargs)
        return call.run_stock() if attachment is None else _routing.decode(call, attachment)

    return decode


def _init_batching(model: hf.PreTrainedModel, stock: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    manager = stock(*args, **kwargs)
    if (attachment := attachment_of(model)) is not None:
        batching.serve(manager, attachment.stats, attachment_of)
    return manager


def _before_moving(model: hf.PreTrainedModel, stock: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """torch calls `_apply` for `.to()` and its like. Holding on would keep the old weights in memory."""
    always, if_listed = _users(model)
    for attachment in filter(None, (always, *if_listed)):
        attachment.heads.forget()
    return stock(*args, **kwargs)


@functools.cache
def _overrides() -> dict[str, Callable[..., Any]]:
    return {
        **{name: _decoding(name) for name in (_private.SAMPLE, _private.BEAM_SEARCH, _private.ASSISTED)},
        _private.CANDIDATE_GENERATOR: assisted.candidate_generator,
        "init_continuous_batching": _init_batching,
        "_apply": _before_moving,
    }
