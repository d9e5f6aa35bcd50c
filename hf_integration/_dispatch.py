"""Put functions in the place of a few of transformers' methods, for every model, and take them away again."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

# Called as override(model, stock, *args, **kwargs), where `stock` is the bound method that it stands before.
Override = Callable[..., Any]


class Seam(NamedTuple):
    """A method of `owner`, which that may inherit."""

    owner: type
    name: str
    override: Override


class _Replaced(NamedTuple):
    """`original`: what the owner itself had under the name, or None."""

    dispatcher: Callable[..., Any]
    original: Any


def is_ours(method: Any) -> bool:
    """A wrapper of a dispatcher has its attributes too, so they are not enough."""
    return getattr(getattr(method, "_triton_lsh", None), "dispatcher", None) is method and method is not None


def _dispatcher(seam: Seam) -> Callable[..., Any]:
    owner, name, override = seam
    original = vars(owner).get(name)

    # `generate` reads the signature.
    @functools.wraps(getattr(owner, name))
    def dispatch(model: Any, /, *args: Any, **kwargs: Any) -> Any:
        if original is None:
            stock = getattr(super(owner, model), name)
        else:
            stock = original.__get__(model, type(model)) if hasattr(original, "__get__") else original
        return override(model, stock, *args, **kwargs)

    vars(dispatch)["_triton_lsh"] = _Replaced(dispatch, original)
    return dispatch


def install(seams: list[Seam]) -> None:
    for seam in seams:
        if hasattr(seam.owner, seam.name) and not is_ours(vars(seam.owner).get(seam.name)):
            setattr(seam.owner, seam.name, _dispatcher(seam))


def remove(seams: list[Seam]) -> None:
    """A later patch stays. If it calls our dispatcher, that passes the call on."""
    for owner, name, _ in seams:
        if is_ours(method := vars(owner).get(name)):
            if (original := vars(method)["_triton_lsh"].original) is None:
                delattr(owner, name)
            else:
                setattr(owner, name, original)
