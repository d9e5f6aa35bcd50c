"""Estimate every word's logit from its code. docs/index-format.md gives the layout of the tensors."""

import torch
from torch import Tensor

from ._checks import FLOAT32, FLOATS, INT32, Shapes, at_least
from ._registry import define

BLOCK_WORDS = 64
WIDTH_MULTIPLE = 64
BITS = (1, 2, 4)
QUERY_LIMIT = 127
SCALE, PRIOR, ERROR = range(3)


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


def code_bits(projection: Tensor, codes: Tensor) -> int:
    return codes.shape[1] * 32 // (projection.shape[0] - 1)


def check_index(shapes: Shapes, centre: Tensor, projection: Tensor, codes: Tensor, words: Tensor) -> None:
    shapes.check("centre", centre, FLOAT32, "dim")
    shapes.check("projection", projection, FLOAT32, "width + 1", "dim")
    shapes.check("words", words, FLOAT32, 3, "vocabulary")
    at_least("the size of centre", centre.shape[0], 1)
    at_least("the vocabulary of words", words.shape[1], 1)
    shapes.check("codes", codes, INT32, (words.shape[1] + BLOCK_WORDS - 1) // BLOCK_WORDS, "groups", BLOCK_WORDS)
    width = projection.shape[0] - 1
    if width < 1 or width % WIDTH_MULTIPLE:
        raise ValueError(f"projection must have a multiple of {WIDTH_MULTIPLE} rows, plus one, not {width + 1}")
    if all(codes.shape[1] * 32 != width * bits for bits in BITS):
        raise ValueError(f"codes must hold 1, 2 or 4 bits for each of {width} coordinates, not {codes.shape[1] * 32}")


def pack(digits: Tensor, bits: int) -> Tensor:
    """digits: [words, width] uint8 -> codes: [blocks, groups, BLOCK_WORDS] int32."""
    digits = torch.nn.functional.pad(digits, (0, 0, 0, -digits.shape[0] % BLOCK_WORDS))
    planes = digits.reshape(digits.shape[0], -1, 8 // bits, 4)
    packed = planes[:, :, 0].clone()
    for plane in range(1, 8 // bits):
        packed |= planes[:, :, plane] << (plane * bits)
    return packed.contiguous().view(torch.int32).view(-1, BLOCK_WORDS, planes.shape[1]).mT.contiguous()


def unpack(codes: Tensor, bits: int) -> Tensor:
    places = torch.arange(32 // bits, device=codes.device, dtype=torch.int32)
    return (codes.mT.flatten(0, 1)[..., None] >> (places % 4 * 8 + places // 4 * bits)).flatten(1) & (2**bits - 1)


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
    estimates = products[..., : words.shape[1]] * step * words[SCALE] + words[PRIOR] + constant
    return estimates, estimates.amax(-1), query.norm(dim=-1)


define("sign_scan", _outputs, twin)
