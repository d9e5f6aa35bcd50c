"""Cache layers that do less copying than the stock ones, and need no code in the model."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map
from transformers.cache_utils import DynamicLayer

# A buffer has room for this many more positions, or for this share of those that it holds if that is more.
_SPARE_POSITIONS = 4
_SPARE_SHARE = 1 / 16


class GrowingLayer(DynamicLayer):
    """Self-attention keys and values, [rows, heads, length, dim], written in place into buffers with room to spare."""

    def __init__(self, prompt: DynamicLayer, beams: int) -> None:
        super().__init__()
        self.lazy_initialization(prompt.keys, prompt.values)
        self._prompt_length = self._length = prompt.get_seq_length()
        self._key_buffer = self._with_room(prompt.keys, beams, 0)
        self._value_buffer = self._with_room(prompt.values, beams, 0)
        self._expose()

    def _with_room(self, content: Tensor, copies: int, added: int) -> Tensor:
        spare = added + max(_SPARE_POSITIONS, int(self._length * _SPARE_SHARE))
        buffer = content.new_empty((len(content), copies, content.shape[1], self._length + spare, content.shape[3]))
        buffer[..., : self._length, :] = content[:, None]
        return buffer.flatten(0, 1)

    def _expose(self) -> None:
        self.keys = self._key_buffer.narrow(2, 0, self._length)
        self.values = self._value_buffer.narrow(2, 0, self._length)

    def update(self, key_states: Tensor, value_states: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        added = key_states.shape[2]
        if self._length + added > self._key_buffer.shape[2]:
            self._key_buffer = self._with_room(self.keys, 1, added)
            self._value_buffer = self._with_room(self.values, 1, added)
        self._key_buffer.narrow(2, self._length, added).copy_(key_states)
        self._value_buffer.narrow(2, self._length, added).copy_(value_states)
        self._length += added
        self._expose()
        return self.keys, self.values

    def get_seq_length(self) -> int:
        return self._length

    def copy_rows(self, sources: Tensor, targets: Tensor) -> None:
        """Within items, whose beams have the prompt in common: only the generated positions move."""
        if self._length > self._prompt_length:
            sources = sources.to(self.device)
            targets = targets.to(self.device)
            for buffer in (self._key_buffer, self._value_buffer):
                generated = buffer.narrow(2, self._prompt_length, self._length - self._prompt_length)
                generated.index_copy_(0, targets, generated.index_select(0, sources))

    def batch_select_indices(self, indices: Tensor) -> None:
        rows = indices.to(self.device)
        keys = self.keys[rows]
        values = self.values[rows]
        self._key_buffer = self._key_buffer[: len(rows)]
        self._value_buffer = self._value_buffer[: len(rows)]
        self._expose()
        self.keys.copy_(keys)
        self.values.copy_(values)

    def plain(self) -> DynamicLayer:
        layer = DynamicLayer()
        layer.update(self.keys, self.values)
        return layer


_METADATA = frozenset(
    [getattr(Tensor, name).__get__ for name in ("shape", "dtype", "device", "ndim", "is_cuda")]
    + [Tensor.size, Tensor.dim, Tensor.numel]
)


class _SharedAcrossBeams(Tensor):
    """Looks like cross-attention keys or values for every beam, but holds them once per item.

    Attention treats an item's beams as positions of one query, so it reads them once too. Any other operation gets
    an ordinary copy per beam, so a model that does something else with them is slower and still right.
    """

    per_item: Tensor
    beams: int

    @classmethod
    def __torch_function__(cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _METADATA:
            with torch._C.DisableTorchFunctionSubclass():
                return func(*args, **kwargs)
        if func is torch.nn.functional.scaled_dot_product_attention and len(args) == 3:
            query, keys, values = args
            mask = kwargs.get("attn_mask")
            shared = isinstance(keys, cls) and isinstance(values, cls) and not kwargs.get("is_causal")
            if shared and query.shape[2] == 1 and (mask is None or mask.ndim == 4):
                folded = query[:, :, 0].unflatten(0, (-1, keys.beams)).transpose(1, 2)
                if mask is not None and len(mask) > 1:
                    kwargs = {**kwargs, "attn_mask": mask[:, :, 0].unflatten(0, (-1, keys.beams)).transpose(1, 2)}
                return func(folded, keys.per_item, values.per_item, **kwargs).transpose(1, 2).flatten(0, 1)[:, :, None]
        return func(*tree_map(unshared, args), **tree_map(unshared, kwargs))


def share_across_beams(per_item: Tensor, beams: int) -> Tensor:
    shape = (len(per_item) * beams, *per_item.shape[1:])
    shared = per_item.new_zeros(()).expand(shape).as_subclass(_SharedAcrossBeams)
    shared.per_item = per_item
    shared.beams = beams
    return shared


def unshared(value: Any) -> Any:
    return value.per_item.repeat_interleave(value.beams, 0) if isinstance(value, _SharedAcrossBeams) else value
