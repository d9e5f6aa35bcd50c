"""Find out what function a model applies between its last states and its logits, by running it."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn
from transformers import GenerationConfig, PreTrainedModel
from transformers.generation.utils import ALL_CACHE_NAMES

from triton_lsh import OutputLayer

from ..calibration import _prompts
from ._head import UnsupportedModelError, head_module
from ._tap import Tap, active
from ._trial import with_prepared_inputs


def read_layer(model: PreTrainedModel, batches: list[dict[str, Any]] | None) -> OutputLayer:
    """`batches` are needed only where no input can be made up."""
    if not any(p.kind is p.VAR_KEYWORD for p in inspect.signature(type(model).generate).parameters.values()):
        raise UnsupportedModelError(f"{type(model).__name__}.generate does not take custom_generate")
    head = head_module(model)
    batch = _prompts.own_batch(model, None, torch.Generator().manual_seed(0), rows=1) or next(iter(batches or ()), None)
    if batch is None:
        raise UnsupportedModelError(f"this model reads {model.main_input_name}: pass model inputs as calibration=")
    vocabulary, device = len(head.weight), head.weight.device
    ramp = torch.linspace(-60, 60, vocabulary, dtype=torch.float32, device=device)
    signals = torch.stack([torch.zeros_like(ramp), torch.ones_like(ramp), torch.full_like(ramp, 1e9), ramp])

    def observe(
        input_ids: Tensor, config: GenerationConfig, kwargs: dict[str, Any]
    ) -> tuple[Tensor | None, Tensor, Tensor]:
        def logits(tap: Tap) -> Tensor:
            uncached = {name: None if name in ALL_CACHE_NAMES else value for name, value in kwargs.items()}
            uncached["use_cache"] = False
            with active(tap):
                inputs = model.prepare_inputs_for_generation(input_ids, is_first_iteration=True, **uncached)
                return model(**inputs, return_dict=True).logits.to(device)

        real = logits(watching := Tap(head, positions=None))
        logits(Tap(head))
        return watching.take(), real[:, -1].float(), logits(Tap(head, replacement=signals[None].clone()))[0]

    try:
        hidden, real, responses = with_prepared_inputs(model, batch, observe)
    except (RuntimeError, IndexError, TypeError, ValueError) as error:
        raise UnsupportedModelError(f"a trial step of {type(model).__name__} failed: {error}") from error
    if hidden is None or responses.shape != signals.shape:
        raise UnsupportedModelError("the model's logits are not its head's output, column for column")

    layer = _fit(head, responses.cpu().double())
    late = 0 if layer.late_bias is None else layer.late_bias
    if not torch.allclose(layer.squash(ramp + late), responses[3].float(), rtol=1e-4, atol=1e-3):
        raise UnsupportedModelError("the model edits its head's output by more than a bias, a scale and a soft cap")
    ours = layer.full(hidden.to(device))
    if not (ours - real).abs().max() <= max(8 * torch.finfo(head.weight.dtype).eps, 1e-4) * real.abs().max():
        raise UnsupportedModelError("the model's logits are not finite, or differ from those of its head's weights")
    return layer


def _fit(head: nn.Linear, responses: Tensor) -> OutputLayer:
    zero, one, huge, _ = responses
    cap = float(huge.max()) if 0 < huge.max() < 1e4 else None
    if cap is not None:
        zero, one = (cap * (response / cap).atanh() for response in (zero, one))
    scale = float((one - zero).median())
    scale = 1.0 if abs(scale - 1) < 1e-4 else scale
    if not (scale > 0 and zero.abs().max() < 1e6):
        raise UnsupportedModelError("the model overwrites some of its logits, or its head's output is not finite")
    late_bias = (zero / scale).float().to(head.weight.device) if zero.any() else None
    if late_bias is not None and torch.equal(late_bias.to(head.weight.dtype).float(), late_bias):
        late_bias = late_bias.to(head.weight.dtype)
    return OutputLayer(head.weight, head.bias, late_bias, scale, cap)
