"""From a head's module to its output layer, and what tells when that has to be made again."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from triton_lsh import ComposedLayer, OutputLayer

from . import _adapters, _quantised
from ._head import is_composed, local_part, shard_of, weight_of
from ._stamp import identity


class LogitTransform(NamedTuple):
    """What a model does to its head's output."""

    late_bias: Tensor | None
    scale: float
    cap: float | None
    # The dtype of the head's product, if the model's forward turns autocast on by itself.
    autocast: torch.dtype | None = None

    def layer(self, head: Any, dtype: torch.dtype) -> OutputLayer:
        base = _adapters.base_of(head)
        weight = local_part(weight_of(head))
        bias = base.bias() if _quantised.is_dynamic(base) else local_part(base.bias)
        late_bias = self.late_bias
        (first, *_) = shard_of(weight_of(head)) or (0,)
        late_bias = None if late_bias is None else late_bias[first : first + len(weight)].to(weight.device)
        if not is_composed(head):
            return OutputLayer(weight, bias, late_bias, self.scale, self.cap, dtype)
        matrix = _quantised.read(base) if _quantised.is_quantised(base) else weight
        adapters = _adapters.active_on(head).joined(None if dtype == weight.dtype else dtype)
        return ComposedLayer(matrix, bias, late_bias, self.scale, self.cap, dtype, adapters)


class LayerSources(NamedTuple):
    """What a layer is made from. None of it reads a value.

    owners: objects that are kept, so that no other can take their ids. identities: a layer lasts while these are equal.
    versions: torch's counts of the writes to the tensors that it shares. copied: the tensors that it does not share.
    """

    owners: list[Any]
    identities: list[Any]
    versions: list[Any]
    copied: list[Tensor]


def sources_of(head: Any) -> LayerSources:
    base = _adapters.base_of(head)
    active = _adapters.active_on(head)
    owners = []
    sources = active.numbers
    copied = active.tensors
    shared = [] if _quantised.is_dynamic(base) else [base.weight, base.bias]
    if _quantised.is_quantised(base):
        digits, scales = _quantised.sources(base)
        owners = [digits]
        copied = copied + scales
        # Digits that had to be unpacked are a copy too.
        sources += [id(digits), identity(digits) if isinstance(digits, Tensor) else None]
    parts = [part for part in shared if part is not None]
    identities = [identity(part) or () for part in parts]
    sources += [(id(local_part(part)), found[:-1]) for part, found in zip(parts, identities, strict=True)]
    return LayerSources(owners, [*sources, *map(identity, copied)], [found[-1] for found in identities], copied)
