import triton
import triton.language as tl
from torch import Tensor

from .runtime import OPTIONS, launched

CODES = tl.constexpr(128)


@triton.jit
def probe(
    code: tl.tensor, band: tl.tensor, table: tl.tensor, seeds: tl.tensor, slots: int, entry_size: int
) -> tuple[tl.tensor, tl.tensor]:
    """Where in `table` each code's entry starts, and whether it has one. It reads two slots."""
    entry = tl.zeros(code.shape, tl.int64)
    is_there = tl.zeros(code.shape, tl.int1)
    for choice in tl.static_range(2):
        # The same function as `slot_of`. Its masks make 32-bit wrap-around harmless.
        seed = tl.load(seeds + band * 2 + 1 - choice)
        mixed = (code ^ seed).to(tl.uint32) * 0x45D9F3B & 0x7FFFFFFF
        mixed = (mixed ^ (mixed >> 15)) * 0x2C1B3C6D & 0x7FFFFFFF
        place = (band * slots + (mixed ^ (mixed >> 15)).to(tl.int32) % slots) * entry_size
        found = tl.load(table + place) == code
        entry = tl.where(found, place, entry)
        is_there = is_there | found
    return entry, is_there


@launched
@triton.jit
def lookup_kernel(
    band_codes: tl.tensor, table: tl.tensor, seeds: tl.tensor, spans: tl.tensor,
    total: int, bands: int, slots: int,
) -> None:  # fmt: skip
    place = tl.program_id(0).to(tl.int64) * CODES + tl.arange(0, CODES)
    code = tl.load(band_codes + place, mask=place < total, other=0)
    entry, is_there = probe(code, place % bands, table, seeds, slots, 3)
    field = tl.arange(0, 2)[None, :]
    span = tl.load(table + entry[:, None] + 1 + field, mask=is_there[:, None], other=0)
    tl.store(spans + place[:, None] * 2 + field, span, mask=(place < total)[:, None])


def launch(band_codes: Tensor, table: Tensor, seeds: Tensor, spans: Tensor) -> None:
    total = band_codes.numel()
    lookup_kernel[(triton.cdiv(total, CODES.value),)](
        band_codes, table, seeds, spans, total, *table.shape[:2], **OPTIONS
    )
