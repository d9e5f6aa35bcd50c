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
from torch.utils._python_dispatch import TorchDispatchMode
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import JITFunction, create_function_from_signature

from triton_lsh._gpu.estimate import WORDS
from triton_lsh._gpu.runtime import try_a_launch
from triton_lsh._output_layer import OutputLayer
from triton_lsh.contract._ledger import stripes_of
from triton_lsh.contract._request import NoiseSource, Request, RowSettings, ScoreKind, Settings, WordEdits
from triton_lsh.contract._stages import Passed
from triton_lsh.ops._registry import OPERATIONS, flattened
from triton_lsh.sign._search import SignSearch

from .heads import empty, meta_head

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "sm_100": GPUTarget("cuda", 100, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
MAX_INSTRUCTIONS_PER_BYTE, MIN_WARPS, MAX_SPILLED_ELSEWHERE = 4.5, 16, 32
# The targets whose instructions are counted, and their shared memory for each multiprocessor.
SHARED_BYTES = {"sm_80": 164 * 1024, "sm_90": 228 * 1024}


def ints(*shape):
    return empty(*shape, dtype=torch.int32)


def longs(*shape):
    return empty(*shape, dtype=torch.int64)


def paper_calls(dtype, rows, vocabulary, dim, has_extras):
    head, hidden, ids = (
        meta_head(vocabulary, dim, dtype, has_extras)[0],
        empty(2, rows, dim, dtype=dtype),
        longs(2, 1024),
    )
    required = ids if has_extras else None
    yield "wta_hash", (hidden[0], ints(500, 3, 8))
    yield "cuckoo_lookup", (ints(rows, 500), ints(500, 1281, 3), ints(500, 2))
    yield "count_hits", (ints(rows, 500, 2), ints(500, vocabulary))
    yield "compact", (ints(2, rows, vocabulary), 1, 1024, required, 1)
    yield "rescore", (hidden, head.weight, ids, head.bias, dtype)
    sources, keys = (head.weight, head.bias, head.late_bias), ints(dim + 2)
    yield "word_sums", (*sources, keys)
    yield "check_words", (*sources, keys, longs(vocabulary), ints(stripes_of(vocabulary)), ints(1), empty(dim))


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "triton_lsh":
            self.calls.append((func._opname, args))
        return func(*args, **(kwargs or {}))


def search_calls():
    """Between them they have every branch that is settled while compiling."""

    def call(shape, rows, request):
        head, layout = meta_head(*shape)
        layer = OutputLayer(head.weight, head.bias, head.late_bias, head.scale, head.cap or None)
        with Recorder() as recorder:
            SignSearch(layer, layout, 1).step(empty(rows, 1, shape[1], dtype=shape[2]), request)
        return recorder.calls

    large, odd = (151936, 1024, torch.bfloat16), (50257, 136, torch.float32, True)
    seeds, ids, wide = NoiseSource(None, longs(48), longs(48)), longs(48, 7), empty(48, 50257)
    mask = empty(48, 50257, dtype=torch.bool)
    edits = WordEdits(ids, mask, wide, ids, empty(48, 7), ids, ids)
    each = RowSettings(empty(48), ints(48), *[empty(48)] * 5)
    reporting = Request(draws=True, best=5, report=int(ScoreKind.DRAW), accuracy=2e-4)
    beams = Request(best=24, beams=12, offsets=empty(48), accuracy=4e-4)
    yield from call(large, 1, Request(draws=True, certified=False, settings=Settings(0.0)))
    yield from call(large, 48, Request(draws=True, settings=Settings(0.7, 50.0, 0.9), noise=seeds))
    yield from call(odd, 48, reporting._replace(per_row=each, edits=edits, noise=NoiseSource(wide)))
    yield from call(odd, 48, beams._replace(whole_row=True, cut=1e-4, edits=WordEdits(wanted_ids=ids, lowered_ids=ids)))
    given = Request(tokens=longs(8), report=int(ScoreKind.LOGITS), accuracy=2e-4)
    yield from call((262144, 8192, torch.float16), 8, given)
    yield (
        "decide",
        flattened(wide, None, 50257, Request(draws=True, settings=Settings(top_p=0.9), noise=seeds), Passed()),
    )
    yield "decide", flattened(empty(48, 6000), longs(4, 6000), 50257, beams, Passed())


def calls():
    """Each dtype, with optional arguments present and absent, and sizes round, odd and 1."""
    yield from paper_calls(torch.float32, 12, 50257, 768, True)
    yield from paper_calls(torch.float16, 1, 262144, 8192, False)
    yield from paper_calls(torch.bfloat16, 48, 1668, 136, True)
    yield from search_calls()


def recorded_launches():
    launches = []
    with mock.patch.object(
        JITFunction, "run", lambda kernel, *args, grid, warmup, **kwargs: launches.append((kernel, args, kwargs))
    ):
        try_a_launch("meta")
        for name, args in calls():
            OPERATIONS[name].run_kernel("gpu", *args)
    return launches


def compile_launch(kernel, args, kwargs, target):
    """Specialise the arguments as a real launch would."""
    backend = make_backend(target)
    if target.backend != "cuda":
        kwargs = {name: value for name, value in kwargs.items() if name != "maxnreg"}
        kwargs |= {"PTX": False} if "PTX" in kwargs else {}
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


def usage(compiled, target, args):
    """Registers, shared bytes, spilled bytes, TF32 or not, minus the resident warps, and instructions a byte."""
    shared, warps = compiled.metadata.shared, compiled.metadata.num_warps
    if "cubin" not in compiled.asm:
        text = compiled.asm["amdgcn"]
        registers, spills = (int(re.search(rf"\.vgpr_{name}:\s+(\d+)", text)[1]) for name in ("count", "spill_count"))
        return registers, shared, 4 * spills, bool(re.search(r"v_mfma\w+xf32", text)), 0, 0
    text = dump(compiled, "-res-usage")
    registers, stack, local = (int(re.search(rf"{name}:(\d+)", text)[1]) for name in ("REG", "STACK", "LOCAL"))
    resident = per_byte = 0
    if target in SHARED_BYTES:
        # Registers are given out eight a thread at a time, and each program also takes 1 KiB of shared memory.
        programs = min(65536 // (-(-registers // 8) * 8 * 32 * warps), SHARED_BYTES[target] // (shared + 1024), 32)
        resident = min(programs * warps, 64)
        if compiled.name == "scan_kernel":
            # Every thread runs the loop's instructions, and one turn takes WORDS codes of DEPTH bytes.
            per_byte = len(matrix_loop(compiled)) * 32 * warps / (WORDS.value * args[-1])
    return registers, shared, stack + local, bool(re.search("[.:]tf32", compiled.asm["ptx"])), -resident, per_byte


def survey(target):
    found = collections.defaultdict(list)
    for kernel, args, kwargs in recorded_launches():
        found[kernel.__name__].append(usage(compile_launch(kernel, args, kwargs, TARGETS[target]), target, args))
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
                f"{registers} / {shared / 1024:.1f} / {spilled}"
                + f" / {-fewest}" * bool(fewest)
                + f" / {per_byte:.2f}" * bool(per_byte)
            )
            broken = {
                "spills": spilled > (0 if target in SHARED_BYTES else MAX_SPILLED_ELSEWHERE),
                "TF32": tf32,
                "too few warps": 0 < -fewest < MIN_WARPS,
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
