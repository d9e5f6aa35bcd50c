"""Read the Triton kernels' machine code for real GPUs, which needs none: `python -m tests.triton_lsh.machine_code`.

It runs the launchers with their launches recorded, compiles each launch, and prints the most that each kernel uses.
It exits with 1 on a spill, on TF32, on too few resident warps, or on a scan that takes too many instructions.
With --no-limits it only prints those, for versions of Triton that the kernels were not tuned on.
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
from triton.runtime.jit import JITFunction, create_function_from_signature

from triton_lsh.ops._registry import OPERATIONS
from triton_lsh.ops._sign_layout import TERMS, padded_columns
from triton_lsh.ops._wta_layout import segments_of

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "sm_100": GPUTarget("cuda", 100, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
MAX_INSTRUCTIONS_PER_BYTE, MIN_WARPS = 3, 16
# These run one program for each row or item, too few to fill a device.
ALONE = {"decide_kernel", "pick_kernel"}
# The targets whose instructions are counted, and their shared memory for each multiprocessor.
SHARED_BYTES = {"sm_80": 164 * 1024, "sm_90": 228 * 1024}


def calls():
    """Each dtype, with optional arguments present and absent, and sizes round, odd and 1."""
    for dtype, rows, vocabulary, dim, extras in [
        (torch.float32, 12, 50257, 768, True),
        (torch.float16, 1, 262144, 8192, False),
        (torch.bfloat16, 48, 1668, 136, True),
        (torch.bfloat16, 1, 151936, 1024, False),
    ]:

        def empty(*shape, dtype=torch.float32):
            return torch.empty(shape, dtype=dtype, device="meta")

        def ints(*shape):
            return empty(*shape, dtype=torch.int32)

        width = -(-dim // 64) * 64
        hidden, weight = empty(2, rows, dim, dtype=dtype), empty(vocabulary, dim, dtype=dtype)
        columns = padded_columns(vocabulary)
        codes, planes = (
            empty(*shape, dtype=torch.uint8)
            for shape in ((-(-vocabulary // 64) * 64, width // 2), (0, columns // 64, width // 8, 64))
        )
        layout = empty(dim), empty(width + 1, dim), codes, planes, empty(TERMS, columns), empty(3)
        per_row, ids = empty(2, rows), empty(2, 1024, dtype=torch.int64)
        bias, offsets, required = (empty(vocabulary, dtype=dtype), per_row, ids) if extras else (None, None, None)
        yield "wta_hash", (hidden[0], ints(500, 3, 8))
        yield "cuckoo_lookup", (ints(rows, 500), ints(500, 1281, 3), ints(500, 2))
        yield "count_hits", (ints(rows, 500, 2), ints(500, vocabulary))
        yield "compact", (ints(2, rows, vocabulary), 1, 1024, required, 1)
        yield "rescore", (hidden, weight, ids, bias)
        projection = empty(0 if rows == 48 else dim, dim)
        words = empty(500, vocabulary, dtype=torch.int16), ints(500, 1281, 2 + segments_of(vocabulary)), ints(500, 2)
        wta = empty(dim), projection, ints(500, 3, 8), *words, empty(vocabulary, dtype=torch.uint8)
        favour, banned = (
            empty(2, rows, vocabulary, dtype=kind) if extras else None for kind in (torch.int16, torch.uint8)
        )
        listing = 3, 6000, 8, required, favour
        yield (
            "wta_step",
            (hidden, weight, bias, bias, 1.0, 30.0 * extras, *wta, *listing, 2 * rows, 1.0, offsets, banned),
        )
        yield "normalise", (empty(2, rows, 1000), offsets)
        marks = empty(2, rows, columns, dtype=torch.uint8) if extras else None
        head = weight, bias, bias, 1.0, 30.0 * extras
        for whole_row in (False, True):
            query = 2 * rows, 1e-4 * (extras or whole_row), 1.0, extras and whole_row, True, whole_row, 4
            yield "sign_step", (hidden, offsets, marks, *head, *layout, *query)
        if rows == 1:
            # One row in all, which Triton compiles apart.
            yield "sign_step", (hidden[:1], None, None, *head, *layout, 1, 0.0, 1.0, False, True, False, 4)
        states, wide = hidden[0], empty(rows, vocabulary)
        seeds = (None, empty(rows, dtype=torch.int64), empty(rows, dtype=torch.int64))
        edits = (wide, wide, *seeds, 0, 5, 1 + (rows > 12)) if extras else (None, None, wide, None, None, 0, 0, 0)
        settings = [empty(rows), ints(rows), *[empty(rows)] * 5] if extras else [None] * 7
        rules = settings, [0.7, 50.0, 0.9, 0.0, 1.0, 0.0, 0.0], *edits
        yield "sign_draw", (states, *rules, *head, *layout, rows > 12, 4)
        if rows != 48 and dim != 8192:
            yield "draw", (wide, *rules)


def recorded_launches():
    launches = []
    with mock.patch.object(
        JITFunction, "run", lambda kernel, *args, grid, warmup, **kwargs: launches.append((kernel, args, kwargs))
    ):
        for name, args in calls():
            OPERATIONS[name].run_kernel("gpu", *args)
    return launches


def compile_launch(kernel, args, kwargs, target):
    """Specialise the arguments as a real launch would."""
    backend = make_backend(target)
    if target.backend != "cuda":
        kwargs = {name: False if name == "PTX" else value for name, value in kwargs.items() if name != "maxnreg"}
    bound, specialisation, options = create_function_from_signature(kernel.signature, kernel.params, backend)(
        *args, **kwargs
    )
    options, signature, constants, attributes = kernel._pack_args(backend, kwargs, bound, specialisation, options)
    return triton.compile(ASTSource(kernel, signature, constants, attributes), target=target, options=options.__dict__)


def dump(compiled, *flags):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        tool = triton.knobs.nvidia.nvdisasm if flags == ("-c",) else triton.knobs.nvidia.cuobjdump
        return subprocess.check_output([tool.path, *flags, file.name], text=True, stderr=subprocess.DEVNULL)


def matrix_loop(compiled):
    """The instructions of the shortest loop that multiplies integer matrices."""
    lines, loops = dump(compiled, "-c").splitlines(), []
    labels = {line.strip(": "): place for place, line in enumerate(lines) if re.fullmatch(r"\s*\.L_x_\d+:", line)}
    for place, line in enumerate(lines):
        if (jump := re.search(r"BRA.*(\.L_x_\d+)", line)) and labels[jump[1]] < place:
            loops.append([line for line in lines[labels[jump[1]] : place + 1] if re.match(r"\s*/\*[0-9a-f]+\*/", line)])
    return min((loop for loop in loops if any(re.search("IG?MMA", line) for line in loop)), key=len)


def usage(compiled, target, kernel, kwargs):
    """Registers, shared bytes, spilled bytes, TF32 or not, minus the resident warps, and instructions a byte."""
    shared, warps = compiled.metadata.shared, compiled.metadata.num_warps
    if "cubin" not in compiled.asm:
        text = compiled.asm["amdgcn"]
        registers, spills = (int(re.search(rf"\.vgpr_{name}:\s+(\d+)", text)[1]) for name in ("count", "spill_count"))
        return registers, shared, 4 * spills, "xf32" in text, 0, 0
    text = dump(compiled, "-res-usage")
    registers, stack, local = (int(re.search(rf"{name}:(\d+)", text)[1]) for name in ("REG", "STACK", "LOCAL"))
    resident = per_byte = 0
    if target in SHARED_BYTES:
        # Registers are given out eight a thread at a time, and each program also takes 1 KiB of shared memory.
        programs = min(65536 // (-(-registers // 8) * 8 * 32 * warps), SHARED_BYTES[target] // (shared + 1024), 32)
        resident = min(programs * warps, 64)
        if "PTX" in kwargs:
            # Every thread runs the loop's instructions, and one turn takes TILE words of DEPTH bytes.
            per_byte = len(matrix_loop(compiled)) * 32 * warps / (kernel.__globals__["TILE"].value * kwargs["DEPTH"])
    return registers, shared, stack + local, bool(re.search("[.:]tf32", compiled.asm["ptx"])), -resident, per_byte


def survey(target):
    found = collections.defaultdict(list)
    for kernel, args, kwargs in recorded_launches():
        found[kernel.__name__].append(
            usage(compile_launch(kernel, args, kwargs, TARGETS[target]), target, kernel, kwargs)
        )
    return {name: [max(column) for column in zip(*rows, strict=True)] for name, rows in found.items()}


def main(targets):
    with concurrent.futures.ProcessPoolExecutor(2) as pool:
        surveys = list(pool.map(survey, targets))
    print(f"| kernel | {' | '.join(targets)} |\n|{'---|' * (len(targets) + 1)}")
    faults = []
    for name in surveys[0]:
        cells = []
        for target, found in zip(targets, surveys, strict=True):
            registers, shared, spilled, tf32, fewest, per_byte = found[name]
            cells.append(
                f"{registers} / {shared / 1024:.1f}"
                + f" / {-fewest}" * bool(fewest)
                + f" / {per_byte:.2f}" * bool(per_byte)
            )
            broken = {
                "spills": spilled,
                "TF32": tf32,
                "too few warps": 0 < -fewest < MIN_WARPS and name not in ALONE,
                "too many instructions": per_byte > MAX_INSTRUCTIONS_PER_BYTE,
            }
            faults += [f"{name} on {target}: {fault}" for fault, present in broken.items() if present]
        print(f"| {name} | {' | '.join(cells)} |")
    return "\n".join(faults) or 0


if __name__ == "__main__":
    faults = main([name for name in sys.argv[1:] if name != "--no-limits"] or list(TARGETS))
    if faults and "--no-limits" in sys.argv:
        print(faults)
    else:
        sys.exit(faults)
