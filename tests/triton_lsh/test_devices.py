"""A GPU on which the kernels cannot run. CPU tensors stand in for its tensors."""

import contextlib

import pytest
import torch

from triton_lsh import ops
from triton_lsh.ops import _devices, _registry

from .calls import valid_calls

GPU = torch.device("cuda", 0)


@pytest.fixture(autouse=True)
def a_gpu(monkeypatch):
    monkeypatch.setattr(_devices, "HAS_TRITON", True)
    monkeypatch.setattr(_devices, "_OBSTACLES", {})
    monkeypatch.setattr(_devices, "_WARNED", set())
    monkeypatch.setattr(torch.cuda, "device", lambda device: contextlib.nullcontext())
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "Tesla T4")
    yield
    _devices._OBSTACLES.clear()


def fail(*args):
    raise RuntimeError("Failed to find C compiler.\nPages of output.")


@pytest.mark.parametrize(
    ("capability", "cause"), [((7, 5), "sm_80 on, and this is a Tesla T4"), ((9, 0), "C compiler")]
)
def test_an_old_gpu_or_a_missing_compiler_is_named_once(monkeypatch, capability, cause):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    monkeypatch.setattr(_devices, "_try_a_launch", fail)
    assert not ops.has_kernels(GPU) and ops.has_kernels("cpu")
    with pytest.warns(UserWarning, match=cause) as caught:
        reasons = {ops.missing_kernels(GPU) for _ in range(3)}
    assert len(caught) == len(reasons) == 1 and "Pages" not in reasons.pop()


@pytest.mark.parametrize("name", ["estimate", "decide", "count_hits"])
def test_a_kernel_that_does_not_compile_gives_one_warning_and_the_right_answer(monkeypatch, name):
    operation, args = _registry.OPERATIONS[name], valid_calls()[name]
    monkeypatch.setattr(_registry, "launcher", lambda backend, name: fail)
    with pytest.warns(UserWarning, match=f"kernels of {name} cannot run") as caught:
        results = [operation.run_cuda(*args) for _ in range(2)]
    torch.testing.assert_close(results, [operation.run_twin(*args)] * 2)
    assert len(caught) == 1 and not ops.has_kernels("cpu")
