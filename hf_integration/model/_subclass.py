"""Give one model a subclass that overrides a few methods, as torch's `parametrize` does, and take it away again."""

import copyreg
import functools
import inspect
from collections.abc import Callable
from typing import Any

from torch import nn

_BASE = "_triton_lsh_base"
_set_class = vars(object)["__class__"].__set__

# An override is called as override(model, stock, *args, **kwargs), where `stock` is the bound method that it replaces.
Overrides = Callable[[], dict[str, Callable[..., Any]]]


def own_class(model: Any) -> type:
    return vars(type(model)).get(_BASE) or type(model)


def _blank(base: type, overrides: Overrides) -> Any:
    return object.__new__(_subclass(base, overrides))


def _method(base: type, name: str, override: Callable[..., Any]) -> Callable[..., Any]:
    def method(model: Any, *args: Any, **kwargs: Any) -> Any:
        # Looked up at each call, so that a later patch of the base class is seen.
        return override(model, getattr(base, name).__get__(model), *args, **kwargs)

    # `generate` reads the signature. Nothing else is borrowed, so that nobody takes this for transformers' function.
    method.__signature__ = inspect.signature(getattr(base, name))  # type: ignore[attr-defined]
    method.__name__ = name
    return method


@functools.cache
def _subclass(base: type, overrides: Overrides) -> type:
    """It has its base's name, and `model.__class__` is still the base, so saving and auto classes work as before."""

    def reduced(model: Any, protocol: int) -> Any:
        maker, arguments, *rest = _as_base(model).__reduce_ex__(max(protocol, 2))
        return (_blank, (base, overrides), *rest) if maker is copyreg.__newobj__ else (maker, arguments, *rest)  # type: ignore[attr-defined]

    def _as_base(model: Any) -> Any:
        plain: Any = object.__new__(base)
        vars(plain).update(vars(model))
        return plain

    def change_class(model: Any, kind: type) -> None:
        _set_class(model, _subclass(vars(kind).get(_BASE, kind), overrides))

    members = {name: _method(base, name, override) for name, override in overrides().items() if hasattr(base, name)}
    members |= {"__module__": base.__module__, "__qualname__": base.__qualname__, "__doc__": base.__doc__, _BASE: base}  # type: ignore[dict-item]
    members |= {"__class__": property(lambda _: base, change_class), "__reduce_ex__": reduced}  # type: ignore[dict-item]
    return type(base)(base.__name__, (base,), members)


def install(model: nn.Module, overrides: Overrides) -> None:
    """`overrides` is a function of a module, so that a pickle can name it."""
    _set_class(model, _subclass(own_class(model), overrides))


def remove(model: nn.Module) -> None:
    _set_class(model, own_class(model))
