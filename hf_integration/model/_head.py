"""Find the model that generates, and its head."""

from typing import Any

import torch
import transformers
from torch import Tensor, nn
from transformers import GenerationMixin, PreTrainedModel

from .._reasons import Reason
from . import _adapters, _quantised

_LEAVE_IT_OUT = (
    "Leave the head out of quantisation: pass llm_int8_skip_modules=[{name!r}] to BitsAndBytesConfig, "
    "modules_to_not_convert=[{name!r}] to TorchAoConfig and most other configs, or to torchao's quantize_ "
    "filter_fn=lambda module, name: isinstance(module, torch.nn.Linear) and name != {name!r}"
)


class UnsupportedModelError(ValueError):
    """This model's scores cannot be reproduced from its head's weights."""


def _is_sharded(tensor: Tensor) -> bool:
    return type(tensor).__name__ == "DTensor"


def local_part(tensor: Any) -> Tensor:
    return tensor._local_tensor if _is_sharded(tensor) else tensor


def shard_of(weight: Any) -> tuple[int, int, Any] | None:
    """Under tensor parallelism: this rank's first word, the whole vocabulary, and the process group."""
    if not _is_sharded(weight) or weight.placements[0].is_replicate():
        return None
    mesh = weight.device_mesh
    vocabulary = weight.shape[0]
    return mesh.get_local_rank() * -(-vocabulary // mesh.size()), vocabulary, mesh.get_group()


def unwrapped(model: Any) -> PreTrainedModel:
    """The transformers model inside a pipeline, a compiled wrapper or a PEFT wrapper."""
    if not isinstance(model, nn.Module) and hasattr(model, "task"):
        model = model.model
    model = getattr(model, "_orig_mod", model)
    if hasattr(model, "get_base_model") and hasattr(model, "active_peft_config"):
        if model.active_peft_config.is_prompt_learning:
            raise UnsupportedModelError("prompt-learning adapters, which rewrite the model's inputs, are not supported")
        model = model.get_base_model()
    if not (isinstance(model, nn.Module) and hasattr(model, "generate") and hasattr(model, "get_output_embeddings")):
        raise UnsupportedModelError(f"{type(model).__name__} is not a transformers model with generate()")
    return model


def generating_model(model: Any) -> PreTrainedModel:
    """The model whose `generate` runs the loop. BLIP-2's, for one, hands over to its language model's."""
    model = unwrapped(model)
    if type(model).generate is GenerationMixin.generate:
        return model
    inner = [part for part in model.children() if isinstance(part, GenerationMixin)]
    if len(inner) == 1 and (head := inner[0].get_output_embeddings()) is not None:
        return inner[0] if model.get_output_embeddings() in (head, None) else model
    return model


def weight_of(head: Any) -> Any:
    """A tensor with the shape, dtype and device of the head's weights, or None. Its values may not be the head's."""
    base = _adapters.base_of(head)
    if _quantised.is_dynamic(base):
        return torch.empty((), dtype=torch.float32, device="cpu").expand(base.out_features, base.in_features)
    return getattr(base, "weight", None)


def is_composed(head: nn.Module) -> bool:
    """Is it quantised, or are adapters acting on it now?"""
    return _quantised.is_quantised(_adapters.base_of(head)) or bool(_adapters.active_on(head).tensors)


def why_unreadable(head: nn.Module) -> Reason | None:
    """Why a quantised head has to compute its own logits, as far as its kind tells."""
    base = _adapters.base_of(head)
    if _quantised.is_quantised(base) and (cause := _quantised.obstacle(base)):
        return Reason(f"the head is quantised in a way that we do not read: {cause}", "Leave it out of quantisation")
    return None


def head_module(model: PreTrainedModel) -> nn.Module:
    head = model.get_output_embeddings()
    if head is None:
        raise UnsupportedModelError(f"{type(model).__name__} has no output embeddings")
    _check_base(model, head, _adapters.base_of(head))
    if cause := _adapters.obstacle(head) or (
        "it is sharded" if shard_of(weight_of(head)) and is_composed(head) else ""
    ):
        raise UnsupportedModelError(f"the head has adapters, and {cause}: merge them first, with merge_and_unload()")
    return head


def _check_base(model: PreTrainedModel, outer: nn.Module, head: Any) -> None:
    """head: the layer inside `outer`'s adapters, if it has any."""
    kind = f"{type(head).__module__}.{type(head).__name__}"
    recipe = _LEAVE_IT_OUT.format(name=next((name for name, part in model.named_modules() if part is outer), "lm_head"))
    if kind.startswith("peft."):
        raise UnsupportedModelError(f"the head is a {kind}: merge it first, with merge_and_unload()")
    if _quantised.is_dynamic(head) or (type(head) is nn.Linear and _quantised.is_quantised(head)):
        return
    if any(word in kind.lower() for word in ("quant", "bitsandbytes", "gptq", "awq", "hqq", "8bit", "4bit", "fp8")):
        raise UnsupportedModelError(f"the head is a {kind}, which is quantised. {recipe}")
    if not isinstance(head, nn.Linear):
        raise UnsupportedModelError(f"the head is a {kind}, not a Linear")
    if type(head).forward is not nn.Linear.forward:
        raise UnsupportedModelError(f"the head is a {kind}, a Linear with a forward of its own")
    weight = head.weight
    described = f"the head's weight is a {type(weight).__name__} of {weight.dtype}"
    if _is_sharded(weight):
        placement, *others = weight.placements  # type: ignore[attr-defined]
        ranks = weight.device_mesh.size()  # type: ignore[attr-defined]
        every_rank_has_words = (ranks - 1) * -(-len(weight) // ranks) < len(weight)
        if others or not (placement.is_replicate() or (placement.is_shard(0) and every_rank_has_words)):
            raise UnsupportedModelError(f"{described}, which is not split by words over one mesh")
        if transformers.integrations.is_fsdp_managed_module(model):
            raise UnsupportedModelError(f"{described}, which FSDP gathers only inside forward")
    elif type(weight) is Tensor:
        raise UnsupportedModelError(f"{described}, not a Parameter: pruned and parametrised heads are not supported")
    elif type(weight) is not nn.Parameter or not weight.is_floating_point() or weight.element_size() == 1:
        raise UnsupportedModelError(f"{described}, which is quantised. {recipe}")
    if weight.dtype == torch.float64:
        raise UnsupportedModelError(f"{described}: fp64 heads are not supported")
    if weight.ndim != 2 or not weight.numel():
        raise UnsupportedModelError("the head's weight is empty outside forward, as under DeepSpeed's ZeRO-3")
    if weight.is_meta:
        raise UnsupportedModelError("the head is offloaded: keep it in memory through device_map")
