"""Get the index for a model's head: from the user's cache, or by calibrating."""

import contextlib
import dataclasses
import hashlib
import inspect
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import platformdirs
import torch
from transformers import PreTrainedModel

from triton_lsh import Index, InvalidIndexError, LSHHead, OutputLayer, ops

from . import _prompts
from ._states import collect_states

# Part of every cache entry's name. Raise it to make users' caches build again.
_CACHE_VERSION = 1
_COMMON_ARGUMENTS = {"weight", "states", "bias", "settings"}


@dataclass(frozen=True)
class Recipe:
    """How to build an index, kept so that it can be built again when the head changes.

    extras: arguments of the kind's `build` beyond the common ones.
    """

    kind: type[Index]
    tokenizer: Any
    settings: Any
    batches: list[dict[str, Any]] | None
    extras: dict[str, Any]
    progress: bool

    @classmethod
    def parse(
        cls,
        outer: PreTrainedModel,
        model: PreTrainedModel,
        tokenizer: Any,
        method: str,
        calibration: Any,
        progress: bool,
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

    def build(self, model: PreTrainedModel, layer: OutputLayer) -> Index:
        seed = getattr(self.settings, "seed", 0)
        states = collect_states(model, self.tokenizer, layer, self.batches, seed, self.progress)
        return self.kind.build(layer.weight, states, layer.total_bias, self.settings, **self.extras)

    def head(self, model: PreTrainedModel, layer: OutputLayer, cache: bool) -> LSHHead:
        """A cache entry that is missing, bad or unwritable costs a build and nothing else."""
        path = self._cache_file(layer) if cache else None
        if path is not None:
            with contextlib.suppress(OSError, InvalidIndexError):
                return LSHHead.of_layer(layer, Index.from_pretrained(path))
        index = self.build(model, layer)
        if path is not None:
            with contextlib.suppress(OSError):
                path.unlink(missing_ok=True)
                index.save_pretrained(path)
        return LSHHead.of_layer(layer, index)

    def _cache_file(self, layer: OutputLayer) -> Path | None:
        folder = os.environ.get("TRITON_LSH_CACHE") or platformdirs.user_cache_dir("triton-lsh")
        if folder == "off" or self.batches is not None or self.extras:
            return None
        key = repr((_CACHE_VERSION, layer.fingerprint, self.settings, self.tokenizer is None))
        return Path(folder).expanduser() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.safetensors"


def warm_up(head: LSHHead) -> None:
    """Compile or load the CPU kernels now, so that the first `generate` does not. An accelerator's are tried then."""
    weight = head.layer.weight
    if weight.is_cpu:
        head.top_k(weight[None, :1], 1)
        # For settling near ties.
        ops.rescore(weight[None, :1], weight, torch.zeros((1, 1), dtype=torch.long, device="cpu"))
