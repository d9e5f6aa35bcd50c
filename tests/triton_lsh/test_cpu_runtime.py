"""The CPU kernels' threads, their cache on disk, and their code for other processors."""

import concurrent.futures
import functools
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from llvmlite import binding, ir

import triton_lsh
from triton_lsh import LSHHead, SignIndex
from triton_lsh._cpu import code_products, strip_products

from .heads import synthetic


def test_results_do_not_depend_on_the_threads_or_on_other_callers():
    weight, bias, states = synthetic(9001)
    head, before = LSHHead(weight, SignIndex.build(weight, states, bias), bias), torch.get_num_threads()

    def on(threads):
        torch.set_num_threads(threads)
        return [part.tolist() for part in head.top_k(states[:60].view(12, 5, -1), 9)]

    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        results = list(pool.map(on, [1, 2, 3, 2, 3, 5]))
    torch.set_num_threads(before)
    assert all(result == results[0] for result in results)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="moves the user's cache folder by XDG_CACHE_HOME")
def test_the_disk_cache_is_the_users_and_is_never_stale_or_fatal(tmp_path):
    shutil.copytree(
        Path(triton_lsh.__file__).parent, tmp_path / "triton_lsh", ignore=shutil.ignore_patterns("__pycache__")
    )
    program = """
import torch, triton_lsh
print(triton_lsh.ops.rescore(torch.ones(1, 1, 1), torch.ones(1, 1).bfloat16(), torch.tensor([[0]])).item())
"""

    def run():
        folders = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_CACHE_DIR": ""}
        environment = os.environ | folders | {"PYTHONDONTWRITEBYTECODE": "1"}
        return float(subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=environment))

    package = set((tmp_path / "triton_lsh").rglob("*"))
    assert run() == 1 and set((tmp_path / "triton_lsh").rglob("*")) == package
    [saved] = (tmp_path / "cache" / "triton-lsh").rglob("*.nbc")
    written = saved.stat().st_mtime_ns
    assert run() == 1 and saved.stat().st_mtime_ns == written
    # As in a container image. Root could write anyway, so the program fails if it has to compile.
    usual, refusing = program, "from numba.core import dispatcher; dispatcher._FunctionCompiler.compile = None"
    saved.parent.chmod(0o555)
    program = refusing + usual
    assert run() == 1
    saved.parent.chmod(0o755)
    program = usual
    saved.write_bytes(saved.read_bytes()[:-500] + bytes(500))
    assert run() == 1
    simd = tmp_path / "triton_lsh" / "_cpu" / "simd.py"
    simd.write_text(simd.read_text().replace("builder.shl(bits, ints(16))", "builder.shl(bits, ints(15))"))
    assert run() < 1e-9


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="builds a library to preload")
def test_a_preloaded_openmp_runtime_is_the_one_that_kernels_start(tmp_path):
    (tmp_path / "omp.c").write_text("void GOMP_parallel(void (*work)(void *), void *data) { work(data); }")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", tmp_path / "omp.so", tmp_path / "omp.c"], check=True)
    program = """
import ctypes, os
from triton_lsh._cpu.threads import team
assert team().start == ctypes.cast(ctypes.CDLL(os.environ["LD_PRELOAD"]).GOMP_parallel, ctypes.c_void_p).value
"""
    subprocess.run(
        [sys.executable, "-c", program], env=os.environ | {"LD_PRELOAD": str(tmp_path / "omp.so")}, check=True
    )


def assembly(emit, arguments, triple, features):
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * arguments), "inner_loop")
    builder = ir.IRBuilder(function.append_basic_block())
    emit(builder, *function.args)
    builder.ret_void()
    machine = binding.Target.from_triple(triple).create_target_machine(features=features, opt=3)
    return machine.emit_assembly(binding.parse_assembly(str(module)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("triple", "features", "product"),
    [
        ("aarch64-linux-gnu", "+neon", r"(mul|mla)\s+v\d+\.8h"),
        ("aarch64-linux-gnu", "+neon,+dotprod", r"sdot\s+v\d+\.4s"),
        ("x86_64-linux-gnu", "+avx2,+avx512bw,+avx512vl,+avx512vnni", "vpdpbusd"),
        ("x86_64-linux-gnu", "+avx2,+avxvnni", "vpdpbusd"),
    ],
)
def test_the_inner_loops_cross_compile_to_vector_code(triple, features, product):
    def for_cpu(emit):
        return lambda builder, *args: emit(builder, frozenset(features.split(",")), *args)

    build = functools.partial(assembly, triple=triple, features=features)
    assert len(re.findall(product, build(for_cpu(code_products.emit), 5))) >= 8
    assert len(re.findall(product, build(for_cpu(strip_products.emit_products), 6))) >= 16


@pytest.mark.slow
def test_the_tile_loop_cross_compiles_to_amx():
    def emit(builder, *args):
        strip_products.emit_tile_setup(builder)
        strip_products.emit_tile_products(builder, *args)

    text = assembly(emit, 6, "x86_64-linux-gnu", "+amx-tile,+amx-int8,+avx512f")
    assert [text.count(name) for name in ("ldtilecfg", "tileloadd", "tdpbssd", "tilestored")] == [1, 3, 2, 2]
