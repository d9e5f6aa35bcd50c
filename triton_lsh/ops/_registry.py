"""Register an operation with `torch.library`.

An operation is four functions of the same arguments. `outputs` validates them and allocates the results, so it is
also the fake. `twin` is the specification, and the path for devices without kernels. The CPU and Triton launchers,
`launch` in the module of the operation's name under `_cpu` and `_gpu`, take the arguments followed by the results.

Values that travel together are one named tuple in all four. Torch's schema has its fields, one by one.
"""

import functools
import importlib
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._precision import full_precision
from ._devices import HAS_TRITON, cpu_backend, give_up, missing_kernels

_LIBRARY = torch.library.Library("triton_lsh", "DEF")
_PLAIN_VALUES = {int, float, bool, torch.dtype}


@functools.cache
def launcher(backend: str, name: str) -> Callable[..., None]:
    # Imported on first use: CPU users never load Triton, and Triton reads TRITON_INTERPRET at import.
    return importlib.import_module(f"triton_lsh._{backend}.{name}").launch


def _is_group(annotation: Any) -> bool:
    return hasattr(annotation, "_fields")


def flattened(*args: Any) -> list[Any]:
    return [field for arg in args for field in (flattened(*arg) if isinstance(arg, tuple) else (arg,))]


def _take(kind: Any, values: Iterator[Any]) -> Any:
    return (
        kind._make(_take(part, values) for part in kind.__annotations__.values()) if _is_group(kind) else next(values)
    )


def _contiguous(arg: Any) -> Any:
    if isinstance(arg, tuple):
        return type(arg)(*map(_contiguous, arg))
    return arg.contiguous() if isinstance(arg, Tensor) else arg


def _are_contiguous(args: tuple[Any, ...]) -> bool:
    for arg in args:
        if arg is None or type(arg) in _PLAIN_VALUES:
            continue
        if not (_are_contiguous(arg) if isinstance(arg, tuple) else isinstance(arg, Tensor) and arg.is_contiguous()):
            return False
    return True


@dataclass(frozen=True)
class Operation:
    """The `run_` methods take the arguments as torch passes them, one by one."""

    name: str
    outputs: Callable[..., Any]
    twin: Callable[..., Any]
    kernels: tuple[str, ...]
    annotations: tuple[Any, ...]
    writes: tuple[str, ...]

    def grouped(self, args: Any) -> list[Any]:
        values = iter(args)
        return [_take(kind, values) for kind in self.annotations]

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

    def run_cpu(self, *args: Any) -> Any:
        backend = cpu_backend()
        return self.run_kernel(backend, *args) if backend and backend in self.kernels else self.run_twin(*args)

    def run_cuda(self, *args: Any) -> Any:
        self.run_fake(*args)
        found = _on_gpu(self.name, args[0].device, lambda: self.run_kernel("gpu", *args))
        return self.run_twin(*args) if found is None else found


def _on_gpu(name: str, device: torch.device, launch: Callable[[], Any]) -> Any:
    """What `launch` returns, or None if the kernels cannot run on this device. The arguments are known to be valid."""
    if missing_kernels(device):
        return None
    try:
        # Triton launches on the current device, not on the tensors' own.
        with torch.cuda.device(device):
            return launch()
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton's failures share no base class.
        give_up(device, name, error)
        return None


def run(name: str, *args: Any) -> Any:
    """Check the arguments and run the operation. Named tuples go in whole."""
    first = _first_tensor(args)
    if not isinstance(first, Tensor) or is_recorded(first):
        return _dispatched(name, args)
    results = OPERATIONS[name].outputs(*args)
    return _launched(name, first, args if _are_contiguous(args) else tuple(map(_contiguous, args)), results)


def run_checked(name: str, results: Callable[[], Any], *args: Any) -> Any:
    """As `run`, for arguments that are known to be valid, and that the launchers take with any strides."""
    first = _first_tensor(args)
    return _dispatched(name, args) if is_recorded(first) else _launched(name, first, args, results())


