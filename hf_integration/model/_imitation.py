"""A quantised or adapted head is rescored by our imitation of its layer. This checks that the two give equal logits."""

from typing import Any

import torch

from .._reasons import Reason
from ._adapters import active_on, base_of
from ._head import weight_of
from ._layer import LogitTransform
from ._quantised import is_quantised

_ROWS = 8
_WORDS = 4096
# Sums in another order differ by this much in fp32, relative to the largest logit. In half precision they flip the
# rounding of about one logit in a thousand, so only this share of the logits may differ by more.
_SUM_ERROR = 4e-6
_FLIPPED_SHARE = 0.005
_DIFFERS = Reason(
    "the head is quantised or has adapters, and its logits are rounded in a way that we do not reproduce",
    "Merge the adapters, or leave the head out of quantisation",
)


def product_dtype(head: Any, transform: LogitTransform) -> torch.dtype:
    """Of the head's product in a call that starts now."""
    weight = weight_of(head)
    kind = weight.device.type
    if is_quantised(base_of(head)):
        return weight.dtype
    is_cast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.get_autocast_dtype(kind) if is_cast else transform.autocast or weight.dtype


@torch.no_grad()
def mismatch(head: Any, dtype: torch.dtype) -> Reason | None:
    """Compare the two on random states, for a sample of the words and all that an adapter replaces. For a CPU."""
    weight = weight_of(head)
    vocabulary, dim = weight.shape
    generator = torch.Generator().manual_seed(0)
    states = torch.randn(_ROWS, dim, generator=generator, dtype=torch.float32, device="cpu").to(weight.dtype)
    replaced = [word for tokens in active_on(head).tokens for word in tokens.words]
    words = torch.tensor([*range(0, vocabulary, max(1, vocabulary // _WORDS)), *replaced], device="cpu")

    with torch.autocast("cpu", dtype if dtype != weight.dtype else None, enabled=dtype != weight.dtype):
        theirs = type(head).forward(head, states)[:, words].float()
    ours = LogitTransform(None, 1.0, None).layer(head, dtype).rescore(states.to(dtype)[None], words[None])[0].float()
    agrees = (ours - theirs).abs() <= _SUM_ERROR * theirs.abs().max()
    return None if agrees.float().mean() >= 1 - _FLIPPED_SHARE else _DIFFERS
