"""Get the index for a model's head: from the user's cache, or by calibrating."""

import contextlib
import dataclasses
import inspect
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel

from triton_lsh import Index, InvalidIndexError, LSHHead, OutputLayer

from .._progress import Progress, Stage
from ..model._head import shard_of, weight_of
from . import _cache, _prompts
from ._own_text import states_of_own_text
from ._random_ids import states_of_random_ids
from ._widening import WideProducts

_COMMON_ARGUMENTS = {"weight", "states", "bias", "settings"}
_MIN_STATES = 1024


@dataclass(frozen=True)
class Recipe:
    """How to build an index.

    extras: arguments of the kind's `build` beyond the common ones.
    """

    kind: type[Index]
    tokenizer: Any
    settings: Any
    batches: list[dict[str, Any]] | None
    extras: dict[str, Any]
    progress: Progress

    @classmethod
    def parse(
        cls,
        outer: PreTrainedModel,
        model: PreTrainedModel,
        tokenizer: Any,
        method: str,
        calibration: Any,
        progress: Progress,
        options: dict[str, Any],
    ) -> "Recipe":
        """`outer` is the model that the user calls, and that `calibration` is written for."""
        if (kind := Index.kinds().get(method)) is None:
            raise ValueError(f"method must be {', '.join(map(repr, Index.kinds()))} or 'full', not {method!r}")
        fields = [field.name for field in dataclasses.fields(kind.settings_type)]
        known = fields + [name for name in inspect.signature(kind.build).parameters if name not in _COMMON_ARGUMENTS]
        if unknown := sorted(options.keys() - known):
            raise TypeError(f"method {method!r} has no setting {unknown[0]!r}; its settings are {', '.join(known)}")
        settings = kind.settings_type(**{name: value for name, value in options.items() if name in fields})
        extras = {name: value for name, value in options.items() if name not in fields and value is not None}
        batches = None if calibration is None else _prompts.user_batches(model, tokenizer, calibration)
        if batches and outer is not model:
            batches = [
                _prompts.handed_over(outer, model, batch) if outer.main_input_name in batch else batch
                for batch in batches
            ]
        return cls(kind, tokenizer, settings, batches, extras, progress)

    @property
    def writes_text(self) -> bool:
        """Without a bound, recall depends on the states, so they have to be those of real text."""
        return self.batches is not None or not self.kind.bounded

    def states(self, model: PreTrainedModel, layer: OutputLayer) -> Tensor:
        self.progress.show(Stage.CALIBRATING, "triton-lsh: calibrating")
        generator = torch.Generator().manual_seed(getattr(self.settings, "seed", 0))
        wanted = max(_MIN_STATES, layer.weight.shape[1] * 3 // 2)
        with contextlib.nullcontext() if layer.weight.dtype == torch.float32 else WideProducts():
            if self.writes_text:
                return states_of_own_text(model, self.tokenizer, layer, self.batches, wanted, generator, self.progress)
            return states_of_random_ids(model, wanted, generator)

    def build(self, model: PreTrainedModel, layer: OutputLayer) -> Index:
        states = self.states(model, layer)
        self.progress.show(Stage.INDEXING, "triton-lsh: building the index")
        return self.kind.build(layer.weight, states, layer.total_bias, self.settings, **self.extras)

    def head(self, model: PreTrainedModel, layer: OutputLayer, cache: bool) -> LSHHead:
        """A cache entry that is missing, bad or unwritable costs a build and nothing else."""
        if shard_of(weight_of(model.get_output_embeddings())) is not None:
            # From the weights alone. One rank must not calibrate while another reads its cache.
            return LSHHead.of_layer(layer, self.kind.build(layer.weight, None, layer.total_bias, self.settings))  # type: ignore[arg-type]
        key = (layer.fingerprint, self.settings, self.writes_text and self.tokenizer is None)
        path = _cache.file_for(key) if cache and self.batches is None and not self.extras else None
        if path is not None:
            with contextlib.suppress(OSError, InvalidIndexError):
                return LSHHead.of_layer(layer, _cache.read(path))
        index = self.build(model, layer)
        if path is not None:
            with contextlib.suppress(OSError):
                _cache.write(path, index)
        return LSHHead.of_layer(layer, index)
