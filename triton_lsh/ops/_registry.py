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


OPERATIONS: dict[str, Operation] = {}


def define(name: str, outputs: Callable[..., Any], twin: Callable[..., Any]) -> None:
    operation = OPERATIONS[name] = Operation(name, outputs, twin)
    _LIBRARY.define(name + torch.library.infer_schema(twin, mutates_args=()))
    _LIBRARY.impl(name, operation.run_twin, "CompositeExplicitAutograd")
    _LIBRARY.impl(name, functools.partial(operation.run_kernel, "cpu"), "CPU")
    if importlib.util.find_spec("triton"):
        _LIBRARY.impl(name, operation.run_cuda, "CUDA")
    _LIBRARY.impl(name, torch.library.fallthrough_kernel, "Autograd")
    torch.library.register_fake(f"triton_lsh::{name}", outputs, lib=_LIBRARY)
