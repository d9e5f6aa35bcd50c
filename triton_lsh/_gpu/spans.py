"""How a row's words are shared among programs."""

import triton
import triton.language as tl

# A program holds this many words at a time.
SPAN = tl.constexpr(2048)
# This many programs of eight warps occupy a large GPU.
_FULL_DEVICE = 256


@triton.jit
def dealt(part: tl.tensor, parts: int, SIZE: tl.constexpr, RUN: tl.constexpr = 32) -> tl.tensor:
    """One part's words, dealt out RUN at a time. That spreads the frequent words, whose ids are low."""
    lane = tl.arange(0, SIZE)
    return (lane // RUN * parts + tl.cast(part, tl.int32)) * RUN + lane % RUN


def programs_per_row(rows: int, spans: int) -> int:
    """Each program works out its row's threshold, so once the device is full, it takes several spans."""
    return triton.cdiv(spans, triton.cdiv(rows * spans, _FULL_DEVICE))
