"""Estimate every word's logit from its code."""

import torch
from torch import Tensor

from .._checks import FLOATS, Shapes
from .._registry import define
from .._sign_codes import QUERY_LIMIT, SAVED_PRIOR, SAVED_SCALE, check_index, code_bits, unpack


def sign_scan(
    hidden: Tensor, centre: Tensor, projection: Tensor, codes: Tensor, words: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Project hidden: [items, rows, dim], round it to int8, and multiply it with every word's code.

    The other arguments are `SignIndex.tensors`. Returns, in fp32:
    estimates: [items, rows, vocabulary], unbiased estimates of the logits;
    peak: [items, rows], each row's largest estimate;
    spread: [items, rows], such that an estimate's standard deviation is spread[item, row] * words[2, word].
    A row that is not finite gets a spread that is not finite, and its other results mean nothing.
    """
    return torch.ops.triton_lsh.sign_scan(hidden, centre, projection, codes, words)


def _outputs(
    hidden: Tensor, centre: Tensor, projection: Tensor, codes: Tensor, words: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    shapes = Shapes()
    check_index(shapes, centre, projection, codes, words)
    shapes.check("hidden", hidden, FLOATS, "items", "rows", "dim")
    rows = hidden.shape[:2]
    return words.new_empty((*rows, words.shape[1])), words.new_empty(rows), words.new_empty(rows)


def twin(
    hidden: Tensor, centre: Tensor, projection: Tensor, codes: Tensor, words: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    bits = code_bits(projection, codes)
    projected = (hidden.float() - centre) @ projection.T
    query, constant = projected[..., :-1], projected[..., -1:]
    step = query.abs().amax(-1, keepdim=True).clamp(min=1e-30) / QUERY_LIMIT
    rounded = (query / step + 0.5).floor()
    products = torch.cat([rounded @ (unpack(part, bits) - (2**bits - 1) / 2).T for part in codes.split(128)], -1)
    estimates = products[..., : words.shape[1]] * step * words[SAVED_SCALE] + words[SAVED_PRIOR] + constant
    return estimates, estimates.amax(-1), query.norm(dim=-1)


define("sign_scan", _outputs, twin, kernels=())
