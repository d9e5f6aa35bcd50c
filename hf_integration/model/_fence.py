"""Keep the tap shut while code that we do not know runs, so that its own calls of the head get real logits.

Such code is a hook, an override of one of the mixin's methods, or anything inside the body. The head's own call comes
from the modules that contain it, between those. Other threads, and calls outside a loop, run as if nothing were there.
"""

import contextlib
import enum
import inspect
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import transformers as hf
from torch import nn
from torch.nn.modules import module as torch_modules

from .. import _private
from . import _tap
from ._known import KNOWN_HOOKS, OUTSIDE_THE_LOOP, stranger_in
from ._trust import around_head

_LOCK = threading.Lock()
_THREAD = threading.local()
_LOOPS = {_private.SAMPLE, _private.BEAM_SEARCH, _private.ASSISTED}


class Skipped(enum.IntEnum):
    """Which hooks our own trial runs skip. Each level includes those before it."""

    NONE = 0
    ON_LOGITS = 1
    OF_THE_USER = 2


class _Fenced:
    """skipped_from: the level from which it is skipped, if any. users: the calls that keep it in its slot."""

    def __init__(self, function: Callable[..., Any], skipped_from: Skipped | None, was_set: bool) -> None:
        self.__wrapped__ = function
        self.skipped_from = skipped_from
        self.was_set = was_set
        self.users = 0

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self.skipped_from is not None and getattr(_THREAD, "skipped", 0) >= self.skipped_from:
            return None
        if (tap := _tap.current()) is None:
            return self.__wrapped__(*args, **kwargs)
        was_open = tap.is_open
        tap.is_open = False
        try:
            return self.__wrapped__(*args, **kwargs)
        finally:
            tap.is_open = was_open

    def as_method(self) -> types.MethodType:
        """torch.compile knows a method by its code. It would tell one object from the next, and compile again."""

        # Its name is the class's own, so that the method can be pickled.
        def __call__(fence: _Fenced, /, *args: Any, **kwargs: Any) -> Any:
            return fence(*args, **kwargs)

        vars(__call__)["__wrapped__"] = self.__wrapped__
        # transformers chooses what to pass by the signature. A built-in function may have none.
        with contextlib.suppress(ValueError):
            first = inspect.Parameter("_fence", inspect.Parameter.POSITIONAL_ONLY)
            signature = inspect.signature(self.__wrapped__)
            vars(__call__)["__signature__"] = signature.replace(parameters=[first, *signature.parameters.values()])
        return types.MethodType(__call__, self)


def _fence_of(function: Any) -> _Fenced | None:
    owner = getattr(function, "__self__", None)
    return owner if isinstance(owner, _Fenced) else None


class _Slot(NamedTuple):
    """A table of hooks or an instance's attributes, and the function that is called under the key."""

    table: dict[Any, Any]
    key: Any
    function: Callable[..., Any]
    skipped_from: Skipped | None = None


def _hooks(table: dict[int, Any], sees_logits: bool) -> Iterator[_Slot]:
    """A library's hook in the body is never skipped. It may be what makes a sharded or pruned model work."""
    for key, hook in list(table.items()):
        if stranger_in(hook, KNOWN_HOOKS):
            in_body = Skipped.OF_THE_USER if stranger_in(hook) else None
            yield _Slot(table, key, hook, Skipped.ON_LOGITS if sees_logits else in_body)


def _outer_parts(module: nn.Module, levels: int) -> Iterator[nn.Module]:
    """Some models call their body's parts directly, as OPT does its decoder."""
    is_container = isinstance(module, nn.ModuleList | nn.ModuleDict)
    if not is_container:
        yield module
    for child in module.children() if levels > 1 or is_container else ():
        yield from _outer_parts(child, levels - (not is_container))


def _slots(model: hf.PreTrainedModel, head: nn.Module) -> Iterator[_Slot]:
    path = set(around_head(model, head).values())
    yield from _hooks(torch_modules._global_forward_pre_hooks, False)
    yield from _hooks(torch_modules._global_forward_hooks, True)
    for module in model.modules():
        yield from _hooks(module._forward_pre_hooks, False)
        yield from _hooks(module._forward_hooks, module in path)
    beside = {child for module in path for child in module.children()} - path
    for module in {part for child in beside for part in _outer_parts(child, 2)} - path:
        yield _Slot(vars(module), "forward", module.forward)
    for name in (vars(hf.GenerationMixin).keys() | {_private.REORDER_CACHE}) - OUTSIDE_THE_LOOP - _LOOPS:
        if not name.startswith("__") and callable(method := getattr(model, name, None)) and stranger_in(method):
            yield _Slot(vars(model), name, method)


@contextlib.contextmanager
def fenced(model: hf.PreTrainedModel, head: nn.Module) -> Iterator[None]:
    taken = []
    with _LOCK:
        for table, key, function, skipped_from in list(_slots(model, head)):
            fence = _fence_of(function)
            if fence is None:
                fence = _Fenced(function, skipped_from, key in table)
                table[key] = fence.as_method()
            fence.users += 1
            taken.append((table, key, fence))
    try:
        yield
    finally:
        with _LOCK:
            for table, key, fence in taken:
                fence.users -= 1
                if fence.users or _fence_of(table.get(key)) is not fence:
                    continue
                if fence.was_set:
                    table[key] = fence.__wrapped__
                else:
                    del table[key]


@contextlib.contextmanager
def skipping(hooks: Skipped, model: hf.PreTrainedModel, head: nn.Module) -> Iterator[None]:
    """On this thread."""
    before = getattr(_THREAD, "skipped", Skipped.NONE)
    _THREAD.skipped = hooks
    try:
        with fenced(model, head):
            yield
    finally:
        _THREAD.skipped = before
