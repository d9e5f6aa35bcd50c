"""What the Triton kernels share. Grids have one axis, since the others stop at 65,535, and offsets are 64-bit.

Block sizes are fixed or follow from the shapes. Autotuning would synchronise, allocate, and crash under threads.
"""

from typing import Any

import torch
import triton
import triton.language as tl

from .._compiling import announced

INTERPRETED = bool(triton.knobs.runtime.interpret)
NVIDIA = not INTERPRETED and not torch.version.hip
# Every launch passes one of these. If products fuse with sums, the threads of a reduction can round it differently.
OPTIONS = {"enable_fp_fusion": False}
# Left to itself, ptxas spills a few words to stay under a round number. This many registers leave room for 16 warps.
LARGE_OPTIONS = OPTIONS | ({"maxnreg": 128} if NVIDIA else {})
INF = tl.constexpr(float("inf"))


def launched(kernel: Any) -> Any:
    """For a kernel that the host launches: say so while it compiles. Triton's interpreter has no such step."""
    if hasattr(kernel, "_do_compile"):
        kernel._do_compile = announced(f"a variant of the GPU's {kernel.__name__}")(kernel._do_compile)
    return kernel


def ceiling(count: int, size: int) -> int:
    """As `triton.cdiv`, which takes the host several microseconds."""
    return -(-count // size)


def rows_together(rows: int) -> int:
    """How many rows a program multiplies at once. tl.dot takes at least 16."""
    return 16 if rows <= 16 else 32


@triton.jit
def split_program(inner: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The quotient and the remainder, as int64. They are divided in 32 bits, which is several times faster."""
    program = tl.program_id(0).to(tl.uint32)
    divisor = tl.cast(inner, tl.uint32)
    return (program // divisor).to(tl.int64), (program % divisor).to(tl.int64)


@launched
@triton.jit
def trial_kernel(out: tl.tensor) -> None:
    tl.store(out, 1)


def try_a_launch(device: torch.device) -> None:
    trial_kernel[(1,)](torch.empty(1, dtype=torch.int32, device=device), **OPTIONS)
