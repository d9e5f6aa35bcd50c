"""Read the states that reach a model's head, and spare the head its work, for the loop's own calls on one thread.

The head's `forward` is replaced only while some call needs it, and so is the decoder's if that holds unknown code.
torch.compile traces it, and guards on the thread's tap, so a compiled model keeps one graph for `generate` and one for
other calls.
"""

import collections
import contextlib
import enum
import threading
import types
from collections.abc import Iterator
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from ._adapters import base_of
from ._head import weight_of
from ._known import is_called_by_known_code
from ._quantised import is_quantised

_LOCK = threading.Lock()
_USERS: collections.Counter[nn.Module] = collections.Counter()
_THREAD = threading.local()


class Output(enum.Enum):
    """What a tapped head returns: its real logits, or zeros for no position, for the last one or for each."""

    REAL = enum.auto()
    EMPTY = enum.auto()
    LAST = enum.auto()
    EACH = enum.auto()


class Gate(Protocol):
    """What a tap asks of a `Watch`."""

    is_trusted: bool
    enclosing: nn.Module | None

    @property
    def has_unknown_code(self) -> bool: ...

    def is_unchanged(self) -> bool: ...


class Tap:
    """Takes the states from each call of the head on its thread, while it `is_open` and its gate allows.

    `replacement` stands in for the head's output. Unknown code in the body, such as a logit lens, may call the head
    too, and must get real logits. With `checks_caller`, a call is taken only if all of its callers are known code.
    """

    def __init__(
        self, module: Any, output: Output, gate: Gate | None = None, replacement: Tensor | None = None
    ) -> None:
        self.module = module
        self.output = output
        self.replacement = replacement
        self._gate = gate
        self.is_open = True
        self.checks_caller = False
        # How many calls of the gate's enclosing module are under way, and whether one has ended.
        self.depth = 0
        self.has_left_body = False
        self.hidden: Tensor | None = None
        # If it is set, a product in another dtype is left to the head.
        self.dtype: torch.dtype | None = None

    def accepts(self) -> bool:
        gate = self._gate
        is_compiling = torch.compiler.is_compiling()
        # Compiled code runs only the hooks that it was compiled with.
        if not self.is_open or (gate is not None and not (gate.is_trusted and (is_compiling or gate.is_unchanged()))):
            return False
        if self.checks_caller or (gate is not None and gate.has_unknown_code):
            # Compiled code has no stack to look at. There, all unknown code has to lie in a module that has returned.
            return self.has_left_body and not self.depth if is_compiling else is_called_by_known_code()
        return True

    def encloses(self, module: nn.Module) -> bool:
        return self._gate is not None and self._gate.enclosing is module

    def take_all(self) -> Tensor | None:
        """[rows, any, dim], the states, in the dtype of the head's product. None if the head was not tapped."""
        hidden = self.hidden
        self.hidden = None
        self.has_left_body = False
        return hidden

    def take(self, positions: int = 1) -> Tensor | None:
        """As `take_all`, for the last positions."""
        hidden = self.take_all()
        if hidden is None or hidden.shape[1] == positions:
            return hidden
        # A view would keep all of a prompt's states alive.
        return hidden[:, -positions:].clone()


def current() -> Tap | None:
    return getattr(_THREAD, "tap", None)


@contextlib.contextmanager
def active(tap: Tap | None) -> Iterator[None]:
    before = current()
    _THREAD.tap = tap
    try:
        yield
    finally:
        _THREAD.tap = before


# Pickle finds a method by its name. So this function has the attribute's name, and a tapped module can be pickled.
def forward(module: Any, /, *args: Any, **kwargs: Any) -> Any:
    tap = current()
    if tap is not None and tap.encloses(module):
        tap.depth += 1
        try:
            return _untapped(module, *args, **kwargs)
        finally:
            tap.depth -= 1
            tap.has_left_body = True
    if tap is not None and tap.module is module and len(args) == 1 and not kwargs and args[0].ndim == 3:
        hidden = args[0]
        dtype = _product_dtype(module, args[0])
        if tap.accepts() and dtype is not None and tap.dtype in (None, dtype) and not _rounds_twice(tap, hidden, dtype):
            tap.hidden = hidden.to(dtype)
            if tap.replacement is not None:
                return tap.replacement
            if tap.output is not Output.REAL:
                positions = hidden.shape[1] if tap.output is Output.EACH else int(tap.output is Output.LAST)
                return hidden.new_zeros((hidden.shape[0], positions, weight_of(module).shape[0]), dtype=dtype)
    return _untapped(module, *args, **kwargs)


def _untapped(module: Any, /, *args: Any, **kwargs: Any) -> Any:
    previous = getattr(module, "_untapped_forward", None)
    return type(module).forward(module, *args, **kwargs) if previous is None else previous(*args, **kwargs)


def _product_dtype(module: Any, hidden: Tensor) -> torch.dtype | None:
    """None where the head would refuse these states, or treat them in a way that we do not know."""
    kind = hidden.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        return None if is_quantised(base_of(module)) else torch.get_autocast_dtype(kind)
    return hidden.dtype if hidden.dtype == weight_of(module).dtype else None


def has_half_bias(module: Any, dtype: torch.dtype) -> bool:
    base = base_of(module)
    return dtype != torch.float32 and not is_quantised(base) and base.bias is not None


def _rounds_twice(tap: Tap, hidden: Tensor, dtype: torch.dtype) -> bool:
    """torch adds the bias to the rounded product where the states are a slice, as they are after a prompt."""
    return tap.output is not Output.REAL and has_half_bias(tap.module, dtype) and not hidden.is_contiguous()


def own_forward(module: nn.Module) -> Any:
    """What someone else has set as the instance's `forward`, if anything."""
    found = vars(module).get("forward")
    return vars(module).get("_untapped_forward") if getattr(found, "__func__", None) is forward else found


@contextlib.contextmanager
def installed(module: nn.Module) -> Iterator[None]:
    with _LOCK:
        if not _USERS[module]:
            # A method, because torch.compile would tell one closure from the next, and compile again.
            vars(module).update(_untapped_forward=own_forward(module), forward=types.MethodType(forward, module))
        _USERS[module] += 1
    try:
        yield
    finally:
        with _LOCK:
            _USERS[module] -= 1
            if not _USERS[module]:
                del _USERS[module]
                if (previous := own_forward(module)) is None:
                    vars(module).pop("forward", None)
                else:
                    vars(module)["forward"] = previous
                vars(module).pop("_untapped_forward", None)
