"""The `sign` index's tensors as they are saved. docs/index-format.md gives their layout."""

import torch
from torch import Tensor

from ._checks import FLOAT32, INT32, Shapes, at_least

BLOCK_WORDS = 64
WIDTH_MULTIPLE = 64
BITS = (1, 2, 4)
QUERY_LIMIT = 127


def code_bits(projection: Tensor, codes: Tensor) -> int:
    return codes.shape[1] * 32 // (projection.shape[0] - 1)


def check_projection(shapes: Shapes, centre: Tensor, projection: Tensor) -> int:
    """Returns the width."""
    shapes.check("centre", centre, FLOAT32, "dim")
    shapes.check("projection", projection, FLOAT32, "width + 1", "dim")
    at_least("the size of centre", centre.shape[0], 1)
    width = projection.shape[0] - 1
    if width < centre.shape[0] or width % WIDTH_MULTIPLE:
        raise ValueError(
            f"projection must have a multiple of {WIDTH_MULTIPLE} rows, at least as many as its {centre.shape[0]} "
            f"columns, and one more; it has {width + 1}"
        )
    return width


def check_index(shapes: Shapes, centre: Tensor, projection: Tensor, codes: Tensor, words: Tensor) -> None:
    width = check_projection(shapes, centre, projection)
    shapes.check("words", words, FLOAT32, 3, "vocabulary")
    at_least("the vocabulary of words", words.shape[1], 1)
    shapes.check("codes", codes, INT32, (words.shape[1] + BLOCK_WORDS - 1) // BLOCK_WORDS, "groups", BLOCK_WORDS)
    if all(codes.shape[1] * 32 != width * bits for bits in BITS):
        raise ValueError(f"codes must hold 1, 2 or 4 bits for each of {width} coordinates, not {codes.shape[1] * 32}")


def pack(digits: Tensor, bits: int) -> Tensor:
    """digits: [words, width] uint8 -> codes: [blocks, groups, BLOCK_WORDS] int32, with each word together in memory."""
    digits = torch.nn.functional.pad(digits, (0, 0, 0, -digits.shape[0] % BLOCK_WORDS))
    planes = digits.reshape(digits.shape[0], -1, 8 // bits, 4)
    packed = planes[:, :, 0].clone()
    for plane in range(1, 8 // bits):
        packed |= planes[:, :, plane] << (plane * bits)
    return packed.contiguous().view(torch.int32).view(-1, BLOCK_WORDS, planes.shape[1]).mT


def unpack(codes: Tensor, bits: int) -> Tensor:
    places = torch.arange(32 // bits, device=codes.device, dtype=torch.int32)
    return (codes.mT.flatten(0, 1)[..., None] >> (places % 4 * 8 + places // 4 * bits)).flatten(1) & (2**bits - 1)
