"""Find out what function a model applies between its last states and its logits, by running it."""

from typing import Any

import torch
from torch import Tensor
from transformers import GenerationConfig, PreTrainedModel

from triton_lsh import ShardedHead

from ._head import UnsupportedModelError, head_module, is_composed, shard_of, weight_of
from ._layer import LogitTransform
from ._tap import Output, Tap
from ._trial import trial_tap, uncached_logits, with_prepared_inputs


def read_transform(model: PreTrainedModel, batch: dict[str, Any]) -> LogitTransform:
    """batch: any arguments for `generate`. Known signals replace the head's output, to see what becomes of them."""
    head = head_module(model)
    weight = weight_of(head)
    vocabulary = len(weight)
    device = weight.device
    ramp = torch.linspace(-60, 60, vocabulary, dtype=torch.float32, device=device)
    signals = torch.stack([torch.zeros_like(ramp), torch.ones_like(ramp), torch.full_like(ramp, 1e9), ramp])

    def observe(
        input_ids: Tensor, config: GenerationConfig, kwargs: dict[str, Any]
    ) -> tuple[Tensor | None, Tensor, Tensor]:
        def logits(tap: Tap) -> Tensor:
            return uncached_logits(model, tap, input_ids, kwargs).to(device)

        real = logits(watching := trial_tap(model, Output.REAL))
        logits(trial_tap(model, Output.EMPTY))
        responses = logits(trial_tap(model, Output.REAL, replacement=signals[None].clone()))
        return watching.take(), real[:, -1].float(), responses[0]

    try:
        hidden, real, responses = with_prepared_inputs(model, batch, observe)
    except (RuntimeError, IndexError, TypeError, ValueError) as error:
        raise UnsupportedModelError(f"a trial step of {type(model).__name__} failed: {error}") from error
    if hidden is None or responses.shape != signals.shape:
        raise UnsupportedModelError("the model's logits are not its head's output, column for column")

    transform = _fit(weight, responses.cpu().double())
    transform = transform._replace(autocast=None if hidden.dtype == weight.dtype else hidden.dtype)
    layer = transform.layer(head, hidden.dtype)
    shard = shard_of(weight)
    late = 0 if transform.late_bias is None else transform.late_bias
    if not torch.allclose(layer.squash(ramp + late), responses[3].float(), rtol=1e-4, atol=1e-3):
        raise UnsupportedModelError("the model edits its head's output by more than a bias, a scale and a soft cap")
    # The arithmetic of such a head is checked by itself, and may cost it only the hashing.
    if is_composed(head):
        return transform
    ours = (layer if shard is None else ShardedHead(layer, *shard)).full(hidden[:, 0].to(device))
    # A bias of -inf masks a word, and is equal on both sides.
    size = float(real.nan_to_num(0.0, 0.0, 0.0).abs().max())
    if not torch.allclose(ours, real, rtol=0, atol=max(8 * torch.finfo(hidden.dtype).eps, 1e-4) * size):
        raise UnsupportedModelError("the model's logits are not finite, or differ from those of its head's weights")
    return transform


def _fit(weight: Tensor, responses: Tensor) -> LogitTransform:
    zero, one, huge, _ = responses
    cap = float(huge.max()) if 0 < huge.max() < 1e4 else None
    if cap is not None:
        zero, one = (cap * (response / cap).atanh() for response in (zero, one))
    scale = float((one - zero).median())
    scale = 1.0 if abs(scale - 1) < 1e-4 else scale
    if not (scale > 0 and zero.abs().max() < 1e6):
        raise UnsupportedModelError("the model overwrites some of its logits, or its head's output is not finite")
    late_bias = (zero / scale).float().to(weight.device) if zero.any() else None
    if late_bias is not None and torch.equal(late_bias.to(weight.dtype).float(), late_bias):
        late_bias = late_bias.to(weight.dtype)
    return LogitTransform(late_bias, scale, cap)
