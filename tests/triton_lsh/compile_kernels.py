"""Compile every Triton kernel for real GPUs, which needs none: `python -m tests.triton_lsh.compile_kernels`.

It runs the launchers with their launches recorded, then compiles each launch in every configuration, and prints the
most that each kernel uses. It exits with 1 on a spill, or on TF32.
"""

import collections
import concurrent.futures
import re
import subprocess
import sys
import tempfile
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.autotuner import Autotuner
from triton.runtime.jit import create_function_from_signature

from triton_lsh.ops._registry import OPERATIONS

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "sm_100": GPUTarget("cuda", 100, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}


def calls():
    """Each dtype and each code width, with optional arguments present and absent, and sizes round, odd and 1."""
    for dtype, bits, rows, vocabulary, dim, extras in [
        (torch.float32, 4, 12, 50257, 768, True),
        (torch.float16, 2, 1, 262144, 8192, False),
        (torch.bfloat16, 1, 48, 1668, 72, True),
    ]:

        def empty(*shape, dtype=torch.float32):
            return torch.empty(shape, dtype=dtype, device="meta")

        def ints(*shape):
            return empty(*shape, dtype=torch.int32)

        width = -(-dim // 64) * 64
        hidden, weight = empty(2, rows, dim, dtype=dtype), empty(vocabulary, dim, dtype=dtype)
        index = (
            empty(dim),
            empty(width + 1, dim),
            ints(-(-vocabulary // 64), width * bits // 32, 64),
            empty(3, vocabulary),
        )
        per_row, ids = empty(2, rows), empty(2, 1024, dtype=torch.int64)
        bias, offsets, required = (empty(vocabulary, dtype=dtype), per_row, ids) if extras else (None, None, None)
        yield "wta_hash", (hidden[0], ints(500, 3, 8))
        yield "cuckoo_lookup", (ints(rows, 500), ints(500, 1281, 3), ints(500, 2))
        yield "count_hits", (ints(rows, 500, 2), ints(500, vocabulary))
        yield "compact", (ints(2, rows, vocabulary), 1, 1024, required, 1)
        yield "rescore", (hidden, weight, ids, bias)
        yield "normalise", (empty(2, rows, 1000), offsets)
        yield "sign_scan", (hidden, *index)
        yield (
            "sign_select",
            (empty(2, rows, vocabulary), per_row, per_row, empty(vocabulary), 1024, offsets, required, extras),
        )
        yield "sign_top_k", (hidden, weight, bias, *index, offsets, rows, 1024, extras)


def recorded_launches():
    launches = []
    with mock.patch.object(
        Autotuner, "run", lambda tuner, *args, grid, warmup, **kwargs: launches.append((tuner, args, kwargs))
    ):
        for name, args in calls():
            OPERATIONS[name].run_kernel("gpu", *args)
    return launches


def compile_launch(kernel, args, kwargs, target):
    """Specialise the arguments as a real launch would."""
    backend = make_backend(target)
    kwargs = {name: value for name, value in kwargs.items() if name != "maxnreg" or target.backend == "cuda"}
    bound, specialisation, options = create_function_from_signature(kernel.signature, kernel.params, backend)(
        *args, **kwargs
    )
    options, signature, constants, attributes = kernel._pack_args(backend, kwargs, bound, specialisation, options)
    return triton.compile(ASTSource(kernel, signature, constants, attributes), target=target, options=options.__dict__)


def usage(compiled):
    """(registers, shared bytes, spilled bytes, uses TF32)"""
    if "cubin" not in compiled.asm:
        text = compiled.asm["amdgcn"]
        registers, spills = (int(re.search(rf"\.vgpr_{name}:\s+(\d+)", text)[1]) for name in ("count", "spill_count"))
        return registers, compiled.metadata.shared, 4 * spills, "xf32" in text
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        text = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    registers, stack, local = (int(re.search(rf"{name}:(\d+)", text)[1]) for name in ("REG", "STACK", "LOCAL"))
    return (
        registers,
        compiled.metadata.shared,
        stack + local,
        ".tf32" in compiled.asm["ptx"] or "::tf32" in compiled.asm["ptx"],
    )


def survey(target):
    found = collections.defaultdict(list)
    for tuner, args, kwargs in recorded_launches():
        for config in tuner.configs:
            found[tuner.fn.__name__].append(
                usage(compile_launch(tuner.fn, args, kwargs | config.all_kwargs(), TARGETS[target]))
            )
    return {name: [max(column) for column in zip(*rows, strict=True)] for name, rows in found.items()}


def main():
    with concurrent.futures.ProcessPoolExecutor(2) as pool:
        surveys = list(pool.map(survey, TARGETS))
    print(f"| kernel | {' | '.join(TARGETS)} |\n|{'---|' * (len(TARGETS) + 1)}")
    faults = 0
    for name in surveys[0]:
        cells = []
        for registers, shared, spilled, tf32 in (found[name] for found in surveys):
            cells.append(f"{registers} / {shared / 1024:.1f}" + f" SPILLS {spilled}" * bool(spilled) + " TF32" * tf32)
            faults += bool(spilled) + tf32
        print(f"| {name} | {' | '.join(cells)} |")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
