"""An output layer that is quantised, or has adapters. No matrix of its weights is ever held in floats."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ._output_layer import OutputLayer
from ._precision import building
from .ops._checks import Shapes
from .ops._composed import Parts, base_rows, check_parts
from .ops._head import Head, after_product
from .ops._registry import flattened
from .ops._word_sums import Sources, keys_for

# An odd number, whose products carry every bit of a sum into its upper half.
_MIXER = 0x2545F4914F6CDD1D


class Quantised(NamedTuple):
    """A weight is digit * step + offset, and a logit is its word's product, rounded to `dtype`, times its factor.

    digits: [vocabulary, dim] int8. steps, offsets: [vocabulary, groups of columns]. factors: [vocabulary].
    rounds_weights: the weights too are rounded to `dtype`.
    round_states: what the layer makes of states [rows, dim] before the product. It must treat each row by itself.
    """

    digits: Tensor
    dtype: torch.dtype
    steps: Tensor | None = None
    offsets: Tensor | None = None
    factors: Tensor | None = None
    rounds_weights: bool = False
    round_states: Callable[[Tensor], Tensor] | None = None


class Adapters(NamedTuple):
    """up: [vocabulary, rank], and down: [rank, dim], whose product is added to the weights.

    replaced: [count] int64, distinct words, whose weights are `replacements`: [count, dim].
    """

    up: Tensor | None = None
    down: Tensor | None = None
    replaced: Tensor | None = None
    replacements: Tensor | None = None


class ComposedWeight:
    """Stands for the matrix of some of a layer's words, while an index is built. Only `split` computes its values."""

    def __init__(self, head: Head, parts: Parts, dim: int, words: Tensor) -> None:
        self._head = head
        self._parts = parts
        self._words = words
        self.shape = torch.Size((len(words), dim))
        self.dtype = head.weight.dtype
        self.device = words.device
        self.is_cuda = words.is_cuda

    def __len__(self) -> int:
        return self.shape[0]

    def numel(self) -> int:
        return self.shape.numel()

    def detach(self) -> Self:
        return self

    def __getitem__(self, words: Tensor | slice) -> Self:
        return type(self)(self._head, self._parts, self.shape[1], self._words[words])

    def split(self, size: int) -> Iterator[Tensor]:
        return map(self._rows, self._words.split(size))

    def _rows(self, words: Tensor) -> Tensor:
        parts = self._parts
        rows = base_rows(self._head, self._parts, words)
        if parts.replaced is not None and parts.replacements is not None:
            chosen = torch.isin(words, parts.replaced)
            rows[chosen] = parts.replacements[torch.searchsorted(parts.replaced, words[chosen])]
        if parts.factors is not None:
            rows *= parts.factors[words, None]
        if parts.up is not None and parts.down is not None:
            # In fp64, so that the fingerprint does not depend on the order of a machine's sums.
            rows += (parts.up[words].double() @ parts.down.double()).float()
        return rows


