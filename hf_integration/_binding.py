"""A model's head with its index, kept up to date as the model changes."""

import os
import threading
from collections.abc import Callable
from typing import Any

import transformers

from triton_lsh import Index, InvalidIndexError, LSHHead

from ._stats import Stats
from .calibration._indexing import Recipe, warm_up
from .generation._routing import generate
from .model._head import Head, generating_model, head_module, unwrapped
from .model._probe import read_layer
from .model._stamp import Stamp

DEFAULT_METHOD = "sign"


class Binding:
    """The arguments are those of `attach`. Making one leaves the model as it was."""

    def __init__(
        self,
        given: Any,
        tokenizer: Any,
        method: str | None,
        calibration: Any,
        index: Index | str | os.PathLike[str] | None,
        cache: bool,
        progress: bool,
        certified: bool,
        settings: dict[str, Any],
    ) -> None:
        self.model = model = generating_model(given)
        if index is not None:
            index = index if isinstance(index, Index) else Index.from_pretrained(index)
            if method not in (None, index.method):
                raise ValueError(f"method is {method!r}, but the index is a {index.method!r} index")
        if settings and (index is not None or method == "full"):
            raise TypeError(f"{', '.join(settings)} cannot be set here: settings apply only where an index is built")
        name = index.method if index is not None else DEFAULT_METHOD if method in (None, "full") else str(method)
        tokenizer = _tokenizer(given, tokenizer)
        self._recipe = recipe = Recipe.parse(unwrapped(given), model, tokenizer, name, calibration, progress, settings)
        if certified and not recipe.kind.bounded:
            raise ValueError(f"method {name!r} has no bound on the words that it leaves out, so it cannot be certified")
        self._choices = not recipe.kind.bounded or settings.get("budget") is not None, bool(certified)

        layer, hashed = read_layer(model, recipe.batches), None
        if method != "full":
            hashed = recipe.head(model, layer, cache) if index is None else LSHHead.of_layer(layer, index)
            warm_up(hashed)
        self.stats = Stats()
        self._head: Head | None = Head(head_module(model), layer, hashed, *self._choices)
        self._index = None if hashed is None else hashed.index
        self._stamp: Stamp | None = Stamp(model)
        self._refusal, self._lock = "", threading.Lock()
        self.follows = True

    def __getstate__(self) -> dict[str, Any]:
        # A copy reads its own model again on first use, and keeps the index if the fingerprint still matches.
        return {**vars(self), "_lock": None, "_head": None, "_stamp": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def generate(self, stock: Callable[..., Any], obstacle: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        head = self.current_head()
        return generate(self.model, stock, head, self._refusal if head is None else obstacle, self.stats, args, kwargs)

    def current_head(self) -> Head | None:
        """None if the model has changed into one that is not supported."""
        with self._lock:
            if self.follows and (self._stamp is None or not self._stamp.matches(Stamp(self.model))):
                self._head, self._stamp = None, None
                try:
                    self._head = self._read_again()
                except ValueError as error:
                    self._refusal = f"the model changed, and now {error}"
                self._stamp = Stamp(self.model)
            return self._head

    def _read_again(self) -> Head:
        layer, hashed = read_layer(self.model, self._recipe.batches), None
        if self._index is not None:
            try:
                hashed = LSHHead.of_layer(layer, self._index)
            except InvalidIndexError:
                self.stats._say_once("the head's weights changed, so its index is built again, now and at each change")
                hashed = self._recipe.head(self.model, layer, cache=False)
            self._index = hashed.index
        return Head(head_module(self.model), layer, hashed, *self._choices)


def _tokenizer(given: Any, tokenizer: Any) -> Any:
    """From a name, a processor or a pipeline too."""
    if tokenizer is None and hasattr(given, "task"):
        tokenizer = getattr(given, "tokenizer", None)
    if isinstance(tokenizer, str | os.PathLike):
        return transformers.AutoTokenizer.from_pretrained(tokenizer)
    if isinstance(tokenizer, transformers.ProcessorMixin):
        return getattr(tokenizer, "tokenizer", None)
    if tokenizer is not None and not callable(tokenizer):
        raise TypeError(
            f"tokenizer must be a tokenizer, a processor or the name of one, not {type(tokenizer).__name__}"
        )
    return tokenizer
