"""What holds for every operation."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from triton_lsh import ops
from triton_lsh.ops._registry import OPERATIONS

from .calls import valid_calls

every_operation = pytest.mark.parametrize("name", OPERATIONS)


@every_operation
def test_passes_opcheck(name):
    results = torch.library.opcheck(getattr(torch.ops.triton_lsh, name), valid_calls()[name])
    assert set(results.values()) == {"SUCCESS"}


@every_operation
def test_compiles_as_one_graph(name):
    args, function = valid_calls()[name], getattr(ops, name)
    torch.testing.assert_close(torch.compile(function, fullgraph=True, backend="aot_eager")(*args), function(*args))


@every_operation
def test_a_wrong_shape_dtype_or_device_is_named(name):
    args = valid_calls()[name]
    for place, argument in enumerate(getattr(torch.ops.triton_lsh, name).default._schema.arguments):
        if torch.is_tensor(args[place]):
            for wrong in (args[place][None], args[place].to(torch.int8)):
                with pytest.raises((TypeError, ValueError), match=argument.name):
                    getattr(ops, name)(*args[:place], wrong, *args[place + 1 :])
            if sum(map(torch.is_tensor, args)) == 1:
                continue
            with pytest.raises(ValueError, match=r"\w+ is on .*, but the other"):
                getattr(ops, name)(*args[:place], args[place].to("meta"), *args[place + 1 :])


@every_operation
def test_no_rows_give_no_results(name):
    args = valid_calls()[name]
    emptied = [
        arg[:0] if torch.is_tensor(arg) and len(arg) == len(args[0]) and (not place or len(arg) == 2) else arg
        for place, arg in enumerate(args)
    ]
    if name == "sign_step":
        emptied = [*(arg[:0] for arg in args[:3]), *args[3:]]
    results = getattr(ops, name)(*emptied)
    assert all(result.numel() == 0 for result in (results if isinstance(results, tuple) else [results]))


def test_sizes_that_disagree_are_named():
    hidden, weight, ids, bias = valid_calls()["rescore"]
    with pytest.raises(ValueError, match=r"bias must have shape \[vocabulary=1668\]"):
        ops.rescore(hidden, weight, ids, bias[:-1])
    with pytest.raises(ValueError, match="codes"):
        _, centre, projection, codes, words = valid_calls()["sign_scan"]
        ops.sign_scan(hidden, centre, projection, codes[:, :-1], words)


@pytest.mark.parametrize(("window", "hashes"), [(2, 31), (16, 8), (3, 20)])
def test_a_band_must_fit_in_31_bits(window, hashes):
    with pytest.raises(ValueError, match=r"hashes_per_band \* log2\(window\)"):
        ops.wta_hash(torch.zeros(1, 20), torch.zeros((1, hashes, window), dtype=torch.int32))


def test_works_without_transformers_or_triton_and_keeps_torchs_threads():
    program = """
import sys
sys.modules["transformers"] = sys.modules["triton"] = None
import torch, triton_lsh
torch.set_num_threads(1)
assert triton_lsh.ops.rescore(torch.ones(1, 1, 3), torch.ones(2, 3), torch.tensor([[1]])).item() == 3
assert torch.get_num_threads() == 1
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize(("cpu", "features"), [("generic", ""), ("haswell", "+avx,+avx2,+fma,+f16c")])
def test_cpu_kernels_are_right_on_other_instruction_sets(cpu, features):
    if features and torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        pytest.skip("this CPU cannot run AVX2")
    files = [
        str(path)
        for kind in ("sign_step", "rescore", "wta_hash")
        for path in Path(__file__).parent.glob(f"test_{kind}.py")
    ]
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        "-k",
        "not twin and not triton- and not triton]",
        *files,
    ]
    result = subprocess.run(
        command,
        env={**os.environ, "NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
