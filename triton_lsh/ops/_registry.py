"""Register an operation with `torch.library`.

An operation is four functions of the same arguments. `outputs` validates them and allocates the results, so it is
also the fake. `twin` is the specification, and the path for devices without kernels. The CPU and Triton launchers,
`launch` in the module of the operation's name under `_cpu` and `_gpu`, take the arguments followed by the results.

Values that travel together are one named tuple in all four. Torch's schema has its fields, one by one.
"""

import functools
import importlib
import importlib.util
import inspect
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._precision import full_precision

_LIBRARY = torch.library.Library("triton_lsh", "DEF")
_HAS_TRITON = importlib.util.find_spec("triton") is not None


@functools.cache
def launcher(backend: str, name: str) -> Callable[..., None]:
    # Imported on first use: CPU users never load Triton, and Triton reads TRITON_INTERPRET at import.
    return importlib.import_module(f"triton_lsh._{backend}.{name}").launch


def _is_group(annotation: Any) -> bool:
    return hasattr(annotation, "_fields")


def flattened(*args: Any) -> list[Any]:
    return [field for arg in args for field in (arg if isinstance(arg, tuple) else (arg,))]


def _contiguous(arg: Any) -> Any:
    if isinstance(arg, list):
        return list(map(_contiguous, arg))
    return arg.contiguous() if isinstance(arg, Tensor) else arg


@dataclass(frozen=True)
class Operation:
    """The `run_` methods take the arguments as torch passes them, one by one."""

    name: str
    outputs: Callable[..., Any]
    twin: Callable[..., Any]
    kernels: tuple[str, ...]
    annotations: tuple[Any, ...]

    def grouped(self, args: Any) -> list[Any]:
        left = iter(args)
        return [
            kind._make(itertools.islice(left, len(kind._fields))) if _is_group(kind) else next(left)
            for kind in self.annotations
        ]

    def run_fake(self, *args: Any) -> Any:
        outputs = self.outputs(*self.grouped(args))
        return tuple(outputs) if isinstance(outputs, tuple) else outputs

    def run_twin(self, *args: Any) -> Any:
        self.run_fake(*args)
        with torch.no_grad(), full_precision(args[0].device):
            return self.twin(*self.grouped(args))

    def run_kernel(self, backend: str, *args: Any) -> Any:
        outputs = self.run_fake(*args)
        tensors = outputs if isinstance(outputs, tuple) else (outputs,)
        if any(tensor.numel() for tensor in tensors):
            launcher(backend, self.name)(*self.grouped(map(_contiguous, args)), *tensors)
        return outputs

    def run_cuda(self, *args: Any) -> Any:
        # Triton launches on the current device, not on the tensors' own.
        with torch.cuda.device(args[0].device):
            return self.run_kernel("gpu", *args)


def run_checked(name: str, allocate: Callable[[], Any], first: Tensor, *args: Any) -> Any:
    """Run an operation on contiguous arguments that are known to be valid. `allocate` makes its results.

    Where nothing records the call, it goes straight to the launcher: dispatching and checking again would take longer
    than a GPU's kernels do.
    """
    backend = unrecorded_backend(first)
    if backend is None:
        return getattr(torch.ops.triton_lsh, name)(first, *flattened(*args))
    results = allocate()
    launcher(backend, name)(first, *args, *results)
    return results


def unrecorded_backend(tensor: Tensor) -> str | None:
    """Whose launcher may be called directly on this tensor, if anyone's."""
    if torch.compiler.is_compiling() or type(tensor) is not Tensor or not tensor.numel():
        return None
    if torch._C._len_torch_dispatch_stack() or torch._C._is_tracing():
        return None
    if tensor.is_cuda and _HAS_TRITON and tensor.get_device() == torch.cuda.current_device():
        return "gpu"
    return "cpu" if tensor.is_cpu else None


def has_kernels(device: torch.device | str) -> bool:
    """Do the operations have kernels for this device? Elsewhere they run their twins, which are right but not fast."""
    kind = torch.device(device).type
    return kind == "cpu" or (kind == "cuda" and _HAS_TRITON)


OPERATIONS: dict[str, Operation] = {}


def _schema(twin: Callable[..., Any]) -> str:
    signature = inspect.signature(twin)
    annotations: dict[str, Any] = {}
    for name, parameter in signature.parameters.items():
        kind = parameter.annotation
        annotations |= kind.__annotations__ if _is_group(kind) else {name: kind}
    returned = signature.return_annotation
    if _is_group(returned):
        returned = tuple[(Tensor,) * len(returned._fields)]  # type: ignore[misc]

    def flat() -> None: ...

    positional = inspect.Parameter.POSITIONAL_OR_KEYWORD
    parameters = [inspect.Parameter(name, positional, annotation=kind) for name, kind in annotations.items()]
    flat.__signature__ = inspect.Signature(parameters, return_annotation=returned)  # type: ignore[attr-defined]
    return torch.library.infer_schema(flat, mutates_args=())


def define(
    name: str, outputs: Callable[..., Any], twin: Callable[..., Any], kernels: tuple[str, ...] = ("cpu", "gpu")
) -> None:
    annotations = tuple(parameter.annotation for parameter in inspect.signature(twin).parameters.values())
    operation = OPERATIONS[name] = Operation(name, outputs, twin, kernels, annotations)
    _LIBRARY.define(name + _schema(twin))
    _LIBRARY.impl(name, operation.run_twin, "CompositeExplicitAutograd")
    if "cpu" in kernels:
        _LIBRARY.impl(name, functools.partial(operation.run_kernel, "cpu"), "CPU")
    if "gpu" in kernels and _HAS_TRITON:
        _LIBRARY.impl(name, operation.run_cuda, "CUDA")
    _LIBRARY.impl(name, torch.library.fallthrough_kernel, "Autograd")
    torch.library.register_fake(f"triton_lsh::{name}", operation.run_fake, lib=_LIBRARY)
