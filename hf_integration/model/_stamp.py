"""Notice that what a model does around its head has changed. A stamp keeps none of the model alive."""

from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from ._head import local_part, weight_of
from ._tap import own_forward
from ._trust import around_head

# Numbers that calls change, and that no logit depends on.
_IRRELEVANT = ("num_hidden_layers", "_token_id")


def version(tensor: Tensor) -> int:
    """torch's count of the writes to it. It keeps none for a tensor that was made in inference mode."""
    return 0 if tensor.is_inference() else tensor._version


def identity(tensor: Tensor | None) -> tuple[Any, ...] | None:
    """A key that changes with every write that torch counts, and with every move. No values are read."""
    if tensor is None:
        return None
    tensor = local_part(tensor)
    if type(tensor) not in (Tensor, nn.Parameter):
        return (id(tensor),)
    return tensor.data_ptr(), tensor.dtype, tensor.device, tensor.shape, version(tensor)


def _bytes(tensor: Tensor) -> Tensor:
    tensor = local_part(tensor).detach()
    if type(tensor) is not Tensor or tensor.is_meta:
        return torch.empty(0, device="cpu")
    return tensor.flatten().clone().view(torch.uint8)


class Stamp:
    """Some settings, and a copy of some small tensors such as a bias or a scale, to compare with later."""

    def __init__(self, tensors: list[Tensor], settings: Any = None) -> None:
        self._settings = ([*map(identity, tensors)], settings)
        self._values = [*map(_bytes, tensors)]

    def matches(self, other: "Stamp | None") -> bool:
        return (
            other is not None
            and self._settings == other._settings
            and all(map(torch.equal, self._values, other._values))
        )


def tensors_after_head(model: PreTrainedModel, head: nn.Module) -> list[Tensor]:
    """Where a late bias or a learnt scale would come from."""
    in_head = {id(part) for part in head.parameters()}
    modules = [module for module in around_head(model, head).values() if module is not head]
    return [
        t for module in modules for t in (*module.parameters(False), *module.buffers(False)) if id(t) not in in_head
    ]


def transform_stamp(model: PreTrainedModel, head: nn.Module) -> Stamp:
    """Of all that decides what the model does around its head, but for the values of the head's weights."""
    owners = (model, model.config.get_text_config(decoder=True))
    numbers = [
        value
        for owner in owners
        for name, value in vars(owner).items()
        if type(value) in (int, float) and not name.endswith(_IRRELEVANT)
    ]
    weight = weight_of(head)
    kinds = id(head), type(head), type(weight), (identity(weight) or ())[1:4]
    forwards = id(own_forward(head)), id(own_forward(model)), type(model).forward
    return Stamp(tensors_after_head(model, head), (numbers, kinds, forwards))
