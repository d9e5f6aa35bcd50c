"""Log-softmax over the candidates."""

import torch
from torch import Tensor

from ..contract._checks import FLOAT32, Shapes
from ._registry import define


def normalise(logits: Tensor, rest: Tensor | None = None) -> Tensor:
    """Turn logits: [items, rows, candidates] fp32 into log-probabilities of the same shape.

    rest: [items, rows] fp32, the log of the total exp(logit) of all other words. Without it they count as nothing.
    """
    return torch.ops.triton_lsh.normalise(logits, rest)


def _outputs(logits: Tensor, rest: Tensor | None) -> Tensor:
    shapes = Shapes()
    shapes.check("logits", logits, FLOAT32, "items", "rows", "candidates")
    shapes.check("rest", rest, FLOAT32, "items", "rows")
    return logits.new_empty(logits.shape)


def twin(logits: Tensor, rest: Tensor | None) -> Tensor:
    everything = logits if rest is None else torch.cat([logits, rest[..., None]], -1)
    return everything.log_softmax(-1)[..., : logits.shape[-1]].clone(memory_format=torch.contiguous_format)


define("normalise", _outputs, twin, kernels=())
