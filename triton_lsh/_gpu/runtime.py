"""What the Triton kernels share. Grids have one axis, since the others stop at 65,535, and offsets are 64-bit.

Block sizes are fixed or follow from the shapes. Autotuning would synchronise, allocate, and crash under threads.
"""

import triton
import triton.language as tl

INTERPRETED = bool(triton.knobs.runtime.interpret)
# The fewest rows that tl.dot takes.
ROWS = tl.constexpr(16)
INF = tl.constexpr(float("inf"))


@triton.jit
def split_program(inner: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    program = tl.program_id(0).to(tl.int64)
    return program // inner, program % inner
