import importlib.util
import os
import shutil
import sys
import tempfile

import hypothesis
import pytest
import torch
from torch.utils._pytree import tree_map_only

from . import interpreter

os.environ["TRITON_LSH_CACHE"] = "off"
# Only the tests that ask for Triton get its interpreter. The PTX emulator, if it is loaded, wants compiled kernels.
os.environ.pop("TRITON_INTERPRET", None)
if importlib.util.find_spec("triton") and not torch.cuda.is_available() and "ptx_rig" not in sys.modules:
    interpreter.start()

from triton_lsh.ops import _devices, _registry
from triton_lsh.sampling import _race

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(hypothesis.HealthCheck)
)
hypothesis.settings.load_profile("seeded")

_real_launcher = _registry.launcher


def _launch_through(compute, name, args):
    count = len(_registry.OPERATIONS[name].annotations)
    results = compute(name, _registry.flattened(*args[:count]))
    for out, result in zip(args[count:], results if isinstance(results, tuple) else [results], strict=True):
        assert (out.shape, out.dtype) == (result.shape, result.dtype)
        out.copy_(result)


def _by_twin(name, args):
    return _registry.OPERATIONS[name].run_twin(*args)


def _on_cuda(name, args):
    operation, moved = getattr(torch.ops.triton_lsh, name), tree_map_only(torch.Tensor, torch.Tensor.cuda, args)
    results = operation(*moved)
    for declared, given, there in zip(operation.default._schema.arguments, args, moved, strict=True):
        if declared.name in _registry.OPERATIONS[name].writes:
            given.copy_(there)
    return results


def _launcher_for(backend):
    def launcher(kind, name):
        def launch(*args):
            first = _registry.flattened(*args)[0]
            if first.is_cpu and backend == "twin":
                return _launch_through(_by_twin, name, args)
            if first.is_cpu and backend == "triton" and torch.cuda.is_available():
                return _launch_through(_on_cuda, name, args)
            return _real_launcher(kind, name)(*args)

        return launch

    return launcher


@pytest.fixture
def use_backend(monkeypatch):
    """Make the public operations on CPU tensors run another implementation. Triton runs on CUDA if there is one."""

    def use(backend):
        if backend == "triton" and not importlib.util.find_spec("triton"):
            pytest.skip("Triton is not installed")
        monkeypatch.setattr(_devices, "INTERPRETS", backend == "triton")
        monkeypatch.setattr(_registry, "launcher", _launcher_for(backend))

    return use


@pytest.fixture(params=["cpu", "twin", "triton"])
def backend(request, use_backend):
    use_backend(request.param)
    # This mode fills torch.empty with NaN or the largest integer, so that reading unwritten memory fails.
    torch.use_deterministic_algorithms(True, warn_only=True)
    yield request.param
    torch.use_deterministic_algorithms(False)


@pytest.fixture(autouse=True)
def devices_always_hash(request, monkeypatch):
    """On a GPU a tiny head's dense product would win the race. On a CPU, the race is as users get it."""
    if not request.node.get_closest_marker("racing"):
        usual = _race._is_in_doubt
        monkeypatch.setattr(_race, "_is_in_doubt", lambda hidden, weight: hidden.is_cpu and usual(hidden, weight))


@pytest.fixture(autouse=True)
def no_device_is_given_up():
    """A kernel that fails on a GPU gives way to its twin, which would pass most tests."""
    yield
    failures = {device: why for device, why in _devices._OBSTACLES.items() if why.startswith("the kernels of")}
    for device in failures:
        del _devices._OBSTACLES[device]
    assert not failures


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="give the property tests thirty times as many examples")


def pytest_configure(config):
    os.environ["TRITON_LSH_TEST_EXAMPLES"] = "30" if config.getoption("long") else "1"
    # Workers and subprocesses inherit this, so that each trained model is calibrated once in a run.
    if "TRITON_LSH_TEST_CACHE" not in os.environ:
        os.environ["TRITON_LSH_TEST_CACHE"] = folder = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


def pytest_collection_modifyitems(items):
    """Whatever needs a trained model or Triton's interpreter is slow."""
    for item in items:
        chosen = map(str, getattr(getattr(item, "callspec", None), "params", {}).values())
        if "attached" in item.fixturenames or any(value.startswith("triton") for value in chosen):
            item.add_marker(pytest.mark.slow)
