"""Run a model's body one step at a time, and keep its cache in step with the beams."""

from collections.abc import Callable
from typing import Any

import torch
import transformers
from torch import Tensor
from transformers.cache_utils import DynamicLayer, DynamicSlidingWindowLayer
from transformers.utils import ModelOutput

from ._caches import GrowingLayer, share_across_beams, unshared
from ._tap import Tap

# Inputs known to hold one entry per row on their first axis.
_PER_ROW = frozenset(
    {"attention_mask", "decoder_attention_mask", "position_ids", "token_type_ids", "inputs_embeds", "input_features"}
)


def _self_and_cross(cache: Any) -> tuple[Any, Any]:
    if type(cache) is transformers.EncoderDecoderCache:
        return cache.self_attention_cache, cache.cross_attention_cache
    return cache, None


def can_manage(model: Any, config: Any, input_ids: Tensor, kwargs: dict[str, Any]) -> bool:
    """Is everything that the model carries between steps in a form whose rows we can copy and drop?"""
    cache = kwargs.get("cache")
    if model.training or not kwargs.get("use_cache") or config.prefill_chunk_size or hasattr(model, "_reorder_cache"):
        return False
    if (
        cache is None
        or getattr(cache, "_is_user_defined", False)
        or config.cache_implementation not in (None, "dynamic")
    ):
        return False
    for part in _self_and_cross(cache):
        if part is not None and (
            type(part) is not transformers.DynamicCache
            or any(type(layer) not in (DynamicLayer, DynamicSlidingWindowLayer) for layer in part.layers)
        ):
            return False

    def per_row(value: Any) -> bool:
        return isinstance(value, Tensor) and len(value) == len(input_ids)

    def understood(name: str, value: Any) -> bool:
        if name == "encoder_outputs":
            return isinstance(value, ModelOutput) and all(map(per_row, value.values()))
        if isinstance(value, Tensor):
            return name in _PER_ROW and per_row(value) and (name != "position_ids" or value.ndim == 2)
        return name == "cache" or isinstance(value, bool | int | float | str | None)

    return all(understood(name, value) for name, value in kwargs.items())


def _with_rows(kwargs: dict[str, Any], take: Callable[[Tensor], Tensor]) -> dict[str, Any]:
    changed = {name: take(value) if isinstance(value, Tensor) else value for name, value in kwargs.items()}
    if (encoded := kwargs.get("encoder_outputs")) is not None:
        changed["encoder_outputs"] = type(encoded)(**{name: take(value) for name, value in encoded.items()})
    return changed


