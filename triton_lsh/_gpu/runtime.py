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
INF = tl.constexpr(float("inf"))


@triton.jit
def split_program(inner: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    program = tl.program_id(0).to(tl.int64)
    return program // inner, program % inner
