"""What the Triton kernels share. Grids have one axis, since the others stop at 65,535, and offsets are 64-bit.

Block sizes are fixed or follow from the shapes. Autotuning would synchronise, allocate, and crash under threads.
"""

import torch
import triton
import triton.language as tl

INTERPRETED = bool(triton.knobs.runtime.interpret)
NVIDIA = not INTERPRETED and not torch.version.hip
# Left to itself, ptxas spills a few words to stay under a round number. This many leave room for 16 warps.
REGISTERS = {"maxnreg": 128} if NVIDIA else {}
# For a launch of one program a row, which leaves most of the device idle anyway.
ALL_REGISTERS = {"maxnreg": 255} if NVIDIA else {}
# The fewest rows that tl.dot takes.
ROWS = tl.constexpr(16)
# This many programs of eight warps occupy a large GPU.
_FULL_DEVICE = 256
INF = tl.constexpr(float("inf"))


@triton.jit
def split_program(inner: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    program = tl.program_id(0).to(tl.int64)
    return program // inner, program % inner


@triton.jit
def dealt(part: tl.tensor, parts: int, SIZE: tl.constexpr, RUN: tl.constexpr = 32) -> tl.tensor:
    """One part's words, dealt out RUN at a time. That spreads the frequent words, whose ids are low."""
    lane = tl.arange(0, SIZE)
    return (lane // RUN * parts + tl.cast(part, tl.int32)) * RUN + lane % RUN


def programs_per_row(rows: int, spans: int) -> int:
    """Each program works out its row's threshold, so once the device is full, it takes several spans."""
    return triton.cdiv(spans, triton.cdiv(rows * spans, _FULL_DEVICE))
