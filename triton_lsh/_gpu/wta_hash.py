import triton
import triton.language as tl
from torch import Tensor

from .runtime import INF, LARGE_OPTIONS, launched, split_program

BANDS = tl.constexpr(32)
# This many of a window's coordinates are gathered at once.
WINDOW = tl.constexpr(8)


@triton.jit
def hashed(
    vectors: tl.tensor, row: tl.tensor, band: tl.tensor, permutations: tl.tensor,
    dim: int, hashes_per_band: int, window: int,
) -> tl.tensor:  # fmt: skip
    """The code of each (row, band) pair, which must be in range."""
    code = tl.zeros(band.shape, tl.int32)
    for digit in range(hashes_per_band):
        best = tl.full(band.shape, -INF, tl.float32)
        winner = tl.zeros(band.shape, tl.int32)
        for first in range(0, window, WINDOW):
            position = first + tl.arange(0, WINDOW)[None, :]
            place = ((band * hashes_per_band + digit) * window)[:, None] + position
            coordinate = tl.minimum(
                tl.maximum(tl.load(permutations + place, mask=position < window, other=0), 0), dim - 1
            )
            values = tl.load(vectors + row[:, None] * dim + coordinate).to(tl.float32)
            values = tl.where(position < window, tl.where(values == values, values, INF), -INF)
            peak = tl.max(values, 1)
            winner = tl.where(peak > best, tl.min(tl.where(values == peak[:, None], position, window), 1), winner)
            best = tl.maximum(peak, best)
        code = code * window + winner
    return code


@launched
@triton.jit
def hash_kernel(
    vectors: tl.tensor, permutations: tl.tensor, band_codes: tl.tensor,
    dim: int, bands: int, hashes_per_band: int, window: int,
) -> None:  # fmt: skip
    row, block = split_program(tl.cdiv(bands, BANDS))
    band = block * BANDS + tl.arange(0, BANDS)
    code = hashed(vectors, row + 0 * band, tl.minimum(band, bands - 1), permutations, dim, hashes_per_band, window)
    tl.store(band_codes + row * bands + band, code, mask=band < bands)


def launch(vectors: Tensor, permutations: Tensor, band_codes: Tensor) -> None:
    rows, dim = vectors.shape
    hash_kernel[(rows * triton.cdiv(len(permutations), BANDS.value),)](
        vectors, permutations, band_codes, dim, *permutations.shape, num_warps=4, **LARGE_OPTIONS
    )
