"""A user's word that a logits processor only bans."""

from collections.abc import Callable
from typing import Any

import transformers
from torch import Tensor


class MaskOnly(transformers.LogitsProcessor):
    """Declares that `processor` only sets scores to -inf, and that which ones does not depend on the scores.

    An attached model then calls it once a step, on zeros, and keeps the hashed head. Unattached, it changes nothing.
    It has the attributes of what it wraps. A subclass makes the same promise of its own `__call__`.
    """

    def __init__(self, processor: Callable[[Tensor, Tensor], Tensor]) -> None:
        if not callable(processor):
            raise TypeError(f"processor must be a logits processor, not {type(processor).__name__}")
        self.processor = processor

    def __getattr__(self, name: str) -> Any:
        # While it is unpickled or copied, it has no processor yet.
        if name.startswith("__") or "processor" not in vars(self):
            raise AttributeError(name)
        return getattr(self.processor, name)

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        return self.processor(input_ids, scores)
