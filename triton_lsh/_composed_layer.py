"""An output layer that is quantised, or has adapters. It replaces only the rescoring, in torch's own operations."""

import functools
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import linear

from ._composed_weight import Adapters, ComposedWeight, Quantised, check_parts
from ._output_layer import OutputLayer
from ._precision import building, full_precision
from .contract._ledger import Sources, keys_for
from .ops._head import after_product
from .ops._registry import can_read

# An odd number, whose products carry every bit of a sum into its upper half.
_MIXER = 0x2545F4914F6CDD1D
# This many weights are decoded at a time, so that they are still in the cache when they are multiplied.
_SLICE_ELEMENTS = 2**19


class ComposedLayer(OutputLayer):
    """For `SignIndex.build(layer.weight, states, layer.total_bias)` and `LSHHead.of_layer`. It hashes on CPUs.

    It shares the memory of the weight or digits and of the bias, and follows them. All else is copied: after a change
    there, make a new layer and use `LSHHead.following`.
    """

    # The product, its factor and the adapters' sum.
    _ROUNDINGS_IN_PRODUCT = 3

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
        adapters = adapters or Adapters()
        check_parts(weight, adapters)
        late_bias = _copied(late_bias)
        # The check for changed weights takes floats, so it gets the digits' bytes as those.
        matrix = weight.digits.view(torch.float16) if isinstance(weight, Quantised) else weight
        super().__init__(matrix, bias, late_bias, scale, cap, None if isinstance(weight, Quantised) else dtype)
        with building(matrix.device):
            base: Tensor | Quantised = self.weight
            if isinstance(weight, Quantised):
                base = weight._replace(**{name: _copied(getattr(weight, name)) for name in _SCALES})
            words = torch.arange(self.vocabulary, device=matrix.device)
            self._composed = ComposedWeight(base, Adapters(*map(_copied, adapters)), words)
            self._summed = self._sources._replace(late_bias=_digest(self._composed, late_bias))
        self.weight = self._composed  # type: ignore[assignment]

    def _remade(self) -> Self:
        return self._remake()

    def multiplied(self, hidden: Tensor) -> Tensor:
        base = self._composed.base
        return base.round_states(hidden) if isinstance(base, Quantised) and base.round_states else hidden

    def dense(self, hidden: Tensor, rounded: bool = True) -> Tensor:
        words = torch.arange(self.vocabulary, device=hidden.device)
        return after_product(self._parts, self._products_with(hidden, words, rounded))

    def _products(self, hidden: Tensor, ids: Tensor, rounded: bool) -> Tensor:
        """Each word that any item lists is decoded once, and multiplied by all of the states."""
        inside = ids.clamp(0, self.vocabulary - 1)
        is_listed = ids.new_zeros(self.vocabulary, dtype=torch.bool).index_fill_(0, inside.flatten(), True)
        if can_read(ids):
            words = is_listed.nonzero()[:, 0]
            columns = (is_listed.cumsum(0) - 1)[inside]
        else:
            words = torch.arange(self.vocabulary, device=ids.device)
            columns = inside
        products = self._products_with(hidden.flatten(0, 1), words, rounded).unflatten(0, hidden.shape[:2])
        listed = products.gather(2, columns[:, None].expand(-1, hidden.shape[1], -1))
        return listed.masked_fill((ids != inside)[:, None], -torch.inf)

    def _products_with(self, hidden: Tensor, words: Tensor, rounded: bool) -> Tensor:
        """hidden: [rows, dim] -> [rows, words]: the linear layer's output, with a rounding wherever it has one."""
        weight, adapters = self._composed, self._composed.adapters
        dtype = weight.dtype if rounded else torch.float32
        with torch.no_grad(), full_precision(hidden.device):
            states = self.multiplied(hidden).float()
            slices = words.split(max(1, _SLICE_ELEMENTS // weight.shape[1])) if can_read(words) else [words]
            products = torch.cat([linear(states, weight.base_rows(part)) for part in slices], 1)
            if weight.factors is not None:
                products = products.to(dtype) * weight.factors[words]
            if self.bias is not None:
                products = products + self.bias[words]
            products = products.to(dtype)
            if adapters.up is not None and adapters.down is not None:
                adapter_dtype = adapters.up.dtype if rounded else torch.float32
                lowered = linear(states, adapters.down.float()).to(adapter_dtype)
                products = (
                    products + linear(lowered.float(), adapters.up[words].float()).to(adapter_dtype) * adapters.scaling
                )
            return products.to(dtype)


_SCALES = "steps", "offsets", "factors"


def _copied(part: Any) -> Any:
    return part.detach().clone(memory_format=torch.contiguous_format) if isinstance(part, Tensor) else part


def _digest(weight: ComposedWeight, late_bias: Tensor | None) -> Tensor:
    """[vocabulary], the bits of a keyed sum of all that was copied for each word, as fp32.

    It joins the word's sum, so that a head that follows another encodes only the words that differ.
    """

    def sums(rows: Tensor) -> Tensor:
        rows = rows.float()
        return torch.ops.triton_lsh.word_sums(*Sources(rows, None, None), keys_for(rows))

    adapters = weight.adapters
    digest = torch.zeros(len(weight), dtype=torch.int64, device=weight.device)
    for part in (late_bias, *(getattr(weight.base, name, None) for name in _SCALES), adapters.up):
        digest *= _MIXER
        if part is not None and part.numel():
            digest += sums(part.reshape(len(digest), -1))
    if adapters.down is not None and adapters.down.numel():
        digest += sums(adapters.down.float().reshape(1, -1) * adapters.scaling)
    if adapters.replaced is not None and adapters.replacements is not None and len(adapters.replaced):
        digest[adapters.replaced] += sums(adapters.replacements) + 1
    return (digest * _MIXER >> 32).int().view(torch.float32)
