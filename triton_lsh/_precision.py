"""Keep our own products out of reach of the caller's autocast, TF32 and default device."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch

_LOCK = threading.Lock()
# For each backend: how many blocks are keeping it exact, and the setting that the last of them puts back.
_KEPT_EXACT: dict[str, tuple[int, str]] = {}
_read = torch._C._get_fp32_precision_getter
_write = torch._C._set_fp32_precision_setter


def _backend(device: torch.device) -> str:
    return "cuda" if device.type == "cuda" else "mkldnn"


def _own_setting(backend: str) -> str:
    """The products' setting, or "none" if inherited. Torch shows the inherited value, so the parents are cleared."""
    with contextlib.ExitStack() as stack:
        for parent in ("generic", backend):
            stack.callback(_write, parent, "all", _read(parent, "all"))
            _write(parent, "all", "none")
        return _read(backend, "matmul")


def narrows_fp32(device: torch.device) -> bool:
    """May torch compute this device's fp32 products in TF32 or bf16?"""
    return _read(_backend(device), "matmul") not in ("ieee", "none")


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    is_on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_on else contextlib.nullcontext()


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Products on `device` ignore autocast and TF32. Torch has one TF32 setting, so other threads lose it meanwhile."""
    backend = _backend(device)
    with _LOCK:
        is_needed = backend in _KEPT_EXACT or narrows_fp32(device)
        if is_needed:
            users, setting = _KEPT_EXACT.get(backend) or (0, _own_setting(backend))
            _KEPT_EXACT[backend] = users + 1, setting
            _write(backend, "matmul", "ieee")
    try:
        with without_autocast(device):
            yield
    finally:
        if is_needed:
            _let_go(backend)


def _let_go(backend: str) -> None:
    with _LOCK:
        users, setting = _KEPT_EXACT.pop(backend)
        if users > 1:
            _KEPT_EXACT[backend] = users - 1, setting
        else:
            _write(backend, "matmul", setting)


@contextlib.contextmanager
def building(device: torch.device) -> Iterator[None]:
    """For making an index of weights on `device`. Random draws are made on the host, whatever the default device."""
    # A default device is a torch mode, and Ctrl-C inside a mode can leave torch's stack of them broken.
    on_the_host = contextlib.nullcontext() if torch.empty(0).is_cpu else torch.device("cpu")
    with torch.no_grad(), full_precision(device), on_the_host:
        yield
