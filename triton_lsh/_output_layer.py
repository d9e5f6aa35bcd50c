"""The exact function that an index approximates, with the roundings of its dtype."""

import functools
import hashlib

import torch
from torch import Tensor

from . import ops
from .ops._checks import FLOATS, Shapes
from .ops._head import Head, after_product, dense_logits, squash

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
        # The bias is widened once, and not at every step. The late one's dtype says where the model rounds.
        wide_bias = None if self.bias is None else self.bias.float().contiguous()
        late = None if self.late_bias is None else self.late_bias.contiguous()
        self._parts = Head(self.weight, wide_bias, late, self.scale, float(cap or 0))

    def __repr__(self) -> str:
        parts = {
            "bias": self.total_bias is not None,
            f"scale={self.scale:g}": self.scale != 1,
            f"cap={self.cap}": self.cap,
        }
        extras = "".join(f", {name}" for name, present in parts.items() if present)
        return f"OutputLayer({len(self.weight):,} words x {self.weight.shape[1]}, {self.weight.dtype}{extras})"

    @functools.cached_property
    def fingerprint(self) -> str:
        return fingerprint(self.weight, self.total_bias)

    def _was_modified(self) -> bool:
        return _versions(*self._sources) != self._versions

    def squash(self, logits: Tensor) -> Tensor:
        return squash(logits, self.scale, self.cap)

    def full(self, hidden: Tensor) -> Tensor:
        """[..., dim] -> [..., vocabulary]: every word's logit, in fp32."""
        rows = hidden.reshape(-1, hidden.shape[-1])
        return dense_logits(rows, self._parts, True).float().view(*hidden.shape[:-1], self.weight.shape[0])

    def normaliser(self, hidden: Tensor) -> Tensor:
        """hidden: [rows, dim] -> [rows] fp32, the logsumexp of every word's logit."""
        return torch.cat([self.full(part).logsumexp(-1) for part in hidden.split(_ROWS_AT_ONCE)])

    def _rescore(self, hidden: Tensor, ids: Tensor) -> Tensor:
        """hidden: [items, rows, dim]; ids: [items, n], all in range. Their logits as `full` gives them."""
        late_bias = None if self.late_bias is None else self.late_bias[ids][:, None]
        products = ops.rescore(hidden, self.weight, ids, self.bias).to(self.weight.dtype)
        return after_product(self._parts._replace(late_bias=late_bias), products).float()
