"""What holds for every operation."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map_only

from triton_lsh import ops
from triton_lsh.ops._registry import OPERATIONS

from ..calls import valid_calls

every_operation = pytest.mark.parametrize("name", OPERATIONS)
# A message names a field without its group.
SHORT, SHOWN_AS = re.compile("^(settings|per_row|edits|noise)_"), {"noise_table": "noise"}


def function_of(name):
    """It takes the arguments one by one, and goes through the public function where that has the same ones."""
    operation, public = OPERATIONS[name], getattr(ops, name, None)
    if public is None or name == "best_estimates":
        return getattr(torch.ops.triton_lsh, name)
    return lambda *args: public(*operation.grouped(args))


@pytest.mark.slow
@every_operation
def test_passes_opcheck(name):
    results = torch.library.opcheck(getattr(torch.ops.triton_lsh, name), valid_calls()[name])
    assert set(results.values()) == {"SUCCESS"}


@pytest.mark.slow
@every_operation
def test_compiles_as_one_graph(name):
    args, function = valid_calls()[name], getattr(torch.ops.triton_lsh, name)
    if hasattr(ops, name):
        # The public `best_estimates` works out its last argument by itself.
        function, args = getattr(ops, name), OPERATIONS[name].grouped(args)[: 3 if name == "best_estimates" else None]
    compiled, expected = torch.compile(function, fullgraph=True, backend="aot_eager")(*args), function(*args)
    # Compiled code cannot read the rows' top_k, so it leaves more room for leaders.
    torch.testing.assert_close(compiled[:, : expected.shape[1]] if name == "best_estimates" else compiled, expected)


@every_operation
def test_a_wrong_shape_dtype_or_device_is_named(name):
    args = valid_calls()[name]
    for place, argument in enumerate(getattr(torch.ops.triton_lsh, name).default._schema.arguments):
        if torch.is_tensor(args[place]):
            for wrong in (args[place][None], args[place].to(torch.uint16)):
                with pytest.raises(
                    (TypeError, ValueError), match=SHOWN_AS.get(argument.name, SHORT.sub("", argument.name))
                ):
                    function_of(name)(*args[:place], wrong, *args[place + 1 :])
            if sum(map(torch.is_tensor, args)) == 1:
                continue
            with pytest.raises(ValueError, match=r"\w+ is on .*, but the other"):
                function_of(name)(*args[:place], args[place].to("meta"), *args[place + 1 :])


@pytest.mark.parametrize("name", [name for name in OPERATIONS if name not in ("word_sums", "check_words")])
def test_no_rows_give_no_results(name):
    args = valid_calls()[name]
    emptied = [
        arg[:0] if torch.is_tensor(arg) and len(arg) == len(args[0]) and (not place or len(arg) == 2) else arg
        for place, arg in enumerate(args)
    ]
    if name in ("best_estimates", "threshold", "decide"):
        emptied = tree_map_only(torch.Tensor, lambda arg: arg[:0] if len(arg) == 2 and arg.ndim < 4 else arg, args)
    results = function_of(name)(*emptied)
    assert all(result.numel() == 0 for result in (results if isinstance(results, tuple) else [results]))


@every_operation
def test_no_axis_of_any_tensor_can_be_cut_short_unnoticed(name):
    """The call is refused, or it is a valid one, on which the kernel does what its twin does."""
    args, refused = valid_calls()[name], 0
    for place, arg in enumerate(args):
        for axis, size in enumerate(arg.shape if torch.is_tensor(arg) else ()):
            for shorter in {0, size // 2, max(size - 1, 0), max(size - 64, 0)} - {size}:
                cut = (*args[:place], arg.narrow(axis, 0, shorter).contiguous(), *args[place + 1 :])
                try:
                    ours = function_of(name)(*cut)
                except ValueError:
                    refused += 1
                    continue
                ours, twin = (tree_leaves(found) for found in (ours, OPERATIONS[name].run_twin(*cut)))
                assert [part.shape for part in ours] == [part.shape for part in twin], (place, axis, shorter)
                # The first result is the answer. Others, such as a count of rescored words, may differ.
                torch.testing.assert_close(ours[0], twin[0], atol=1e-4, rtol=1e-5)
    assert refused


def test_a_projection_narrower_than_the_states_is_refused():
    hidden, layout, *_ = OPERATIONS["estimate"].grouped(valid_calls()["estimate"])
    narrow = {"projection": layout.projection[:65], "codes": layout.codes[:, :32]}
    with pytest.raises(ValueError, match="at least as many as its 72 columns"):
        ops.estimate(hidden, layout._replace(**narrow))


def test_sizes_that_disagree_are_named():
    hidden, weight, ids, bias, _ = valid_calls()["rescore"]
    with pytest.raises(ValueError, match=r"bias must have shape \[vocabulary=1668\]"):
        ops.rescore(hidden, weight, ids, bias[:-1])


@pytest.mark.parametrize(("window", "hashes"), [(2, 31), (16, 8), (3, 20)])
def test_a_band_must_fit_in_31_bits(window, hashes):
    with pytest.raises(ValueError, match=r"hashes_per_band \* log2\(window\)"):
        ops.wta_hash(torch.zeros(1, 20), torch.zeros((1, hashes, window), dtype=torch.int32))


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(("cpu", "features"), [("generic", ""), ("haswell", "+avx,+avx2,+fma,+f16c")])
def test_cpu_kernels_are_right_on_other_instruction_sets(cpu, features):
    if cpu == "haswell" and torch.backends.cpu.get_cpu_capability() == "AVX2":
        pytest.skip("the other tests run these loops")
    if features and torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        pytest.skip("this CPU cannot run AVX2")
    names = "step", "rescore", "wta_hash", "sample", "noise", "wta_step"
    files = [str(path) for name in names for path in Path(__file__).parents[1].rglob(f"test_{name}.py")]
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        "-n0",
        "-m",
        "not slow",
        "-k",
        "not twin",
        *files,
    ]
    result = subprocess.run(
        command,
        env={**os.environ, "NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]


@pytest.mark.slow
def test_tritons_switch_for_its_interpreter_sends_cpu_tensors_to_the_triton_kernels():
    pytest.importorskip("triton")
    program = """
import sys, torch
from triton_lsh import LSHHead, SignIndex
torch.manual_seed(0)
weight, states = torch.randn(3000, 64), torch.randn(300, 64)
drawn = LSHHead(weight, SignIndex.build(weight, states)).sample(states[:2], temperature=0)
assert torch.equal(drawn.tokens, (states[:2] @ weight.T).argmax(1)) and drawn.scored.max() < 1000
for stage in ("estimate", "threshold", "compact", "rescore", "decide"):
    assert f"triton_lsh._gpu.{stage}" in sys.modules and f"triton_lsh._cpu.{stage}" not in sys.modules, stage
"""
    assert subprocess.run([sys.executable, "-c", program], env=os.environ | {"TRITON_INTERPRET": "1"}).returncode == 0
