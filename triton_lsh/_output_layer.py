"""The exact function that an index approximates, with the roundings of its dtype."""

import hashlib
import itertools
from typing import Any, Self

import torch
from torch import Tensor

from . import ops
from .contract._checks import FLOATS, Shapes
from .contract._ledger import Sources, keys_for
from .ops._head import Head, after_product, dense_logits, rounding_slack, squash
from .ops._registry import run_checked

_HASHED_AT_ONCE = 2**20
_ROWS_AT_ONCE = 48


def fingerprint(weight: Tensor, bias: Tensor | None) -> str:
    """Identifies a head by its values, whatever its dtype and device. A bias of zeros is no bias."""
    digest = hashlib.sha256(str(list(weight.shape)).encode())
    parts = weight.detach().split(max(1, _HASHED_AT_ONCE // max(1, weight.shape[1])))
    for part in itertools.chain(parts, [bias.detach()] if bias is not None and bias.any() else []):
        digest.update(part.cpu().float().contiguous().numpy().data)
    return digest.hexdigest()


def _place(tensor: Tensor | None) -> tuple[Any, ...] | None:
    return None if tensor is None else (tensor.data_ptr(), tensor.shape, tensor.dtype)


class OutputLayer:
    """logits = cap * tanh((linear(hidden, weight, bias) + late_bias) * scale / cap), each part optional.

    A head, and what a model does to its output. The two biases differ in half precision only, where a model rounds
    before it adds the late one. With a `dtype`, the product is in that, as under autocast.

    It shares the given tensors' memory, except those that need another dtype or layout. See `current`.
    """

    _ROUNDINGS_IN_PRODUCT = 1

    def __init__(
        self,
        weight: Tensor,
        bias: Tensor | None = None,
        late_bias: Tensor | None = None,
        scale: float = 1.0,
        cap: float | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        shapes = Shapes()
        shapes.check("weight", weight, FLOATS, "vocabulary", "dim")
        shapes.check("bias", bias, FLOATS, "vocabulary")
        shapes.check("late_bias", late_bias, FLOATS, "vocabulary")
        if not (scale > 0 and (cap is None or cap > 0)):
            raise ValueError(f"scale and cap must be positive, not {scale!r} and {cap!r}")
        given = weight, bias, late_bias
        # The caller's own objects show a new `.data`. Their aliases keep the memory that the kernels read.
        self._given = Sources._make(part if part is None or part.is_leaf else part.detach() for part in given)
        self._sources = Sources._make(None if part is None else part.detach() for part in given)
        # What the check for changes reads.
        self._summed = self._sources
        self.scale = float(scale)
        self.cap = cap
        self._dtype = dtype
        self.vocabulary = weight.shape[0]
        self.is_linear = scale == 1 and cap is None
        self.weight = self._sources.weight.to(dtype).contiguous()
        self.bias = None if bias is None else bias.detach().to(dtype).contiguous()
        self.late_bias = None if late_bias is None else late_bias.detach().contiguous()
        self._parts = Head(self.weight, self.bias, self.late_bias, self.scale, float(cap or 0))
        self._fingerprint = ""
        self._fingerprinted_sums: Tensor | None = None

    def __repr__(self) -> str:
        parts = {
            "bias": self.total_bias is not None,
            f"scale={self.scale:g}": self.scale != 1,
            f"cap={self.cap}": self.cap,
        }
        extras = "".join(f", {name}" for name, present in parts.items() if present)
        return f"OutputLayer({len(self.weight):,} words x {self.weight.shape[1]}, {self.weight.dtype}{extras})"

    @property
    def total_bias(self) -> Tensor | None:
        if self.bias is None or self.late_bias is None:
            return self.late_bias if self.bias is None else self.bias
        return self.bias.float() + self.late_bias

    @property
    def fingerprint(self) -> str:
        """Of the present values. It is computed again only if they have changed."""
        sums = self._word_sums()
        if self._fingerprinted_sums is None or not torch.equal(self._fingerprinted_sums, sums):
            self._copy_again()
            self._fingerprint = fingerprint(self.weight, self.total_bias)
            self._fingerprinted_sums = sums
        return self._fingerprint

    def current(self) -> Self:
        """The layer for the given tensors as they are now. That is this one, unless they have moved in memory."""
        if self._has_moved():
            return self._remade()
        self._copy_again()
        return self

    def _remade(self) -> Self:
        return type(self)(*self._given, self.scale, self.cap, self._dtype)

    def _has_moved(self) -> bool:
        return list(map(_place, self._given)) != list(map(_place, self._sources))

    def _copy_again(self) -> None:
        with torch.inference_mode():
            for copy, source in zip((self._parts.weight, self.bias, self.late_bias), self._sources, strict=True):
                if copy is not None and source is not None and copy.data_ptr() != source.data_ptr():
                    copy.copy_(source)

    def _stamp(self) -> list[Any]:
        """A stamp that changes with every move, and with every write that torch counts. No values are read."""
        return [(_place(part), part.is_inference() or part._version) for part in self._given if part is not None]

    def _word_sums(self) -> Tensor:
        """[vocabulary] int64: a keyed sum of each word's bits, from every byte."""
        keys = keys_for(self._summed.weight)
        return run_checked("word_sums", lambda: keys.new_empty(len(self.weight), dtype=torch.int64), self._summed, keys)

    def squash(self, logits: Tensor) -> Tensor:
        return squash(logits, self.scale, self.cap)

    def full(self, hidden: Tensor) -> Tensor:
        """[..., dim] -> [..., vocabulary]: every word's logit, in fp32."""
        return self.dense(hidden.reshape(-1, hidden.shape[-1])).float().view(*hidden.shape[:-1], self.vocabulary)

    def dense(self, hidden: Tensor, rounded: bool = True) -> Tensor:
        """[rows, dim] -> [rows, vocabulary], in the dtype that rounds them. Unless `rounded`, they are sums in fp32."""
        return dense_logits(hidden, self._parts, rounded)

    def normaliser(self, hidden: Tensor) -> Tensor:
        """hidden: [rows, dim] -> [rows] fp32, the logsumexp of every word's logit."""
        return torch.cat([self.full(part).logsumexp(-1) for part in hidden.split(_ROWS_AT_ONCE)])

    def rescore(self, hidden: Tensor, ids: Tensor, rounded: bool = True) -> Tensor:
        """Stage 4, as `ops.rescore`, but with all that the layer does: the listed words' logits as `dense` has them."""
        head = self._parts
        if head.late_bias is not None:
            head = head._replace(late_bias=head.late_bias[ids.clamp(0, self.vocabulary - 1)][:, None])
        logits = after_product(head, self._products(hidden, ids, rounded))
        return logits.masked_fill(((ids < 0) | (ids >= self.vocabulary))[:, None], -torch.inf) if self.cap else logits

    def _products(self, hidden: Tensor, ids: Tensor, rounded: bool) -> Tensor:
        return ops.rescore(hidden, self.weight, ids, self.bias, self.weight.dtype if rounded else torch.float32)

    def rounding(self, rounded: bool = True) -> ops.Rounding:
        """How far rounding can move this layer's logits, for `ops.threshold`."""
        slack = rounding_slack(self._parts, self.weight.dtype if rounded else torch.float32, self._ROUNDINGS_IN_PRODUCT)
        late_bias = self._parts.late_bias
        return ops.Rounding(slack, None if late_bias is None else late_bias.float().abs() * (slack * self.scale))

    def multiplied(self, hidden: Tensor) -> Tensor:
        """The states as the weights meet them, for `ops.estimate`. Only a quantised layer changes them."""
        return hidden