class Decoder:
    """With `new_tokens`, the most that will be generated, it takes over the cache: see `can_manage`."""

    def __init__(self, model: Any, kwargs: dict[str, Any], beams: int = 1, new_tokens: int | None = None) -> None:
        self.model = model
        self._kwargs, self._beams, self._new_tokens = kwargs, beams, new_tokens
        self._tap = Tap(model.get_output_embeddings())
        self._started = False
        # [items, beams]: which of its item's cache rows each beam is in.
        self._slots: Tensor | None = None

    def states(self, tokens: Tensor) -> Tensor:
        """tokens: [items, beams, length] -> [items, beams, dim]; [items, 1, dim] at first, when the beams are alike."""
        model, first = self.model, not self._started
        if first:
            once = _with_rows(self._kwargs, lambda rows: rows[:: self._beams]) if self._beams > 1 else self._kwargs
            inputs = model.prepare_inputs_for_generation(tokens[:, 0], is_first_iteration=True, **once)
        else:
            if self._slots is not None:
                tokens = tokens.take_along_dim(self._slots.argsort(1)[..., None], 1)
            inputs = model.prepare_inputs_for_generation(tokens.flatten(0, 1), next_sequence_length=1, **self._kwargs)
        with self._tap.active():
            outputs = model(**inputs, return_dict=True)
        if (hidden := self._tap.take()) is None:
            raise RuntimeError("the model's head was not called, as happens when its forward pass is compiled")
        self._kwargs = model._update_model_kwargs_for_generation(outputs, self._kwargs, model.config.is_encoder_decoder)
        self._started = True
        if first and self._new_tokens is not None:
            self._take_over(self._new_tokens)
        hidden = hidden.unflatten(0, (len(tokens), -1))
        return hidden if self._slots is None else hidden.take_along_dim(self._slots.to(hidden.device)[..., None], 1)

    def _take_over(self, new_tokens: int) -> None:
        own, cross = _self_and_cross(self._kwargs["cache"])
        for place, layer in enumerate(own.layers):
            if type(layer) is DynamicLayer and layer.get_seq_length():
                own.layers[place] = GrowingLayer(layer, self._beams, new_tokens)
            elif self._beams > 1:
                layer.batch_repeat_interleave(self._beams)
        if cross is not None and self._beams > 1:
            if self.model.config._attn_implementation == "sdpa":
                self._map_cross(lambda tensor: share_across_beams(tensor, self._beams))
            else:
                cross.batch_repeat_interleave(self._beams)

    def _map_cross(self, change: Callable[[Tensor], Tensor]) -> None:
        cross = _self_and_cross(self._kwargs["cache"])[1]
        for layer in () if cross is None else cross.layers:
            if layer.get_seq_length():
                layer.keys, layer.values = change(layer.keys), change(layer.values)

    def follow(self, parents: Tensor) -> None:
        """parents: [items, beams], the beam that each beam continues. Cross-attention is the same for all of them.

        A parent's first child inherits its cache row. Only further children are copied, into the rows of the childless.
        """
        wanted = (parents if self._slots is None else self._slots.gather(1, parents)).tolist()
        sources, targets = [], []
        for item, slots in enumerate(wanted):
            free, taken = sorted(set(range(self._beams)) - set(slots)), set()
            for beam, slot in enumerate(slots):
                if slot in taken:
                    slots[beam] = free.pop()
                    sources.append(item * self._beams + slot)
                    targets.append(item * self._beams + slots[beam])
                taken.add(slot)
        self._slots = parents.new_tensor(wanted)
        if sources:
            self._copy_rows(parents.new_tensor(sources), parents.new_tensor(targets))

    def _copy_rows(self, sources: Tensor, targets: Tensor) -> None:
        for layer in _self_and_cross(self._kwargs["cache"])[0].layers:
            if isinstance(layer, GrowingLayer):
                layer.copy_rows(sources, targets)
            elif layer.get_seq_length():
                layer.reorder_cache(
                    torch.arange(len(layer.keys), device=sources.device).index_copy(0, targets, sources)
                )

    def keep(self, items: Tensor) -> None:
        """Drop every item but these."""
        rows = (items[:, None] * self._beams + torch.arange(self._beams, device=items.device)).flatten()
        self._slots = None if self._slots is None else self._slots[items]
        self._kwargs = _with_rows(self._kwargs, lambda tensor: tensor[rows.to(tensor.device)])
        for layer in _self_and_cross(self._kwargs["cache"])[0].layers:
            layer.batch_select_indices(rows)
        self._map_cross(
            lambda tensor: (
                share_across_beams(tensor.per_item[items], self._beams) if hasattr(tensor, "per_item") else tensor[rows]
            )
        )

    def stock_cache(self) -> Any:
        """The cache as the stock loop would return it. No step may follow."""
        if self._slots is not None:
            rows = torch.arange(self._slots.numel(), device=self._slots.device)
            self._copy_rows(rows - rows % self._beams + self._slots.flatten(), rows)
        own = _self_and_cross(self._kwargs["cache"])[0]
        own.layers[:] = [layer.plain() if isinstance(layer, GrowingLayer) else layer for layer in own.layers]
        self._map_cross(unshared)
        return self._kwargs["cache"]
