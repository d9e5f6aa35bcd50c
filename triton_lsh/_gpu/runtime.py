"""What the Triton kernels share. Grids have one axis, since the others stop at 65,535, and offsets are 64-bit."""

from typing import Any

import torch
import triton
import triton.language as tl

INTERPRETED = bool(triton.knobs.runtime.interpret)
# The fewest rows that tl.dot takes.
ROWS = tl.constexpr(16)
INF = tl.constexpr(float("inf"))


def tuned(choices: list[dict[str, int]], key: list[str], registers: int | None = None, **options: Any) -> Any:
    """Autotune over block sizes and `num_warps`. The interpreter cannot time, so it takes the first choice.

    `registers` is for a kernel where ptxas, left to itself, spills a few words to stay under a round number.
    """
    registers = None if torch.version.hip else registers
    configs = [
        triton.Config(
            {name: size for name, size in choice.items() if name.isupper()}, choice["num_warps"], maxnreg=registers
        )
        for choice in choices
    ]
    return triton.autotune(configs[:1] if INTERPRETED else configs, key=key, **options)


@triton.jit
def split_program(inner: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    program = tl.program_id(0).to(tl.int64)
    return program // inner, program % inner


@triton.jit
def arrived_last(ticket: tl.tensor, programs: tl.tensor) -> tl.tensor:
    """True in exactly one of `programs` programs, which may then read what all of them stored. Nobody waits.

    No race: the barrier puts every thread's stores before the ticket, and the ticket's release and acquire put them
    before the last program's loads. That program is alone with the ticket, and zeroes it for the next launch.
    """
    tl.debug_barrier()
    last = tl.atomic_add(ticket, 1, sem="acq_rel", scope="gpu") == programs - 1
    tl.debug_barrier()
    tl.store(ticket, 0, mask=last)
    return last
