"""`sign_top_k` for one head on a CPU, without the dispatcher.

With cold caches, dispatching and checking the same head again take a fifth of a one-row step.
"""

import numpy as np
import torch
from torch import Tensor

from .ops import _registry
from .ops._checks import FLOATS, Shapes
from .ops._sign_scan import check_index
from .ops._sign_top_k import check_sizes


class DirectTopK:
    """Checks the head and the index once. The caller checks `hidden` and `offsets` against the head."""

    def __init__(self, weight: Tensor, bias: Tensor | None, *index: Tensor) -> None:
        shapes = Shapes()
        shapes.check("weight", weight, FLOATS, "vocabulary", "dim")
        check_index(shapes, *index)
        self._vocabulary = len(weight)
        self._tensors = [None if part is None else part.detach().contiguous() for part in (weight, bias, *index)]

    @staticmethod
    def serves(hidden: Tensor) -> bool:
        """Not where something is recording operations, which would miss this one."""
        if torch.compiler.is_compiling() or type(hidden) is not Tensor or not hidden.is_cpu or not len(hidden):
            return False
        return not (torch._C._len_torch_dispatch_stack() or torch._C._is_tracing())

    def __call__(
        self, hidden: Tensor, offsets: Tensor | None, k: int, budget: int, normalised: bool
    ) -> tuple[Tensor, ...]:
        """scores, rows, words and scored, as in `TopK`."""
        items, rows, _ = hidden.shape
        check_sizes(rows, self._vocabulary, k, budget)
        places = np.empty((items, k), np.int64)
        results = [torch.from_numpy(part) for part in (np.empty((items, k), np.float32), places, np.empty(items, "i4"))]
        offsets = None if offsets is None else offsets.contiguous()
        launch = _registry.launcher("cpu", "sign_top_k")
        launch(hidden.contiguous(), *self._tensors, offsets, k, budget, bool(normalised), *results)
        return results[0], *map(torch.from_numpy, np.divmod(places, self._vocabulary)), results[2]
