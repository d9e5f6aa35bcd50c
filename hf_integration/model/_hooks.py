"""Skip the user's hooks while we run the model for our own ends. Other threads still run them."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

from torch import nn
from torch.nn.modules import module as torch_modules

from ._known import KNOWN_HOOKS, unknown_code_in
from ._trust import around_head

# One trial at a time, so that each puts back what it found.
_LOCK = threading.RLock()


class _Skipped:
    def __init__(self, hook: Callable[..., Any]) -> None:
        self.__wrapped__ = hook
        self._thread = threading.get_ident()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return None if threading.get_ident() == self._thread else self.__wrapped__(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return _itself, (self.__wrapped__,)


def _itself(hook: Callable[..., Any]) -> Callable[..., Any]:
    return hook


def _tables(model: nn.Module, head: nn.Module) -> Iterator[tuple[dict[int, Any], bool]]:
    """Each table of hooks, and whether those see the logits."""
    around = set(around_head(model, head).values())
    yield torch_modules._global_forward_pre_hooks, False
    yield torch_modules._global_forward_hooks, True
    for module in model.modules():
        yield module._forward_pre_hooks, False
        yield module._forward_hooks, module in around


def _put_back(table: dict[int, Any], key: int, hook: Callable[..., Any]) -> None:
    if key in table:
        table[key] = hook


@contextlib.contextmanager
def hooks_skipped(model: nn.Module, head: nn.Module, in_body_too: bool) -> Iterator[None]:
    """A library's hook in the body is never skipped. It may be what makes a sharded or pruned model work."""
    with _LOCK, contextlib.ExitStack() as undo:
        for table, sees_logits in _tables(model, head):
            for key, hook in list(table.items()):
                if unknown_code_in(hook, KNOWN_HOOKS) if sees_logits else in_body_too and unknown_code_in(hook):
                    undo.callback(_put_back, table, key, hook)
                    table[key] = _Skipped(hook)
        yield
