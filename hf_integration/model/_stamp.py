"""Notice, cheaply, that a model's output function may have changed since it was read."""

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from ._tap import own_forward


class Stamp:
    def __init__(self, model: PreTrainedModel) -> None:
        self._head = head = model.get_output_embeddings()
        # The model's own tensors and numbers are where a late bias, a scale or a cap comes from.
        every = [*head.parameters(), *model.parameters(False), *model.buffers(False)]
        # They are kept, so that no other tensor can take their addresses. Quantised ones have none.
        self._tensors = [tensor.detach() for tensor in every if type(tensor) in (Tensor, nn.Parameter)]
        owners = (model, model.config.get_text_config(decoder=True))
        self._facts = (
            [(t.data_ptr(), t.dtype, t.device, t.shape, t.is_inference() or t._version) for t in self._tensors],
            [value for owner in owners for value in vars(owner).values() if type(value) in (int, float)],
            (own_forward(head), own_forward(model), type(head), type(model).forward),
        )
        # Writes through `.data` leave no version behind. A column sees every word, and a row every coordinate.
        self._samples = [
            torch.cat([t[:, 0], t[0]]) if t.ndim == 2 else t.clone()
            for t in self._tensors
            if not t.is_meta and t.numel()
        ]

    def matches(self, other: "Stamp") -> bool:
        return (
            self._head is other._head
            and self._facts == other._facts
            and all(map(torch.equal, self._samples, other._samples))
        )
