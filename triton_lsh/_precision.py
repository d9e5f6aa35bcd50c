"""Keep our own products out of reach of the caller's autocast, TF32 and default device."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch

_LOCK = threading.RLock()


def _matmul_settings(device: torch.device) -> Any:
    return torch.backends.cuda.matmul if device.type == "cuda" else torch.backends.mkldnn.matmul  # type: ignore[attr-defined]


def narrows_fp32(device: torch.device) -> bool:
    """May torch compute this device's fp32 products in TF32 or bf16?"""
    return _matmul_settings(device).fp32_precision not in ("ieee", "none")


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    is_on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_on else contextlib.nullcontext()


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Products on `device` ignore autocast and TF32. Torch has one TF32 setting, so other threads lose it meanwhile."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(without_autocast(device))
        if narrows_fp32(device):
            stack.enter_context(_LOCK)
            settings = _matmul_settings(device)
            stack.callback(setattr, settings, "fp32_precision", settings.fp32_precision)
            settings.fp32_precision = "ieee"
        yield


@contextlib.contextmanager
def building(device: torch.device) -> Iterator[None]:
    """For making an index of weights on `device`. Random draws are made on the host, whatever the default device."""
    with torch.no_grad(), full_precision(device), torch.device("cpu"):
        yield
