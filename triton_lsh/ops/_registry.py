"""Register an operation with `torch.library`.

An operation is four functions of the same arguments. `outputs` validates them and allocates the results, so it is
also the fake. `twin` is the specification, and the path for devices without kernels. The CPU and Triton launchers,
`launch` in the module of the operation's name under `_cpu` and `_gpu`, take the arguments followed by the results.
"""

import functools
import importlib
import importlib.util
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._cpu import threads  # noqa: F401  It makes forking safe once torch's threads have run.

_LIBRARY = torch.library.Library("triton_lsh", "DEF")


@functools.cache
def launcher(backend: str, name: str) -> Callable[..., None]:
    # Imported on first use: CPU users never load Triton, and Triton reads TRITON_INTERPRET at import.
    return importlib.import_module(f"triton_lsh._{backend}.{name}").launch


@dataclass(frozen=True)
class Operation:
    name: str
    outputs: Callable[..., Any]
    twin: Callable[..., Any]
    kernels: tuple[str, ...]

    def run_twin(self, *args: Any) -> Any:
        self.outputs(*args)
        with torch.no_grad():
            return self.twin(*args)

    def run_kernel(self, backend: str, *args: Any) -> Any:
        outputs = self.outputs(*args)
        tensors = outputs if isinstance(outputs, tuple) else (outputs,)
        if any(tensor.numel() for tensor in tensors):
            dense = [arg.contiguous() if isinstance(arg, Tensor) else arg for arg in args]
            launcher(backend, self.name)(*dense, *tensors)
        return outputs

    def run_cuda(self, *args: Any) -> Any:
        # Triton launches on the current device, not on the tensors' own.
        with torch.cuda.device(args[0].device):
            return self.run_kernel("gpu", *args)


def unrecorded_on_cpu(tensor: Tensor) -> bool:
    """May a CPU launcher be called directly? With cold caches, dispatching and checking take a fifth of a step."""
    if torch.compiler.is_compiling() or type(tensor) is not Tensor or not tensor.is_cpu or not tensor.numel():
        return False
    return not (torch._C._len_torch_dispatch_stack() or torch._C._is_tracing())


def has_kernels(device: torch.device | str) -> bool:
    """Do the operations have kernels for this device? Elsewhere they run their twins, which are right but not fast."""
    kind = torch.device(device).type
    return kind == "cpu" or (kind == "cuda" and importlib.util.find_spec("triton") is not None)


OPERATIONS: dict[str, Operation] = {}


def define(
    name: str, outputs: Callable[..., Any], twin: Callable[..., Any], kernels: tuple[str, ...] = ("cpu", "gpu")
) -> None:
    operation = OPERATIONS[name] = Operation(name, outputs, twin, kernels)
    _LIBRARY.define(name + torch.library.infer_schema(twin, mutates_args=()))
    _LIBRARY.impl(name, operation.run_twin, "CompositeExplicitAutograd")
    if "cpu" in kernels:
        _LIBRARY.impl(name, functools.partial(operation.run_kernel, "cpu"), "CPU")
    if "gpu" in kernels and importlib.util.find_spec("triton"):
        _LIBRARY.impl(name, operation.run_cuda, "CUDA")
    _LIBRARY.impl(name, torch.library.fallthrough_kernel, "Autograd")
    torch.library.register_fake(f"triton_lsh::{name}", outputs, lib=_LIBRARY)
