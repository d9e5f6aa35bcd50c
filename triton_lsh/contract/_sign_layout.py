"""The `sign` index laid out for the operations. All of it is derived from the saved tensors when a head is bound."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ._checks import FLOAT32, UINT8, Shapes, at_least
from ._sign_codes import BLOCK_WORDS, check_projection, code_bits, pack, unpack

# Fewer words than this share their signs by chance.
_LEAST_DUPLICATES = 4
_SLICE_WORDS = 1024


class SignLayout(NamedTuple):
    """The words are padded to `columns`, a whole number of blocks of 64. The tensors are fp32, but for `codes`.

    centre, projection: as saved. They turn a state into a *query*.
    codes: [columns, width / 2] uint8. Byte 4g + b holds digit 8g + b in its low nibble, and 8g + 4 + b in its high.
    scales: [columns]. A word's coded vector is scale * (2 * digits - 15).
    priors: [columns], the logits at the centre; -inf for the padding.
    errors: [columns], the root mean square, over the coordinates, of the coded vector's difference from the word's.
    block_errors: [columns / 64], the largest in each block.
    duplicates: [columns], the log of how many words have nearly this vector, and so its error, as untrained words do.
    ratio: [1], the most that any coded vector exceeds its error, in length.
    """

    centre: Tensor
    projection: Tensor
    codes: Tensor
    scales: Tensor
    priors: Tensor
    errors: Tensor
    block_errors: Tensor
    duplicates: Tensor
    ratio: Tensor
    vocabulary: int


def check_layout(shapes: Shapes, layout: SignLayout) -> None:
    width = check_projection(shapes, layout.centre, layout.projection)
    at_least("vocabulary", layout.vocabulary, 1)
    blocks = (layout.vocabulary + BLOCK_WORDS - 1) // BLOCK_WORDS
    shapes.check("codes", layout.codes, UINT8, blocks * BLOCK_WORDS, width // 2)
    for name in ("scales", "priors", "errors", "duplicates"):
        shapes.check(name, getattr(layout, name), FLOAT32, blocks * BLOCK_WORDS)
    shapes.check("block_errors", layout.block_errors, FLOAT32, blocks)
    shapes.check("ratio", layout.ratio, FLOAT32, 1)


def word_by_word(codes: Tensor) -> Tensor:
    """A copy of the saved codes, with each word's together in memory, so that a layout can share them."""
    if not codes.is_cpu:
        return codes.mT.clone(memory_format=torch.contiguous_format).mT
    # NumPy asks the system for large pages, and torch does not. The codes start at a cache line.
    spare = np.empty(codes.nbytes + 63, np.uint8)
    buffer = torch.from_numpy(spare[-spare.ctypes.data % 64 :][: codes.nbytes]).view(torch.int32)
    return buffer.view(codes.mT.shape).mT.copy_(codes)


def digits_of(codes: Tensor) -> Tensor:
    """codes: [words, width / 2] uint8 -> [words, width] uint8."""
    groups = codes.unflatten(1, (-1, 4))
    return torch.cat([groups & 15, groups >> 4], 2).flatten(1)


def lay_out(centre: Tensor, projection: Tensor, codes: Tensor, words: Tensor) -> SignLayout:
    """The arguments are `SignIndex.tensors`. 4-bit codes that lie word by word in memory are shared, not copied."""
    bits = code_bits(projection, codes)
    vocabulary = words.shape[1]
    # Narrower digits are spread evenly over 0 to 15.
    stretch = 15 // (2**bits - 1)
    if bits < 4:
        codes = torch.cat([pack(unpack(part, bits).to(torch.uint8) * stretch, 4).mT for part in codes.split(64)]).mT
    rows = codes.mT.contiguous().view(torch.uint8).flatten(0, 1)

    padding = 0, len(rows) - vocabulary
    scales, priors, errors = words
    scales = pad(scales / (2 * stretch), padding)
    errors = pad(errors, padding)
    lengths = scales * torch.cat([_root_mean_square(part) for part in rows.split(_SLICE_WORDS)])
    return SignLayout(
        centre=centre.contiguous(),
        projection=projection.contiguous(),
        codes=rows,
        scales=scales,
        priors=pad(priors, padding, value=-math.inf),
        errors=errors,
        block_errors=errors.view(-1, BLOCK_WORDS).amax(1),
        duplicates=pad(_duplicates(rows[:vocabulary]), padding),
        ratio=(lengths / errors.clamp(min=1e-30)).amax(0, True),
        vocabulary=vocabulary,
    )


def _root_mean_square(codes: Tensor) -> Tensor:
    """Of each word's 2 * digits - 15."""
    return torch.cat([codes & 15, codes >> 4], 1).float().mul_(2).sub_(15).square_().mean(1).sqrt()


def _duplicates(codes: Tensor) -> Tensor:
    """From two runs of 24 signs. Words whose errors are alike agree in one or the other."""
    signs = codes[:, :24].contiguous().view(torch.int32) >> 3 & 0x11111111
    keys = (signs[:, :2] | signs[:, 2:4] << 1 | signs[:, 4:] << 2).T.contiguous()
    ordered = keys.sort().values
    counts = (torch.searchsorted(ordered, keys, right=True) - torch.searchsorted(ordered, keys)).amax(0)
    return counts.float().log().where(counts >= _LEAST_DUPLICATES, 0.0)
