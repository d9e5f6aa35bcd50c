"""From a head's module to its output layer, and what tells when that has to be made again."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from triton_lsh import ComposedLayer, OutputLayer

from . import _adapters, _quantised
from ._head import is_composed, local_part, shard_of, weight_of
from ._stamp import identity, version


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
        bias = local_part(base.bias)
        late_bias = self.late_bias
        (first, *_) = shard_of(weight_of(head)) or (0,)
        late_bias = None if late_bias is None else late_bias[first : first + len(weight)].to(weight.device)
        if not is_composed(head):
            return OutputLayer(weight, bias, late_bias, self.scale, self.cap, dtype)
        matrix = _quantised.read(base) if _quantised.is_quantised(base) else weight
        adapters = _adapters.active_on(head).joined(None if dtype == weight.dtype else dtype)
        return ComposedLayer(matrix, bias, late_bias, self.scale, self.cap, dtype, adapters)


class LayerSources(NamedTuple):
    """What a layer is made from. Making this reads no tensor's values.

    identities: a layer stays valid while these are equal. versions: torch's counts of the writes to the tensors that
    the layer shares with the model. copied: an adapter's tensors and a quantised head's scales, which it copies.
    """

    identities: list[Any]
    versions: list[Any]
    copied: list[Tensor]


def sources_of(head: Any) -> LayerSources:
    base = _adapters.base_of(head)
    adapters = _adapters.active_on(head)
    identities, copied = adapters.numbers, adapters.tensors
    weight = base.weight
    if _quantised.is_quantised(base):
        weight = weight.qdata
        identities.append(version(weight))
        copied += _quantised.scales_of(base)
    shared = [local_part(part) for part in (weight, base.bias) if part is not None]
    identities += [(id(part), part.data_ptr(), part.dtype, part.device, part.shape) for part in shared]
    return LayerSources([*identities, *map(identity, copied)], [*map(version, shared)], copied)
