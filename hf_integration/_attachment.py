"""What is known of one model's head, kept up to date as the model changes. It holds no reference to the model."""

import contextlib
import os
import threading
from typing import Any, NamedTuple

import torch
import transformers
from transformers import PreTrainedModel

from triton_lsh import Index, LSHHead, sample_logits

from . import _private
from ._progress import Progress
from ._reasons import COMPOSED, FULL_METHOD, NOT_INDEXED, Reason
from ._stats import Stats
from .calibration._indexing import Recipe
from .calibration._prompts import blanked, own_batch
from .model._head import (
    UnsupportedModelError,
    generating_model,
    head_module,
    is_composed,
    shard_of,
    unwrapped,
    weight_of,
    why_unreadable,
)
from .model._heads import ModelHeads
from .model._imitation import mismatch, product_dtype
from .model._layer import LogitTransform, sources_of
from .model._probe import read_transform
from .model._speed import unusable
from .model._stamp import Stamp, transform_stamp
from .model._trust import reader_of_logits

DEFAULT_METHOD = "sign"


class Options(NamedTuple):
    """The arguments of `attach`."""

    tokenizer: Any
    method: str | None
    calibration: Any
    saved: Index | str | os.PathLike[str] | None
    cache: bool
    progress: bool
    certified: bool | None
    force: bool
    settings: dict[str, Any]


