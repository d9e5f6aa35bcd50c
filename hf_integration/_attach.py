"""Attach to a model, follow it through changes, and detach."""

import inspect
import os
import threading
from typing import Any, Self

from triton_lsh import Index, InvalidIndexError, LSHHead, SignSettings

from . import _tap
from ._indexing import Recipe, warm_up
from ._probe import Stamp, UnsupportedModelError, generating_model, head_module, read_layer
from ._routing import generate
from ._stats import Stats
from ._step import Head


def attach(
    model: Any,
    tokenizer: Any = None,
    *,
    method: str | None = None,
    calibration: Any = None,
    index: Index | str | os.PathLike[str] | None = None,
    cache: bool = True,
    progress: bool = True,
    **settings: Any,
) -> "Handle":
    """Make `model.generate(...)` score only the words that can matter, until `detach()`.

    method: "sign" (the default), "wta" (the paper's), or "full" (our loop on the full head, with no index).
    calibration: texts or model inputs like yours. Without them the model writes its own.
    index: a saved index, or its folder or file, to use in place of building one.
    cache: keep the built index in the user's cache folder.
    settings: fields of `SignSettings` or `WTASettings`; for "wta" also `counts`, the words' frequencies.

    Raises `UnsupportedModelError`, and changes nothing, if the model's own scores cannot be reproduced.
    A second `attach` replaces the first.
    """
    model = generating_model(model)
    if not any(p.kind is p.VAR_KEYWORD for p in inspect.signature(type(model).generate).parameters.values()):
        raise UnsupportedModelError(f"{type(model).__name__}.generate does not take custom_generate")
    head, recipe = prepare(model, tokenizer, method, calibration, index, cache, progress, settings)
    if (earlier := handle_of(model)) is not None:
        earlier.detach()
    return Handle(model, head, recipe)


def prepare(
    model: Any,
    tokenizer: Any,
    method: str | None,
    calibration: Any,
    index: Index | str | os.PathLike[str] | None,
    cache: bool,
    progress: bool,
    settings: dict[str, Any],
) -> tuple[Head, Recipe]:
    """Read the model's head and get its index, leaving the model as it was."""
    if index is not None:
        index = index if isinstance(index, Index) else Index.from_pretrained(index)
        if method not in (None, index.method):
            raise ValueError(f"method is {method!r}, but the index is a {index.method!r} index")
    if settings and (index is not None or method == "full"):
        raise TypeError(f"{', '.join(settings)} cannot be set here: settings apply only where an index is built")
    kind = index.method if index is not None else "sign" if method in (None, "full") else str(method)
    recipe = Recipe.parse(model, tokenizer, kind, calibration, progress, settings)
    module = head_module(model)
    with _tap.installed(module):
        layer = read_layer(model, recipe.batches)
        if method == "full":
            return Head(module, layer, None, False), recipe
        hashed = recipe.head(model, layer, cache) if index is None else LSHHead._of_layer(layer, index)
    warm_up(hashed, layer)
    insisted = not isinstance(recipe.settings, SignSettings) or recipe.settings.budget is not None
    return Head(module, layer, hashed, insisted), recipe


def handle_of(model: Any) -> "Handle | None":
    entry = vars(model).get("generate")
    return entry.handle if isinstance(entry, _Generate) else None


class _Generate:
    """Stands in for `model.generate`. An object and not a closure, so that it is copied and pickled with the model."""

    def __init__(self, handle: "Handle") -> None:
        self.handle = handle

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.handle._generate(args, kwargs)

    @property
    def __wrapped__(self) -> Any:
        return self.handle._stock_generate()


class Handle:
    """Returned by `attach`. As a context manager it detaches on exit."""

    def __init__(self, model: Any, head: Head, recipe: Recipe) -> None:
        self.stats = Stats()
        self._model, self._recipe = model, recipe
        self._head: Head | None = head
        self._index = None if head.hashed is None else head.hashed.index
        self._insisted = head.insisted
        self._refusal = ""
        self._lock = threading.Lock()
        self._hooks = _tap.install(head.module)
        self._stamp: Stamp | None = Stamp(model)
        self._own_generate = vars(model).get("generate")
        self._attached = True
        model.generate = _Generate(self)

    @property
    def head(self) -> LSHHead | None:
        """The model's current head with its index, for use on your own states. None for method="full"."""
        head = self._current_head()
        return None if head is None else head.hashed

    @property
    def index(self) -> Index | None:
        head = self.head
        return None if head is None else head.index

    def detach(self) -> None:
        """Put the model back as it was. Calling it again does nothing."""
        with self._lock:
            self._attached = False
            self._remove_hooks()
            if handle_of(self._model) is self:
                del self._model.generate
                if self._own_generate is not None:
                    self._model.generate = self._own_generate

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.detach()

    def __getstate__(self) -> dict[str, Any]:
        # A copy reads its own model again on first use, and keeps the index if the fingerprint still matches.
        return {**vars(self), "_lock": None, "_head": None, "_stamp": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def _remove_hooks(self) -> None:
        while self._hooks:
            self._hooks.pop().remove()

    def _stock_generate(self) -> Any:
        return self._own_generate or type(self._model).generate.__get__(self._model)

    def _generate(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if not self._attached:
            return self._stock_generate()(*args, **kwargs)
        head = self._current_head()
        obstacle = (
            self._refusal
            if head is None
            else "the model has a generate function of its own"
            if self._own_generate
            else ""
        )
        return generate(self._model, self._stock_generate(), head, obstacle, self.stats, args, kwargs)

    def _current_head(self) -> Head | None:
        with self._lock:
            if self._attached and (self._stamp is None or not self._stamp.matches(Stamp(self._model))):
                self._head, self._stamp = None, None
                self._remove_hooks()
                self._hooks = _tap.install(self._model.get_output_embeddings())
                try:
                    self._head = self._read_again()
                except ValueError as error:
                    self._refusal = f"the model changed, and now {error}"
                self._stamp = Stamp(self._model)
            return self._head

    def _read_again(self) -> Head:
        model, recipe = self._model, self._recipe
        layer = read_layer(model, recipe.batches)
        hashed = None
        if self._index is not None:
            try:
                hashed = LSHHead._of_layer(layer, self._index)
            except InvalidIndexError:
                self.stats._say_once("the head's weights changed, so its index is built again, now and at each change")
                hashed = recipe.head(model, layer, cache=False)
            self._index = hashed.index
        return Head(head_module(model), layer, hashed, self._insisted)
