"""Notice, cheaply, that a model has changed. A stamp keeps none of the model alive."""

import functools
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from ._head import local_part
from ._tap import own_forward
from ._trust import around_head

# Numbers that calls change, and that no logit depends on.
_IRRELEVANT = ("num_hidden_layers", "_token_id")


def identity(tensor: Tensor | None) -> tuple[Any, ...] | None:
    """It changes with every write that torch counts, and with every move. It reads no values."""
    if tensor is None:
        return None
    tensor = local_part(tensor)
    if type(tensor) not in (Tensor, nn.Parameter):
        return (id(tensor),)
    return tensor.data_ptr(), tensor.dtype, tensor.device, tensor.shape, tensor.is_inference() or tensor._version


@functools.lru_cache(16)
def _diagonal(rows: int, columns: int, device: torch.device) -> tuple[Tensor, Tensor]:
    steps = torch.arange(max(rows, columns), device=device)
    return steps % rows, steps % columns


def _sample(tensor: Tensor) -> Tensor:
    """For writes that torch does not count: through `.data`, by a fused optimiser, or in inference mode."""
    tensor = local_part(tensor).detach()
    if type(tensor) is not Tensor or tensor.is_meta or not tensor.numel():
        return torch.empty(0, device="cpu")
    if tensor.ndim != 2:
        return tensor.flatten().clone()
    # A diagonal meets every word and every coordinate. An inference tensor has no count at all, so it is all read.
    parts = [tensor[_diagonal(*tensor.shape, tensor.device)], tensor[0]]
    return torch.cat([*parts, tensor.sum(1)] if tensor.is_inference() else parts)


class Stamp:
    def __init__(self, tensors: list[Tensor], facts: Any = None) -> None:
        self._facts, self._samples = ([*map(identity, tensors)], facts), [*map(_sample, tensors)]

    def matches(self, other: "Stamp | None") -> bool:
        return other is not None and self._facts == other._facts and self.has_values_of(other)

    def has_values_of(self, other: "Stamp") -> bool:
        """As far as the samples show, whatever the dtype and the device."""
        return len(self._samples) == len(other._samples) and all(
            torch.equal(own, theirs if theirs.dtype == own.dtype and theirs.device == own.device else theirs.to(own))
            for own, theirs in zip(self._samples, other._samples, strict=True)
        )


def weights_stamp(head: nn.Module) -> Stamp:
    return Stamp([part for name in ("weight", "bias") if isinstance(part := getattr(head, name, None), Tensor)])


def tensors_after_head(model: PreTrainedModel, head: nn.Module) -> list[Tensor]:
    """Where a late bias or a learnt scale would come from."""
    own = {id(part) for part in head.parameters()}
    modules = [module for module in around_head(model, head).values() if module is not head]
    return [t for module in modules for t in (*module.parameters(False), *module.buffers(False)) if id(t) not in own]


def form_stamp(model: PreTrainedModel, head: nn.Module) -> Stamp:
    """Of all that decides what the model does around its head, but for the values of the head's weights."""
    owners = (model, model.config.get_text_config(decoder=True))
    numbers = [
        value
        for owner in owners
        for name, value in vars(owner).items()
        if type(value) in (int, float) and not name.endswith(_IRRELEVANT)
    ]
    weight = getattr(head, "weight", None)
    kinds = id(head), type(head), type(weight), (identity(weight) or ())[1:4]
    forwards = id(own_forward(head)), id(own_forward(model)), type(model).forward
    return Stamp(tensors_after_head(model, head), (numbers, kinds, forwards))
