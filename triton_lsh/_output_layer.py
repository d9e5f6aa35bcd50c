"""The exact function that an index approximates, with the roundings of its dtype."""

import functools
import hashlib

import torch
from torch import Tensor

from . import ops
from .ops._checks import FLOATS, Shapes
from .ops._sign_step import squash

_HASHED_AT_ONCE = 2**20
_ROWS_AT_ONCE = 48


def fingerprint(weight: Tensor, bias: Tensor | None) -> str:
    """Identifies a head by its values, whatever its dtype and device. A bias of zeros is no bias."""
    digest = hashlib.sha256(str(list(weight.shape)).encode())
    parts = weight.detach().split(max(1, _HASHED_AT_ONCE // max(1, weight.shape[1])))
    for part in (*parts, *([bias.detach()] if bias is not None and bias.any() else [])):
        digest.update(part.cpu().float().contiguous().numpy().data)
    return digest.hexdigest()


def _versions(*tensors: Tensor | None) -> list[int]:
    return [tensor._version for tensor in tensors if tensor is not None and not tensor.is_inference()]


class OutputLayer:
    """logits = cap * tanh((linear(hidden, weight, bias) + late_bias) * scale / cap), each part optional.

    A head, and what a model does to its output. The two biases differ in half precision only, where a model rounds
    before it adds the late one.
    """

    def __init__(
        self,
        weight: Tensor,
        bias: Tensor | None = None,
        late_bias: Tensor | None = None,
        scale: float = 1.0,
        cap: float | None = None,
    ) -> None:
        shapes = Shapes()
        shapes.check("weight", weight, FLOATS, "vocabulary", "dim")
        shapes.check("bias", bias, FLOATS, "vocabulary")
        shapes.check("late_bias", late_bias, FLOATS, "vocabulary")
        if not (scale > 0 and (cap is None or cap > 0)):
            raise ValueError(f"scale and cap must be positive, not {scale!r} and {cap!r}")
        self._sources = weight.detach(), None if bias is None else bias.detach()
        self._versions = _versions(*self._sources)
        self.weight, self.bias = weight.detach().contiguous(), self._sources[1]
        self.late_bias, self.scale, self.cap = None if late_bias is None else late_bias.detach(), float(scale), cap
        self.total_bias = self.bias
        if self.late_bias is not None:
            self.total_bias = self.late_bias if self.bias is None else self.bias.float() + self.late_bias
        self.is_linear = scale == 1 and cap is None

    @functools.cached_property
    def fingerprint(self) -> str:
        return fingerprint(self.weight, self.total_bias)

    def _was_modified(self) -> bool:
        return _versions(*self._sources) != self._versions

    def squash(self, logits: Tensor) -> Tensor:
        return squash(logits, self.scale, self.cap)

    def full(self, hidden: Tensor) -> Tensor:
        """Every word's logit, in fp32."""
        logits = torch.nn.functional.linear(hidden, self.weight, self.bias)
        return self.squash(logits if self.late_bias is None else logits + self.late_bias).float()

    def normaliser(self, hidden: Tensor) -> Tensor:
        """hidden: [rows, dim] -> [rows] fp32, the logsumexp of every word's logit."""
        parts = hidden.split(_ROWS_AT_ONCE)
        if not hidden.is_cpu:
            return torch.cat([self.full(part).logsumexp(-1) for part in parts])
        # At a few rows, torch's product on a CPU takes several times as long as our own.
        words = torch.arange(len(self.weight), device=hidden.device)[None]
        return torch.cat([self._rescore(part[None], words)[1][0].logsumexp(-1) for part in parts])

    def _rescore(self, hidden: Tensor, ids: Tensor) -> tuple[Tensor, Tensor]:
        """The logits of `ids` in fp32: unrounded, and rounded wherever `full` rounds."""
        unrounded = ops.rescore(hidden, self.weight, ids, self.bias)
        rounded = unrounded.to(self.weight.dtype)
        if self.late_bias is not None:
            late = self.late_bias[ids][:, None]
            unrounded, rounded = unrounded + late, rounded + late
        unrounded, rounded = self.squash(unrounded), self.squash(rounded).float()
        return unrounded, rounded if self.cap is None else rounded.masked_fill((ids < 0)[:, None], -torch.inf)

    def _after_rounding(self, bound: Tensor) -> Tensor:
        """Raise a bound on unrounded logits so that it holds for rounded ones."""
        if self.weight.dtype == torch.float32:
            return bound
        if self.is_linear and self.late_bias is None:
            return bound.to(self.weight.dtype).float()
        slack = 3 * torch.finfo(self.weight.dtype).eps
        return bound * torch.where(bound > 0, 1 + slack, 1 - slack)