class Attachment:
    """Making one leaves the model as it was. `is_open` turns False when it is detached."""

    def __init__(self, given: Any, options: Options) -> None:
        with _on_the_host(), Progress(options.progress) as progress:
            self._build(given, options, progress)

    def _build(self, given: Any, options: Options, progress: Progress) -> None:
        model = generating_model(given)
        method = options.method
        index = options.saved
        settings = options.settings
        if index is not None:
            index = index if isinstance(index, Index) else Index.from_pretrained(index)
            if method not in (None, index.method):
                raise ValueError(f"method is {method!r}, but the index is a {index.method!r} index")
        if settings and (index is not None or method == "full"):
            raise TypeError(f"{', '.join(settings)} cannot be set here: settings apply only where an index is built")
        name = index.method if index is not None else DEFAULT_METHOD if method in (None, "full") else str(method)
        tokenizer = _tokenizer(given, options.tokenizer)
        recipe = Recipe.parse(unwrapped(given), model, tokenizer, name, options.calibration, progress, settings)
        if options.certified and not recipe.kind.bounded:
            raise ValueError(f"method {name!r} has no bound on the words that it leaves out, so it cannot be certified")
        module = head_module(model)
        weight = weight_of(module)
        if is_composed(module) and not recipe.kind.bounded:
            raise UnsupportedModelError(f"method {name!r} cannot index a quantised head, or one with adapters")
        if shard_of(weight) is not None and not recipe.kind.bounded:
            raise UnsupportedModelError(f"method {name!r} cannot index a sharded head")

        self.stats = Stats()
        self.is_open = True
        self.method = "full" if method == "full" else name
        self.is_bounded = recipe.kind.bounded
        forced = not self.is_bounded or options.force
        self.heads = ModelHeads(forced, options.certified, FULL_METHOD if method == "full" else NOT_INDEXED)
        # The probe needs these only where no input can be made up. They hold none of the user's text.
        self._batches = recipe.batches and [blanked(recipe.batches[0])]
        self._lock = threading.Lock()
        self._stamp: Stamp | None = None
        self._transform: LogitTransform | Reason | None = None
        self._imitated: Stamp | None = None
        self._mismatch: Reason | None = None
        # Without these names nothing can be read from the model, now or later.
        self._unusable = _private.changed()
        if self._unusable is None and not why_unreadable(module):
            self._transform = transform = _probe(model, recipe.batches)
            self._stamp = transform_stamp(model, module)
            if method != "full" and (index is not None or not unusable(weight.device)):
                layer = transform.layer(module, weight.dtype)
                built = LSHHead.of_layer(layer, index) if index else recipe.head(model, layer, options.cache)
                self.heads.adopt(module, built)
            if weight.is_cpu and not unusable(weight.device):
                _compile_the_step(self.heads.latest())

    def __getstate__(self) -> dict[str, Any]:
        # Nothing in it moves as the model generates. A copy reads its own model on first use, and counts for itself.
        return {
            **vars(self),
            "stats": None,
            "_lock": None,
            "_stamp": None,
            "_transform": None,
            "_imitated": None,
            "_mismatch": None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, stats=Stats(), _lock=threading.Lock())

    def read(self, model: PreTrainedModel) -> LogitTransform | Reason:
        """At the start of a call: the model's transform, or why the call has to run stock."""
        module = model.get_output_embeddings()
        if reason := self._unusable or _private.changed() or (module is not None and reader_of_logits(model, module)):
            return reason
        transform = self._current_transform(model)
        if isinstance(transform, Reason):
            return transform
        if is_composed(module):
            return self._composed_obstacle(module, transform) or transform
        return unusable(weight_of(module).device) or transform

    def _composed_obstacle(self, module: Any, transform: LogitTransform) -> Reason | None:
        """Why a quantised or adapted head has to compute its own logits. It is checked again whenever it changes."""
        weight = weight_of(module)
        if reason := self.heads.why_not_hashed(weight) if weight.is_cpu else COMPOSED:
            return reason
        with self._lock:
            parts = sources_of(module)
            dtype = product_dtype(module, transform)
            if not (stamp := Stamp(parts.copied, (parts.identities, dtype))).matches(self._imitated):
                self._mismatch = mismatch(module, dtype)
                self._imitated = stamp
            return self._mismatch

    def _current_transform(self, model: PreTrainedModel) -> LogitTransform | Reason:
        with self._lock:
            try:
                module = head_module(model)
            except UnsupportedModelError as error:
                self.heads.forget()
                return _refusal(error)
            if reason := why_unreadable(module):
                self.heads.forget()
                return reason
            if not (stamp := transform_stamp(model, module)).matches(self._stamp) or self._transform is None:
                self.heads.forget()
                try:
                    with _on_the_host():
                        self._transform = _probe(model, self._batches)
                except ValueError as error:
                    self._transform = _refusal(error)
                self._stamp = stamp
            return self._transform

    def hashed_head(self, model: PreTrainedModel) -> LSHHead | None:
        """For the model's present weights, whatever refreshing the index costs."""
        if self._unusable or isinstance(transform := self._current_transform(model), Reason):
            return None
        return self.heads.hashed(model.get_output_embeddings(), transform)


def _probe(model: PreTrainedModel, batches: list[dict[str, Any]] | None) -> LogitTransform:
    """The user's `batches` are needed only where no input can be made up."""
    batch = own_batch(model, None, torch.Generator().manual_seed(0), rows=1) or next(iter(batches or ()), None)
    if batch is None:
        raise UnsupportedModelError(f"this model reads {model.main_input_name}: pass model inputs as calibration=")
    return read_transform(model, batch)


def _on_the_host() -> contextlib.AbstractContextManager[Any]:
    """We make our own tensors on the host. That takes a torch mode, which Ctrl-C can break, so only where needed."""
    return contextlib.nullcontext() if torch.empty(0).is_cpu else torch.device("cpu")


def _compile_the_step(head: LSHHead | None) -> None:
    """On a CPU, the same kernels serve every step, whatever the shapes and settings."""
    sample_logits(torch.zeros((1, 16), dtype=torch.float32), noise=torch.Generator())
    if head is not None:
        head.sample(torch.zeros((1, head.layer.weight.shape[1]), dtype=torch.float32), temperature=0)


def _refusal(error: ValueError) -> Reason:
    return Reason(f"the model changed, and now {error}", "Undo that change, or detach")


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
