"""Get the index for a model's head: from the user's cache, or by calibrating."""

import contextlib
import dataclasses
import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import platformdirs
import torch

from triton_lsh import Index, InvalidIndexError, LSHHead, SignIndex, SignSettings, WTAIndex, WTASettings
from triton_lsh._output_layer import OutputLayer
from triton_lsh._storage import FORMAT_VERSION

from . import _prompts
from ._calibration import collect_states

_SETTINGS = {"sign": SignSettings, "wta": WTASettings}


@dataclass(frozen=True)
class Recipe:
    """How to build an index, kept so that it can be built again when the head changes."""

    tokenizer: Any
    settings: SignSettings | WTASettings
    batches: list[dict[str, Any]] | None = None
    counts: Any = None
    progress: bool = True

    @classmethod
    def parse(
        cls, model: Any, tokenizer: Any, method: str, calibration: Any, progress: bool, options: dict[str, Any]
    ) -> "Recipe":
        if method not in _SETTINGS:
            raise ValueError(f"method must be 'sign', 'wta' or 'full', not {method!r}")
        known = [field.name for field in dataclasses.fields(_SETTINGS[method])] + ["counts"] * (method == "wta")
        if unknown := sorted(options.keys() - known):
            raise TypeError(f"method {method!r} has no setting {unknown[0]!r}; its settings are {', '.join(known)}")
        settings = _SETTINGS[method](**{name: value for name, value in options.items() if name != "counts"})
        batches = None if calibration is None else _prompts.user_batches(model, tokenizer, calibration)
        return cls(tokenizer, settings, batches, options.get("counts"), progress)

    def build(self, model: Any, layer: OutputLayer) -> Index:
        states = collect_states(model, self.tokenizer, layer, self.batches, self.settings.seed, self.progress)
        if isinstance(self.settings, SignSettings):
            return SignIndex.build(layer.weight, states, layer.total_bias, self.settings)
        return WTAIndex.build(layer.weight, states, layer.total_bias, self.settings, self.counts)

    def head(self, model: Any, layer: OutputLayer, cache: bool) -> LSHHead:
        """A cache entry that is missing, bad or unwritable costs a build and nothing else."""
        path = self._cache_file(layer) if cache else None
        if path is not None:
            with contextlib.suppress(OSError, InvalidIndexError):
                return LSHHead._of_layer(layer, Index.from_pretrained(path))
        index = self.build(model, layer)
        if path is not None:
            with contextlib.suppress(OSError):
                path.unlink(missing_ok=True)
                index.save_pretrained(path)
        return LSHHead._of_layer(layer, index)

    def _cache_file(self, layer: OutputLayer) -> Path | None:
        folder = os.environ.get("TRITON_LSH_CACHE") or platformdirs.user_cache_dir("triton-lsh")
        if folder == "off" or self.batches is not None or self.counts is not None:
            return None
        key = repr((FORMAT_VERSION, layer.fingerprint, self.settings, self.tokenizer is None))
        return Path(folder).expanduser() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.safetensors"


def warm_up(head: LSHHead, layer: OutputLayer) -> None:
    """Compile or load the kernels now, so that the first `generate` does not."""
    hidden = head.index.tensors.centre.to(layer.weight.dtype)[None, None]
    if layer.is_linear and layer.weight.dtype == torch.float32:
        head.top_k(hidden, 1, normalised=False)
    else:
        head.candidates(hidden)