class ComposedLayer(OutputLayer):
    """For `SignIndex.build(layer.weight, states, layer.total_bias)` and `LSHHead.of_layer`. Its kernels are for CPUs.

    It shares the memory of the weight or digits and of the bias, and follows them. All else is copied: after a change
    there, make a new layer and use `LSHHead.following`.
    """

    def __init__(
        self,
        weight: Tensor | Quantised,
        bias: Tensor | None = None,
        late_bias: Tensor | None = None,
        scale: float = 1.0,
        cap: float | None = None,
        dtype: torch.dtype | None = None,
        adapters: Adapters | None = None,
    ) -> None:
        self._remake: Callable[[], Any] = functools.partial(
            type(self), weight, bias, late_bias, scale, cap, dtype, adapters
        )
        late_bias = None if late_bias is None else late_bias.detach().clone()
        if isinstance(weight, Quantised):
            super().__init__(_as_floats(weight.digits), bias, late_bias, scale, cap)
            self._head = self._parts._replace(
                weight=weight.digits.new_empty((len(weight.digits), 0), dtype=weight.dtype)
            )
            self._round_states = weight.round_states
            dim = weight.digits.shape[1]
        else:
            super().__init__(weight, bias, late_bias, scale, cap, dtype)
            self._head = self._parts
            self._round_states = None
            dim = weight.shape[1]
        device = self._head.weight.device
        with building(device):
            self._composition = _parts_of(weight, adapters or Adapters(), self._head)
            self._summed = self._sources._replace(late_bias=_digest(self._composition, self._head))
        words = torch.arange(len(self._head.weight), device=device)
        self.weight = ComposedWeight(self._head, self._composition, dim, words)  # type: ignore[assignment]

    def _remade(self) -> Self:
        return self._remake()

    def _states(self, hidden: Tensor) -> Tensor:
        return hidden if self._round_states is None else self._round_states(hidden)

    def _dense(self, hidden: Tensor, rounded: bool) -> Tensor:
        arguments = flattened(self._states(hidden), self._head, self._composition, rounded)
        return after_product(self._head, torch.ops.triton_lsh.dense_composed(*arguments))

    def _for_search(self, hidden: Tensor) -> tuple[str, tuple[Any, ...]]:
        return "search_composed", (self._states(hidden).contiguous(), self._head, self._composition)

    def _rescore(self, hidden: Tensor, ids: Tensor) -> Tensor:
        return self.full(hidden).gather(2, ids[:, None].expand(-1, hidden.shape[1], -1))


def _as_floats(digits: Tensor) -> Tensor:
    """The same bytes, as the check for changed weights takes them."""
    Shapes().check("digits", digits, (torch.int8,), "vocabulary", "dim")
    if digits.shape[1] % 2 or not digits.is_contiguous():
        raise ValueError("digits must be contiguous, with an even number of columns")
    return digits.view(torch.float16)


def _parts_of(weight: Tensor | Quantised, adapters: Adapters, head: Head) -> Parts:
    def copied(part: Tensor | None) -> Tensor | None:
        return None if part is None else part.detach().to(torch.float32, copy=True).contiguous()

    parts = Parts(
        replaced=adapters.replaced,
        replacements=copied(adapters.replacements),
        up=copied(adapters.up),
        down=copied(adapters.down),
    )
    if isinstance(weight, Quantised):
        scales = {name: copied(getattr(weight, name)) for name in ("steps", "offsets", "factors")}
        parts = parts._replace(digits=weight.digits, rounds_weights=weight.rounds_weights, **scales)
    check_parts(Shapes(), head, parts)
    if parts.replaced is None or parts.replacements is None:
        return parts
    words, order = parts.replaced.sort()
    if len(words) and (words[0] < 0 or words[-1] >= len(head.weight) or not words.diff().all()):
        raise ValueError(f"replaced must hold distinct words from 0 to {len(head.weight) - 1}")
    return parts._replace(replaced=words, replacements=parts.replacements[order].to(head.weight.dtype).float())


def _digest(parts: Parts, head: Head) -> Tensor:
    """[vocabulary], the bits of a keyed sum of all that was copied for each word, as fp32.

    It joins the word's sum, so that a head that follows another encodes only the words that differ.
    """

    def sums(rows: Tensor) -> Tensor:
        return torch.ops.triton_lsh.word_sums(*Sources(rows, None, None), keys_for(rows))

    digest = torch.zeros(len(head.weight), dtype=torch.int64, device=head.weight.device)
    for part in (head.late_bias, parts.steps, parts.offsets, parts.factors, parts.up):
        digest *= _MIXER
        if part is not None and part.numel():
            digest += sums(part.reshape(len(digest), -1))
    if parts.down is not None and parts.down.numel():
        digest += sums(parts.down.reshape(1, -1))
    if parts.replaced is not None and parts.replacements is not None and len(parts.replaced):
        digest[parts.replaced] += sums(parts.replacements) + 1
    return (digest * _MIXER >> 32).int().view(torch.float32)
