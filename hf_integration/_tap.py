"""Read the states that reach a model's head, and spare the head its work, for the calling thread only."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn


@dataclass
class Tap:
    """With `skip`, the head gets no positions: it and whatever follows it run on empty tensors of a valid shape.

    `output` is given the head's output and returns what the model should see in its place.
    """

    module: nn.Module
    skip: bool = True
    output: Callable[[Tensor], Tensor] | None = None
    hidden: Tensor | None = None

    @contextlib.contextmanager
    def active(self) -> Iterator["Tap"]:
        token = _ACTIVE.set(self)
        try:
            yield self
        finally:
            _ACTIVE.reset(token)

    def take(self) -> Tensor | None:
        """[rows, dim], the last position's states, or None if the head has not run since the last call."""
        hidden, self.hidden = self.hidden, None
        return None if hidden is None else hidden[:, -1]


_ACTIVE: ContextVar[Tap | None] = ContextVar("triton_lsh_tap", default=None)


def _tap_on(module: nn.Module) -> Tap | None:
    tap = None if torch.compiler.is_compiling() else _ACTIVE.get()
    return tap if tap is not None and tap.module is module else None


def _before(module: nn.Module, args: tuple[Any, ...]) -> tuple[Any, ...] | None:
    if (tap := _tap_on(module)) is None or len(args) != 1 or args[0].ndim != 3:
        return None
    tap.hidden = args[0]
    return (args[0][:, :0],) if tap.skip else None


def _after(module: nn.Module, args: tuple[Any, ...], output: Tensor) -> Tensor | None:
    tap = _tap_on(module)
    return None if tap is None or tap.output is None else tap.output(output)


def install(module: nn.Module) -> list[Any]:
    """Hooks that do nothing unless a tap is active. Returns their removable handles."""
    return [module.register_forward_pre_hook(_before), module.register_forward_hook(_after)]


@contextlib.contextmanager
def installed(module: nn.Module) -> Iterator[None]:
    hooks = [] if _before in module._forward_pre_hooks.values() else install(module)
    try:
        yield
    finally:
        for hook in hooks:
            hook.remove()
