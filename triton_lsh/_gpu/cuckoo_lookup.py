import triton
import triton.language as tl
from torch import Tensor

CODES = tl.constexpr(128)


@triton.jit
def lookup_kernel(
    band_codes: tl.tensor, table: tl.tensor, seeds: tl.tensor, spans: tl.tensor,
    total: int, bands: int, slots: int,
) -> None:  # fmt: skip
    place = tl.program_id(0).to(tl.int64) * CODES + tl.arange(0, CODES)
    band = place % bands
    code = tl.load(band_codes + place, mask=place < total, other=0)
    start = tl.zeros([CODES], tl.int32)
    length = tl.zeros([CODES], tl.int32)
    for choice in tl.static_range(2):
        # The same function as `slot_of`. Its masks make 32-bit wrap-around harmless.
        seed = tl.load(seeds + band * 2 + 1 - choice)
        mixed = (code ^ seed).to(tl.uint32) * 0x45D9F3B & 0x7FFFFFFF
        mixed = (mixed ^ (mixed >> 15)) * 0x2C1B3C6D & 0x7FFFFFFF
        entry = table + (band * slots + (mixed ^ (mixed >> 15)).to(tl.int32) % slots) * 3
        found = tl.load(entry) == code
        start = tl.where(found, tl.load(entry + 1), start)
        length = tl.where(found, tl.load(entry + 2), length)
    tl.store(spans + place * 2, start, mask=place < total)
    tl.store(spans + place * 2 + 1, length, mask=place < total)


def launch(band_codes: Tensor, table: Tensor, seeds: Tensor, spans: Tensor) -> None:
    total = band_codes.numel()
    lookup_kernel[(triton.cdiv(total, CODES.value),)](band_codes, table, seeds, spans, total, *table.shape[:2])
