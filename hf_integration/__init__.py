"""Make `model.generate()` score only the words that can matter: `attach(model, tokenizer)`."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._attach import Handle, attach
    from ._mask_only import MaskOnly
    from ._processor import LSHLogitsProcessor
    from ._stats import Stats
    from .checking._check import check
    from .checking._report import Report
    from .model._head import UnsupportedModelError

__all__ = ["Handle", "LSHLogitsProcessor", "MaskOnly", "Report", "Stats", "UnsupportedModelError", "attach", "check"]

_MODULES = {
    "Handle": "_attach",
    "LSHLogitsProcessor": "_processor",
    "MaskOnly": "_mask_only",
    "Report": "checking._report",
    "Stats": "_stats",
    "UnsupportedModelError": "model._head",
    "attach": "_attach",
    "check": "checking._check",
}


def __getattr__(name: str) -> Any:
    # On first use, so that the command line can answer, or be interrupted, before torch has loaded.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import transformers

    major, minor = map(int, transformers.__version__.split(".")[:2])
    if major != 5 or minor < 17:
        raise ImportError(f"triton-lsh needs transformers 5.17 or a later 5.x, not {transformers.__version__}")
    return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)
