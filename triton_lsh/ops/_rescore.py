"""Stage 4: the exact logits of the candidates."""

import torch
from torch import Tensor

from ..contract._checks import FLOATS, INT64, Shapes
from ._head import check_weights
from ._registry import define, run


def rescore(
    hidden: Tensor, weight: Tensor, ids: Tensor, bias: Tensor | None = None, dtype: torch.dtype = torch.float32
) -> Tensor:
    """Gather the candidates' rows of `weight` and multiply, without copying them.

    hidden: [items, rows, dim], weight: [vocabulary, dim], bias: [vocabulary]; each fp32, fp16 or bf16.
    ids: [items, candidates] int64.
    Returns logits: [items, rows, candidates], summed in fp32 and then rounded to `dtype`, as a head of that dtype does.
    They are -inf where an id is -1 or otherwise out of range.
    """
    return run("rescore", hidden, weight, ids, bias, dtype)


def _outputs(hidden: Tensor, weight: Tensor, ids: Tensor, bias: Tensor | None, dtype: torch.dtype) -> Tensor:
    shapes = Shapes()
    check_weights(shapes, weight, bias)
    shapes.check("hidden", hidden, FLOATS, "items", "rows", "dim")
    shapes.check("ids", ids, INT64, "items", "candidates")
    if dtype not in FLOATS:
        raise TypeError(f"dtype must be fp32, fp16 or bf16, not {dtype}")
    return hidden.new_empty((*hidden.shape[:2], ids.shape[1]), dtype=dtype)


def twin(hidden: Tensor, weight: Tensor, ids: Tensor, bias: Tensor | None, dtype: torch.dtype) -> Tensor:
    inside = ids.clamp(0, weight.shape[0] - 1)
    logits = hidden.float() @ weight[inside].float().mT
    if bias is not None:
        logits += bias[inside].float()[:, None]
    return logits.masked_fill((ids != inside)[:, None], -torch.inf).to(dtype)


define("rescore", _outputs, twin)
