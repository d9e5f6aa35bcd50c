"""The one check of whether our kernels can run on a device."""

import importlib.util
import os
import warnings

import torch

HAS_TRITON = importlib.util.find_spec("triton") is not None
# The CPU kernels call LLVM directly, so they cannot run as plain Python.
HAS_NUMBA_JIT = os.environ.get("NUMBA_DISABLE_JIT", "").strip() in ("", "0")
# With Triton's own switch for its interpreter, CPU tensors take the Triton kernels too.
INTERPRETS = HAS_TRITON and os.environ.get("TRITON_INTERPRET") == "1"
_OLDEST_GPU = (8, 0)
# For each device that has been asked about: why it has no kernels, or "".
_OBSTACLES: dict[torch.device, str] = {}
_WARNED: set[torch.device] = set()


def cpu_backend() -> str | None:
    """The kernels that CPU tensors take: "cpu" for Numba's, "gpu" for Triton's, or None for the twins."""
    return "gpu" if INTERPRETS else "cpu" if HAS_NUMBA_JIT else None


def _indexed(device: torch.device | str) -> torch.device:
    device = torch.device(device)
    is_current = device.type == "cuda" and device.index is None and torch.cuda.is_available()
    return torch.device("cuda", torch.cuda.current_device()) if is_current else device


def _describe(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"


def _try_a_launch(device: torch.device) -> None:
    from .._gpu.runtime import try_a_launch

    with torch.cuda.device(device):
        try_a_launch(device)


def _find_obstacle(device: torch.device) -> str:
    if device.type == "cpu":
        return "" if cpu_backend() else "NUMBA_DISABLE_JIT is set"
    if device.type != "cuda":
        return f"there are no kernels for {device.type}"
    if not HAS_TRITON:
        return "Triton is not installed"
    try:
        # An older one fails too, after pages of the compiler's output.
        if not torch.version.hip and torch.cuda.get_device_capability(device) < _OLDEST_GPU:
            return f"the kernels need a GPU from sm_80 on, and this is a {torch.cuda.get_device_name(device)}"
        _try_a_launch(device)
    except Exception as error:  # Triton's failures share no base class.
        return f"Triton cannot run here, perhaps for lack of a C compiler ({_describe(error)})"
    return ""


def _obstacle(device: torch.device) -> str:
    if device not in _OBSTACLES:
        _OBSTACLES[device] = _find_obstacle(device)
    return _OBSTACLES[device]


def has_kernels(device: torch.device | str) -> bool:
    """Can the kernels run on this device? Elsewhere the operations run their twins, which are right but not fast."""
    return not _obstacle(_indexed(device))


def missing_kernels(device: torch.device | str) -> str:
    """Why they cannot, or "". The first time that there is a reason for a device, this warns of it."""
    device = _indexed(device)
    if (reason := _obstacle(device)) and device not in _WARNED:
        _WARNED.add(device)
        warnings.warn(f"triton-lsh: using the full head on {device}, because {reason}.", stacklevel=2)
    return reason


def give_up(device: torch.device, operation: str, error: Exception) -> None:
    """A kernel did not compile or start, so none is tried on this device again."""
    _OBSTACLES[device] = f"the kernels of {operation} cannot run there ({_describe(error)})"
    missing_kernels(device)
