"""Attach to a model, and detach."""

import os
import weakref
from typing import Any, Self

from transformers import PreTrainedModel

from triton_lsh import Index, LSHHead

from . import _entry
from ._attachment import Attachment, Options
from ._stats import Stats
from .model._head import generating_model


def attach(
    model: Any,
    tokenizer: Any = None,
    *,
    method: str | None = None,
    calibration: Any = None,
    index: Index | str | os.PathLike[str] | None = None,
    cache: bool = True,
    progress: bool = True,
    certified: bool | None = None,
    force: bool = False,
    **settings: Any,
) -> "Handle":
    """Make `model.generate(...)` score only the words that can matter, until `detach()`. `model` may be a pipeline.

    `generate_batch`, the batching manager and assisted decoding hash too.

    method: "sign" (the default), "wta" (the paper's), or "full" (our sampler and loops, with no index).
    calibration: texts or model inputs like yours. Without them, "sign" takes one pass over random ids.
    index: a saved index, or its folder, file or Hub repository, to use in place of building one.
    cache: keep the built index in the user's cache folder.
    certified: "sign" rules words out by a proof, unless this is False. Then it takes a statistical bound.
    force: hash even where the full head would be faster, as it is for a small head or just after the weights change.
    settings: fields of `SignSettings` or `WTASettings`; for "wta" also `counts`, the words' frequencies.

    Raises `UnsupportedModelError`, and changes nothing, if the model's own scores cannot be reproduced.
    A second `attach` replaces the first.
    """
    options = Options(tokenizer, method, calibration, index, cache, progress, certified, force, settings)
    attachment = Attachment(model, options)
    model = generating_model(model)
    _entry.join(model, attachment)
    return Handle(model, attachment)


def handle_of(model: PreTrainedModel) -> "Handle | None":
    attachment = _entry.attachment_of(model)
    return None if attachment is None else Handle(model, attachment)


class Handle:
    """Returned by `attach`. As a context manager it detaches on exit. It does not keep the model alive."""

    def __init__(self, model: PreTrainedModel, attachment: Attachment) -> None:
        self._model = weakref.ref(model)
        self._attachment = attachment

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_model": self._model()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _model=lambda: state["_model"])

    def __repr__(self) -> str:
        attachment = self._attachment
        state = "attached" if attachment.is_open else "detached"
        index = attachment.heads.index or "no index"
        return f"Handle({state}, method={attachment.method!r}, {index}, {attachment.stats})"

    @property
    def stats(self) -> Stats:
        return self._attachment.stats

    @stats.setter
    def stats(self, stats: Stats) -> None:
        self._attachment.stats = stats

    @property
    def head(self) -> LSHHead | None:
        """The model's current head with its index, for use on your own states. None for method="full"."""
        if self._attachment.is_open and (model := self._model()) is not None:
            return self._attachment.hashed_head(model)
        return self._attachment.heads.latest()

    @property
    def index(self) -> Index | None:
        """For the head's present weights."""
        head = self.head
        return None if head is None else head.index

    def detach(self) -> None:
        """Put the model back as it was. Calls under way finish as they began. Calling it again does nothing."""
        self._attachment.is_open = False
        if (model := self._model()) is not None:
            _entry.tidy(model)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.detach()
