"""Attach to a model, and detach."""

import os
from typing import Any, Self

from transformers import PreTrainedModel

from triton_lsh import Index, LSHHead

from ._binding import Binding
from ._entry import Entry
from ._stats import Stats


def attach(
    model: Any,
    tokenizer: Any = None,
    *,
    method: str | None = None,
    calibration: Any = None,
    index: Index | str | os.PathLike[str] | None = None,
    cache: bool = True,
    progress: bool = True,
    certified: bool = False,
    **settings: Any,
) -> "Handle":
    """Make `model.generate(...)` score only the words that can matter, until `detach()`. `model` may be a pipeline.

    method: "sign" (the default), "wta" (the paper's), or "full" (our loop on the full head, with no index).
    calibration: texts or model inputs like yours. Without them the model writes its own.
    index: a saved index, or its folder, file or Hub repository, to use in place of building one.
    cache: keep the built index in the user's cache folder.
    certified: rule words out by a proof, and not by a statistical bound.
    settings: fields of `SignSettings` or `WTASettings`; for "wta" also `counts`, the words' frequencies.

    Raises `UnsupportedModelError`, and changes nothing, if the model's own scores cannot be reproduced.
    A second `attach` replaces the first.
    """
    binding = Binding(model, tokenizer, method, calibration, index, cache, progress, certified, settings)
    if (earlier := handle_of(binding.model)) is not None:
        earlier.detach()
    return Handle(binding)


def handle_of(model: PreTrainedModel) -> "Handle | None":
    entry = Entry.find(model)
    return None if entry is None else entry.handle


class Handle:
    """Returned by `attach`. As a context manager it detaches on exit."""

    def __init__(self, binding: Binding) -> None:
        self._binding = binding
        self._entry = Entry.join(binding.model, self)

    @property
    def stats(self) -> Stats:
        return self._binding.stats

    @stats.setter
    def stats(self, stats: Stats) -> None:
        self._binding.stats = stats

    @property
    def head(self) -> LSHHead | None:
        """The model's current head with its index, for use on your own states. None for method="full"."""
        head = self._binding.current_head()
        return None if head is None else head.hashed

    @property
    def index(self) -> Index | None:
        head = self.head
        return None if head is None else head.index

    def detach(self) -> None:
        """Put the model back as it was. Calls under way finish as they began. Calling it again does nothing."""
        self._binding.follows = False
        self._entry.leave(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.detach()
