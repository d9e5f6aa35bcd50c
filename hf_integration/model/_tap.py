"""Read the states that reach a model's head, and spare the head its work, for the calling thread only.

The head's `forward` is replaced only while some call needs it. torch.compile traces it, and guards on the thread's tap,
so a compiled model keeps one graph for `generate` and one for other calls.
"""

import collections
import contextlib
import threading
import types
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

_LOCK = threading.Lock()
_USERS: collections.Counter[nn.Module] = collections.Counter()
_THREAD = threading.local()


class Tap:
    """positions: how many of them get logits, all zero, in place of the head's; with None the head does its work.

    With 0, whatever follows the head runs on empty tensors of a valid shape. `replacement` stands in for its output.
    """

    def __init__(self, module: nn.Module, positions: int | None = 0, replacement: Tensor | None = None) -> None:
        self.module, self.positions, self.replacement = module, positions, replacement
        self.hidden: Tensor | None = None
        self.rows_seen = 0

    def take(self) -> Tensor | None:
        """[rows, dim], the last position's states, or None if the head has not been tapped since the last call."""
        hidden, self.hidden = self.hidden, None
        if hidden is None:
            return None
        # A view would keep all of a prompt's states alive.
        return hidden[:, -1] if hidden.shape[1] == 1 else hidden[:, -1].clone()


@contextlib.contextmanager
def active(tap: Tap | None) -> Iterator[None]:
    before, _THREAD.tap = getattr(_THREAD, "tap", None), tap
    try:
        yield
    finally:
        _THREAD.tap = before


def _forward(module: nn.Module, *args: Any, **kwargs: Any) -> Tensor:
    tap = getattr(_THREAD, "tap", None)
    if tap is not None and tap.module is module and len(args) == 1:
        hidden = args[0]
        if tap.positions is None and not torch.compiler.is_compiling():
            tap.rows_seen += len(hidden)
        if hidden.ndim == 3 and hidden.dtype == module.weight.dtype and not _is_autocast(hidden):
            tap.hidden = hidden
            if tap.replacement is not None:
                return tap.replacement
            if tap.positions is not None:
                return module.weight.new_zeros((hidden.shape[0], tap.positions, module.weight.shape[0]))
    previous = getattr(module, "_untapped_forward", None)
    return type(module).forward(module, *args, **kwargs) if previous is None else previous(*args, **kwargs)


def _is_autocast(hidden: Tensor) -> bool:
    return hidden.device.type != "meta" and torch.is_autocast_enabled(hidden.device.type)


def own_forward(module: nn.Module) -> Any:
    """What someone else has set as the instance's `forward`, if anything."""
    forward = vars(module).get("forward")
    return vars(module).get("_untapped_forward") if getattr(forward, "__func__", None) is _forward else forward


@contextlib.contextmanager
def installed(module: nn.Module) -> Iterator[None]:
    with _LOCK:
        if not _USERS[module]:
            # A method, because torch.compile would tell one closure from the next, and compile again.
            vars(module).update(_untapped_forward=own_forward(module), forward=types.MethodType(_forward, module))
        _USERS[module] += 1
    try:
        yield
    finally:
        with _LOCK:
            _USERS[module] -= 1
            if not _USERS[module]:
                del _USERS[module]
                previous = own_forward(module)
                vars(module).pop("forward", None)
                if previous is not None:
                    module.forward = previous
                vars(module).pop("_untapped_forward", None)