def _first_tensor(args: tuple[Any, ...]) -> Any:
    return args[0][0] if isinstance(args[0], tuple) else args[0]


def _dispatched(name: str, args: tuple[Any, ...]) -> Any:
    return getattr(torch.ops.triton_lsh, name)(*flattened(*args))


def _launched(name: str, first: Tensor, args: tuple[Any, ...], results: Any) -> Any:
    """Go straight to the launcher. torch's dispatcher, and checking again, would take longer than a GPU's kernels."""

    def launch(backend: str) -> Any:
        launcher(backend, name)(*args, *(results if isinstance(results, tuple) else (results,)))
        return results

    kernels = OPERATIONS[name].kernels
    if first.is_cpu and (backend := cpu_backend()) and backend in kernels:
        return launch(backend)
    if first.is_cuda and "gpu" in kernels and _on_gpu(name, first.device, lambda: launch("gpu")) is not None:
        return results
    return _dispatched(name, args)


def can_read(tensor: Tensor) -> bool:
    """May the host choose by its values? Not where it would wait for a device, or where the choice gets recorded.

    Triton's interpreter counts as a device, so that it shows the step that a GPU runs.
    """
    return tensor.is_cpu and cpu_backend() != "gpu" and not is_recorded(tensor)


def is_capturing(tensor: Tensor) -> bool:
    """Is work on its device going into a CUDA graph? Then the host must not wait for it."""
    return tensor.is_cuda and torch.cuda.is_current_stream_capturing()


def is_recorded(tensor: Tensor) -> bool:
    """May a compiler, a tracer or a mode be watching the operations on it? Empty tensors count too."""
    if torch.compiler.is_compiling() or type(tensor) is not Tensor or not tensor.numel():
        return True
    return bool(torch._C._len_torch_dispatch_stack() or torch._C._is_tracing())


OPERATIONS: dict[str, Operation] = {}


def _leaves(name: str, kind: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The names and types in the schema. The fields of a group within a group start with its name."""
    if not _is_group(kind):
        yield prefix + name, kind
        return
    for field, part in kind.__annotations__.items():
        yield from _leaves(field, part, f"{field}_" if _is_group(part) else prefix)


def _schema(twin: Callable[..., Any], writes: tuple[str, ...]) -> str:
    signature = inspect.signature(twin)
    returned = signature.return_annotation
    if _is_group(returned):
        returned = tuple[(Tensor,) * len(returned._fields)]  # type: ignore[misc]

    def flat() -> None: ...

    parameters = [
        inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD, annotation=kind)
        for parameter in signature.parameters.values()
        for name, kind in _leaves(parameter.name, parameter.annotation)
    ]
    flat.__signature__ = inspect.Signature(parameters, return_annotation=returned)  # type: ignore[attr-defined]
    return torch.library.infer_schema(flat, mutates_args=writes)


def define(
    name: str,
    outputs: Callable[..., Any],
    twin: Callable[..., Any],
    kernels: tuple[str, ...] = ("cpu", "gpu"),
    writes: tuple[str, ...] = (),
) -> None:
    """writes: the arguments that it changes in place, which have to be contiguous."""
    annotations = tuple(parameter.annotation for parameter in inspect.signature(twin).parameters.values())
    operation = OPERATIONS[name] = Operation(name, outputs, twin, kernels, annotations, writes)
    _LIBRARY.define(name + _schema(twin, writes))
    _LIBRARY.impl(name, operation.run_twin, "CompositeExplicitAutograd")
    _LIBRARY.impl(name, operation.run_cpu, "CPU")
    if "gpu" in kernels and HAS_TRITON:
        _LIBRARY.impl(name, operation.run_cuda, "CUDA")
    _LIBRARY.impl(name, torch.library.fallthrough_kernel, "Autograd")
    torch.library.register_fake(f"triton_lsh::{name}", operation.run_fake, lib=_LIBRARY)
