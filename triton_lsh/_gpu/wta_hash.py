import triton
import triton.language as tl
from torch import Tensor

from .runtime import INF, split_program

BANDS = tl.constexpr(64)


@triton.jit
def hash_kernel(
    vectors: tl.tensor, permutations: tl.tensor, band_codes: tl.tensor,
    dim: int, bands: int, hashes_per_band: int, window: int,
) -> None:  # fmt: skip
    row, block = split_program(tl.cdiv(bands, BANDS))
    band = block * BANDS + tl.arange(0, BANDS)
    code = tl.zeros([BANDS], tl.int32)
    for digit in range(hashes_per_band):
        best = tl.full([BANDS], -INF, tl.float32)
        winner = tl.zeros([BANDS], tl.int32)
        for position in range(window):
            place = (band * hashes_per_band + digit) * window + position
            coordinate = tl.load(permutations + place, mask=band < bands, other=0)
            value = tl.load(vectors + row * dim + tl.minimum(tl.maximum(coordinate, 0), dim - 1)).to(tl.float32)
            value = tl.where(value == value, value, INF)
            winner = tl.where(value > best, position, winner)
            best = tl.maximum(value, best)
        code = code * window + winner
    tl.store(band_codes + row * bands + band, code, mask=band < bands)


def launch(vectors: Tensor, permutations: Tensor, band_codes: Tensor) -> None:
    rows, dim = vectors.shape
    hash_kernel[(rows * triton.cdiv(len(permutations), BANDS.value),)](
        vectors, permutations, band_codes, dim, *permutations.shape, num_warps=2
    )
