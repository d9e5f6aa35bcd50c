"""The `sign` index laid out for `search`. The top bits of a 4-bit digit are a coarser code, with a scale and an
error that follow from the digits, so all of this is derived from the saved tensors when a head is bound."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from . import _sign_codes
from ._checks import FLOAT32, UINT8, Shapes
from ._sign_codes import BITS, BLOCK_WORDS, check_projection, code_bits, pack, unpack

# The rows of `terms`: the prior, then a scale and an error for the top 1, 2 and 4 bits, which `bits // 2` tells apart,
# and the crowd.
PRIORS = 0
SCALES = 1
ERRORS = 4
CROWDS = 7
TERMS = 8
# Where those of all four bits are, from SCALES and ERRORS, and in `ratios`.
FINEST = 2
# Fewer words than this share their signs by chance.
_LEAST_CROWD = 4
PLANES = 2
_SLICE_BYTES = 2**19


class SignLayout(NamedTuple):
    """`columns` is `padded_columns(vocabulary)`. A word's vector at b bits is scale * (2 * top b bits - (2**b - 1)).

    codes: [words, width / 2] uint8. Byte 4g + b holds coordinate 8g + b in its low nibble, and 8g + 4 + b in its high.
    planes: [2, columns / 64, width / 8, 64] uint8, the digits' top two bits, 64 words side by side. Bit t of nibble h
        of byte 4u + b belongs to coordinate 32u + 8t + 4h + b. It has no planes on devices that do not read them.
    terms: [8, columns] fp32. The error is the root mean square, over the coordinates, of the vector's difference from
        the word. The crowd is the log of how many words have nearly its vector, and so its error, as untrained words
        do. Padding has a prior of -inf.
    ratios: [3] fp32, for 1, 2 and 4 bits: the most that any word's vector exceeds its error, in length.
    sign_deviation: the typical error of an estimate from the top bit alone, or 0 without planes.
    """

    centre: Tensor
    projection: Tensor
    codes: Tensor
    planes: Tensor
    terms: Tensor
    ratios: Tensor
    sign_deviation: float


def padded_columns(vocabulary: int) -> int:
    return (vocabulary + BLOCK_WORDS - 1) // BLOCK_WORDS * BLOCK_WORDS


def check_layout(shapes: Shapes, layout: SignLayout, weight: Tensor) -> None:
    width = check_projection(shapes, layout.centre, layout.projection)
    columns = padded_columns(weight.shape[0])
    shapes.check("codes", layout.codes, UINT8, columns, width // 2)
    planes = PLANES if layout.sign_deviation else "planes"
    shapes.check("planes", layout.planes, UINT8, planes, columns // BLOCK_WORDS, width // 8, BLOCK_WORDS)
    shapes.check("terms", layout.terms, FLOAT32, TERMS, columns)
    shapes.check("ratios", layout.ratios, FLOAT32, len(BITS))


def _on_large_pages(*shape: int) -> Tensor:
    """uint8, from the start of a cache line. NumPy asks the system for large pages, and torch does not."""
    spare = np.empty(math.prod(shape) + 63, np.uint8)
    return torch.from_numpy(spare[-spare.ctypes.data % 64 :][: math.prod(shape)]).view(shape)


def word_by_word(codes: Tensor) -> Tensor:
    """A copy of the saved codes, with each word's together in memory, so that a layout can share them."""
    if not codes.is_cpu:
        return codes.mT.clone(memory_format=torch.contiguous_format).mT
    blocks, groups, words = codes.shape
    return _on_large_pages(blocks, words, 4 * groups).view(torch.int32).mT.copy_(codes)


def digits_of(codes: Tensor) -> Tensor:
    """codes: [words, width / 2] uint8 -> [words, width] uint8."""
    groups = codes.unflatten(1, (-1, 4))
    return torch.cat([groups & 15, groups >> 4], 2).flatten(1)


