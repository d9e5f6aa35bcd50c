"""A decoder that reads the prompt once for each item, copies less of the cache, and lets finished items leave."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import transformers
from torch import Tensor
from transformers.cache_utils import DynamicLayer, DynamicSlidingWindowLayer
from transformers.utils import ModelOutput

from .. import _private
from ._caches import GrowingLayer, share_across_beams, unshared
from ._decoder import CACHE, Decoder

# Inputs known to hold one entry per row on their first axis.
_PER_ROW = frozenset(
    {"attention_mask", "decoder_attention_mask", "position_ids", "token_type_ids", "inputs_embeds", "input_features"}
)


class _Caches(NamedTuple):
    self_attention: Any
    cross: Any


class _Orders(NamedTuple):
    """Over the whole batch: the cache row that each beam is in, and the beam that each cache row holds."""

    rows: Tensor
    beams: Tensor


def _self_and_cross(cache: Any) -> _Caches:
    if type(cache) is transformers.EncoderDecoderCache:
        return _Caches(cache.self_attention_cache, cache.cross_attention_cache)
    return _Caches(cache, None)


def can_take_shortcuts(
    model: transformers.PreTrainedModel,
    config: transformers.GenerationConfig,
    input_ids: Tensor,
    kwargs: dict[str, Any],
) -> bool:
    """Is everything that the model carries between steps in a form whose rows we can copy and drop?"""
    cache = kwargs.get(CACHE)
    if config.return_dict_in_generate and (config.output_attentions or config.output_hidden_states):
        return False
    if not kwargs.get("use_cache") or config.prefill_chunk_size or hasattr(model, _private.REORDER_CACHE):
        return False
    if cache is None or _private.is_users_cache(cache) or config.cache_implementation not in (None, "dynamic"):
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
        return name == CACHE or isinstance(value, bool | int | float | str | None)

    return all(understood(name, value) for name, value in kwargs.items())


def _with_rows(kwargs: dict[str, Any], take: Callable[[Tensor], Tensor]) -> dict[str, Any]:
    changed = {name: take(value) if isinstance(value, Tensor) else value for name, value in kwargs.items()}
    if (encoded := kwargs.get("encoder_outputs")) is not None:
        changed["encoder_outputs"] = type(encoded)(**{name: take(value) for name, value in encoded.items()})
    return changed


class ShortcutDecoder(Decoder):
    """Only where `can_take_shortcuts`, and nothing observes the rows. The first step's states are [items, 1, dim].

    If an observer comes in the middle of a call, it goes on as a plain `Decoder`.
    """

    _is_plain = False
    # For each item, which of its cache rows each beam is in. `_orders` has the same on the device.
    _slots: list[list[int]] | None = None
    _orders: _Orders | None = None

    def _before_step(self) -> None:
        super()._before_step()
        if self.is_observed and self._started:
            self._become_plain()

    def _read_prompt(self, tokens: Tensor) -> Any:
        once = _with_rows(self._kwargs, lambda rows: rows[:: self._beams]) if self._beams > 1 else self._kwargs
        return _private.prefill(self.model, tokens[:, 0], self._config, once)

    def _after_prompt(self) -> None:
        super()._after_prompt()
        self_attention, cross = _self_and_cross(self._kwargs[CACHE])
        for place, layer in enumerate(self_attention.layers):
            if type(layer) is DynamicLayer and layer.get_seq_length():
                self_attention.layers[place] = GrowingLayer(layer, self._beams)
            elif self._beams > 1:
                layer.batch_repeat_interleave(self._beams)
        if cross is not None and self._beams > 1:
            if _private.attention_name(self.model) == "sdpa":
                self._map_cross(lambda tensor: share_across_beams(tensor, self._beams))
            else:
                cross.batch_repeat_interleave(self._beams)

    def _map_cross(self, change: Callable[[Tensor], Tensor]) -> None:
        cross = _self_and_cross(self._kwargs[CACHE]).cross
        for layer in () if cross is None else cross.layers:
            if layer.get_seq_length():
                layer.keys = change(layer.keys)
                layer.values = change(layer.values)

    def _in_cache_order(self, tokens: Tensor) -> Tensor:
        return tokens if self._orders is None else tokens.flatten(0, 1)[self._orders.beams].view(tokens.shape)

    def _in_beam_order(self, rows: Tensor) -> Tensor:
        return rows if self._orders is None else rows.flatten(0, 1)[self._orders.rows.to(rows.device)].view(rows.shape)

    def follow(self, parents: list[list[int]], device: torch.device) -> None:
        """A parent's first child inherits its cache row. Only further children are copied, into the childless' rows.

        Cross-attention is the same for all of an item's beams.
        """
        if self._is_plain:
            super().follow(parents, device)
            return
        beams = self._beams
        sources = []
        targets = []
        every_slot = self._slots or [list(range(beams))] * len(parents)
        wanted = [[slots[parent] for parent in listed] for slots, listed in zip(every_slot, parents, strict=True)]
        for item, slots in enumerate(wanted):
            free = sorted(set(range(beams)) - set(slots))
            taken = set()
            for beam, slot in enumerate(slots):
                if slot in taken:
                    slots[beam] = free.pop()
                    sources.append(item * beams + slot)
                    targets.append(item * beams + slots[beam])
                taken.add(slot)
        self._set_slots(wanted, device)
        if sources:
            self._copy_rows(*torch.tensor([sources, targets], device=device))

    def _set_slots(self, slots: list[list[int]], device: torch.device) -> None:
        rows = [item * self._beams + slot for item, listed in enumerate(slots) for slot in listed]
        self._slots = slots
        beams = sorted(range(len(rows)), key=rows.__getitem__)
        self._orders = _Orders(*torch.tensor([rows, beams], device=device))

    def _copy_rows(self, sources: Tensor, targets: Tensor) -> None:
        for layer in _self_and_cross(self._kwargs[CACHE]).self_attention.layers:
            if isinstance(layer, GrowingLayer):
                layer.copy_rows(sources, targets)
            elif layer.get_seq_length():
                layer.reorder_cache(
                    torch.arange(len(layer.keys), device=sources.device).index_copy(0, targets, sources)
                )

    def keep(self, items: list[int], device: torch.device) -> Tensor:
        rows = torch.tensor([item * self._beams + beam for item in items for beam in range(self._beams)], device=device)
        if self._slots is not None:
            self._set_slots([self._slots[item] for item in items], device)
        self._kwargs = _with_rows(self._kwargs, lambda tensor: tensor[rows.to(tensor.device)])
        for layer in _self_and_cross(self._kwargs[CACHE]).self_attention.layers:
            if layer.get_seq_length():
                layer.batch_select_indices(rows.to(layer.keys.device))
        self._map_cross(
            lambda tensor: (
                share_across_beams(tensor.per_item[items], self._beams)
                if hasattr(tensor, "per_item")
                else tensor[rows.to(tensor.device)]
            )
        )
        return rows

    def _become_plain(self) -> None:
        """Put the cache as the stock loop would have it."""
        if self._is_plain:
            return
        if self._orders is not None:
            rows = self._orders.rows
            self._copy_rows(rows, torch.arange(len(rows), device=rows.device))
        self_attention = _self_and_cross(self._kwargs[CACHE]).self_attention
        self_attention.layers[:] = [
            layer.plain() if isinstance(layer, GrowingLayer) else layer for layer in self_attention.layers
        ]
        self._map_cross(unshared)
        self._is_plain = True
        self._slots = None
        self._orders = None

    def returned(self) -> dict[str, Any]:
        self._become_plain()
        return super().returned()
