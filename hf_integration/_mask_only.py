"""A user's word that a logits processor only bans."""

import functools
from collections.abc import Callable
from typing import Any

import torch
import transformers
from torch import Tensor

from ._reasons import name_of

_LEVELS = 8
# A score below this has no chance beside any other, so it counts as banned.
_AS_GOOD_AS_BANNED = -1e4
# This many words are enough to show that bans follow the scores. With fewer, that could be chance.
_SAMPLE_WORDS = 512


class MaskOnly(transformers.LogitsProcessor):
    """Declares that `processor` only sets scores to -inf, and that which ones does not depend on the scores.

    An attached model then calls it once a step, on made-up scores, and keeps the hashed head. It raises ValueError if
    those show that the promise is broken. Unattached, the wrapper changes nothing.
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


@functools.lru_cache(8)
def made_up_scores(vocabulary: int, device: torch.device) -> Tensor:
    """[vocabulary] fp32: a few odd numbers of both signs, in no order."""
    levels = torch.randint(_LEVELS, (vocabulary,), generator=torch.Generator().manual_seed(0), device="cpu")
    return (2 * levels - (_LEVELS - 1)).to(device, torch.float32)


def check_promise(mask: MaskOnly, made_up: Tensor, result: Tensor, changed: Tensor) -> None:
    """result: [rows, vocabulary], what it made of `made_up`. changed: where the two differ."""
    name = name_of(vars(mask).get("processor", mask))
    advice = "Pass it without MaskOnly, and it gets every word's real score"
    if (changed & ~(result < _AS_GOOD_AS_BANNED)).any():
        raise ValueError(f"MaskOnly promises that {name} only bans words, but it changed a score. {advice}")
    if len(made_up) < _SAMPLE_WORDS:
        return
    scores = made_up[:_SAMPLE_WORDS]
    banned = changed[:, :_SAMPLE_WORDS]
    best = banned[:, scores == _LEVELS - 1]
    worst = banned[:, scores == 1 - _LEVELS]
    if ((worst.all(1) & ~best.any(1)) | (best.all(1) & ~worst.any(1))).any():
        raise ValueError(f"MaskOnly promises that the words that {name} bans do not depend on their scores. {advice}")