def lay_out(centre: Tensor, projection: Tensor, codes: Tensor, words: Tensor) -> SignLayout:
    """The arguments are `SignIndex.tensors`. 4-bit codes that lie word by word in memory are shared, not copied."""
    bits = code_bits(projection, codes)
    vocabulary = words.shape[1]
    width = len(projection) - 1
    # Narrower digits are spread evenly over 0 to 15, which keeps their top bits.
    stretch = 15 // (2**bits - 1)
    if bits < 4:
        codes = torch.cat([pack(unpack(part, bits).to(torch.uint8) * stretch, 4).mT for part in codes.split(64)]).mT
    rows = codes.mT.contiguous().view(torch.uint8).flatten(0, 1)
    slices = rows.split(max(1, _SLICE_BYTES // (width // 2) // BLOCK_WORDS) * BLOCK_WORDS)

    scale = words[_sign_codes.SAVED_SCALE] / (2 * stretch)
    error = words[_sign_codes.SAVED_ERROR]
    sizes, squares, outer, outer_sizes = torch.cat(list(map(_digit_sums, slices)), 1)[:, :vocabulary] / width
    # Each coarser scale makes its vector's difference from the 4-bit one orthogonal to that one, so unbiased.
    overlaps = torch.stack([sizes, sizes + 2 * outer_sizes, squares])
    powers = torch.stack([torch.ones_like(outer), 1 + 8 * outer, squares])
    scales = scale * squares / overlaps
    lengths = scales * powers.sqrt()
    errors = ((lengths.square() - lengths[-1].square()).clamp(min=0) + error.square()).sqrt()

    padding = padded_columns(vocabulary) - vocabulary
    prior = pad(words[_sign_codes.SAVED_PRIOR, None], (0, padding), value=-torch.inf)
    terms = torch.cat([prior, pad(torch.cat([scales, errors, _crowds(rows[:vocabulary])]), (0, padding))])
    shape = terms.shape[1] // BLOCK_WORDS, width // 8, BLOCK_WORDS
    planes = _on_large_pages(PLANES, *shape).zero_() if rows.is_cpu else rows.new_zeros((0, *shape))
    for depth, plane in enumerate(planes):
        for part, blocks in zip(slices, plane.split(len(slices[0]) // BLOCK_WORDS), strict=False):
            blocks[: len(part) // BLOCK_WORDS] = _plane(part, 3 - depth)
    ratios = (lengths / errors.clamp(min=1e-30)).amax(1)
    deviation = _typical_deviation(scales[0], errors[0], width) if len(planes) else 0.0
    return SignLayout(centre.contiguous(), projection.contiguous(), rows, planes, terms, ratios, deviation)


def _typical_deviation(scales: Tensor, errors: Tensor, width: int) -> float:
    """Balanced, a typical query is as long as a typical word."""
    return float(((scales.square() - errors.square()).mean().clamp(min=0) * width).sqrt() * errors.mean())


def _crowds(codes: Tensor) -> Tensor:
    """[1, words], from two runs of 24 signs. Words whose errors are alike agree in one or the other."""
    signs = codes[:, :24].contiguous().view(torch.int32) >> 3 & 0x11111111
    keys = (signs[:, :2] | signs[:, 2:4] << 1 | signs[:, 4:] << 2).T.contiguous()
    ordered = keys.sort().values
    counts = (torch.searchsorted(ordered, keys, right=True) - torch.searchsorted(ordered, keys)).amax(0, True)
    return counts.float().log().where(counts >= _LEAST_CROWD, 0.0)


def _digit_sums(codes: Tensor) -> Tensor:
    """[4, words]. With size = |2 * digit - 15|, the sums of size, size squared, size > 8, and size where it is > 8."""
    sizes = torch.cat([codes & 15, codes >> 4], 1).float().mul_(2).sub_(15).abs_()
    outer = (sizes - 7).clamp_(0, 1)
    return torch.stack([sizes.sum(1), sizes.square().sum(1), outer.sum(1), outer.mul_(sizes).sum(1)])


def _plane(codes: Tensor, bit: int) -> Tensor:
    """[blocks, width / 8, BLOCK_WORDS]: one bit of every digit."""
    bits = (codes.view(torch.int32) >> bit & 0x11111111).unflatten(1, (-1, 4))
    packed = bits[..., 0] | bits[..., 1] << 1 | bits[..., 2] << 2 | bits[..., 3] << 3
    return packed.contiguous().view(torch.uint8).unflatten(0, (-1, BLOCK_WORDS)).mT
