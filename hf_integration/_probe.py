"""Find out what function a model applies between its last states and its logits, by running it."""

from typing import Any

import torch
from torch import Tensor, nn

from triton_lsh._output_layer import OutputLayer
from triton_lsh.ops._checks import FLOATS

from . import _prompts
from ._calibration import with_prepared_inputs
from ._tap import Tap


class UnsupportedModelError(ValueError):
    """This model's scores cannot be reproduced from its head's weights."""


def generating_model(model: Any) -> Any:
    """The transformers model inside a compiled or PEFT wrapper, whose `generate` the wrapper calls."""
    model = getattr(model, "_orig_mod", model)
    if hasattr(model, "get_base_model") and hasattr(model, "active_peft_config"):
        if model.active_peft_config.is_prompt_learning:
            raise UnsupportedModelError("prompt-learning adapters, which rewrite the model's inputs, are not supported")
        model = model.get_base_model()
    if (
        not isinstance(model, nn.Module)
        or not hasattr(model, "generate")
        or not hasattr(model, "get_output_embeddings")
    ):
        raise UnsupportedModelError(f"{type(model).__name__} is not a transformers model with generate()")
    return model


def head_module(model: Any) -> nn.Linear:
    head = model.get_output_embeddings()
    if head is None:
        raise UnsupportedModelError(f"{type(model).__name__} has no output embeddings")
    kind = f"{type(head).__module__}.{type(head).__name__}"
    if not isinstance(head, nn.Linear) or type(head).forward is not nn.Linear.forward:
        raise UnsupportedModelError(
            f"the head is a {kind}, not a plain Linear: merge a LoRA head first, and leave the head out of quantisation"
        )
    if type(head.weight) is not nn.Parameter or head.weight.dtype not in FLOATS:
        raise UnsupportedModelError(
            f"the head's weight is a {type(head.weight).__name__} of {head.weight.dtype}: "
            "quantised, sharded, parametrised and fp64 heads are not supported"
        )
    if head.weight.is_meta:
        raise UnsupportedModelError("the head is offloaded: keep it in memory through device_map")
    return head


def read_layer(model: Any, batches: list[dict[str, Any]] | None) -> OutputLayer:
    """Needs the tap's hooks on the head. `batches` are needed only where no input can be made up."""
    head = head_module(model)
    batch = _prompts.own_batch(model, None, torch.Generator().manual_seed(0), rows=1) or next(iter(batches or ()), None)
    if batch is None:
        raise UnsupportedModelError(f"this model reads {model.main_input_name}: pass model inputs as calibration=")
    vocabulary, device = len(head.weight), head.weight.device
    ramp = torch.linspace(-60, 60, vocabulary, device=device)
    signals = torch.stack([torch.zeros_like(ramp), torch.ones_like(ramp), torch.full_like(ramp, 1e9), ramp])

    def observe(input_ids: Tensor, kwargs: dict[str, Any]) -> tuple[Tensor | None, Tensor, Tensor]:
        def logits(tap: Tap) -> Tensor:
            uncached = {**kwargs, "cache": None, "use_cache": False}
            with tap.active():
                inputs = model.prepare_inputs_for_generation(input_ids, is_first_iteration=True, **uncached)
                return model(**inputs, return_dict=True).logits.to(device)

        real = logits(watching := Tap(head, skip=False))
        logits(Tap(head))
        return watching.take(), real[:, -1].float(), logits(Tap(head, output=lambda _: signals[None].clone()))[0]

    try:
        hidden, real, responses = with_prepared_inputs(model, batch, observe)
    except (RuntimeError, IndexError, TypeError, ValueError) as error:
        raise UnsupportedModelError(f"a trial step of {type(model).__name__} failed: {error}") from error
    if hidden is None or responses.shape != signals.shape:
        raise UnsupportedModelError("the model's logits are not its head's output, column for column")

    layer = _fit(head, responses.double())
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
    late_bias = (zero / scale).float() if zero.any() else None
    if late_bias is not None and torch.equal(late_bias.to(head.weight.dtype).float(), late_bias):
        late_bias = late_bias.to(head.weight.dtype)
    return OutputLayer(head.weight, head.bias, late_bias, scale, cap)


class Stamp:
    """Notices, cheaply, that a model's output function may have changed since it was read."""

    def __init__(self, model: Any, hooks: bool = True) -> None:
        self._head = head = model.get_output_embeddings()
        # The model's own tensors and numbers are where a late bias, a scale or a cap comes from.
        self._tensors = [
            tensor.detach() for tensor in (*head.parameters(), *model.parameters(False), *model.buffers(False))
        ]
        owners = (model, model.config.get_text_config(decoder=True))
        self._facts = (
            [(t.data_ptr(), t.dtype, t.device, t.shape, t.is_inference() or t._version) for t in self._tensors],
            [value for owner in owners for value in vars(owner).values() if type(value) in (int, float)],
            (vars(head).get("forward"), hooks and [*head._forward_hooks, *head._forward_pre_hooks]),
        )
        # Writes through `.data` leave no version behind. A column sees every word, and a row every coordinate.
        self._samples = [
            torch.cat([t[:, 0], t[0]]) if t.ndim == 2 else t.clone()
            for t in self._tensors
            if not t.is_meta and t.numel()
        ]

    def matches(self, other: "Stamp") -> bool:
        return (
            self._head is other._head
            and self._facts == other._facts
            and all(map(torch.equal, self._samples, other._samples))
        )
