"""A shortcut is taken only over code that is known: every function that it skips or imitates passes `_known`."""

import functools
import inspect
from typing import Any, NamedTuple

import transformers as hf
from torch import nn
from torch.nn.modules import module as torch_modules
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from .. import _private
from .._reasons import Reason, name_of
from . import _known
from ._adapters import drops_out
from ._known import hook_in, unknown_code_in
from ._tap import own_forward

# Of the known modules, these take a scale from the whole batch.
_ACROSS_ROWS = ("torch.ao.nn.quantized.dynamic",)
# A weight of torchao's has one of these if its layer quantises the states too.
_ROUNDS_STATES = "act_quant_kwargs", "activation_quantization", "input_quant_func"
_CACHES = hf.DynamicCache, hf.EncoderDecoderCache, hf.cache_utils.DynamicLayer, hf.cache_utils.DynamicSlidingWindowLayer
_SHARED_HELPERS = {"transformers.masking_utils", "transformers.integrations.sdpa_attention"}
_REMOVE_IT = "Remove it while you generate"


def _on_output(module: nn.Module) -> str:
    """What on this one module can see its output."""
    if module._forward_hooks and (found := hook_in(module._forward_hooks)):
        return f"has the forward hook {found}"
    if "forward" not in vars(module):
        return ""
    if found := unknown_code_in(own_forward(module)):
        return f"has its forward patched by {found}"
    placing = getattr(module, "_hf_hook", None)
    hooks = [] if placing is None else getattr(placing, "hooks", [placing])
    return next((f"has the hook {name_of(hook)}" for hook in hooks if type(hook).__module__ != "accelerate.hooks"), "")


def unknown_code_on(module: nn.Module) -> str:
    """Foreign code that is set on this one module."""
    if found := _on_output(module):
        return found
    if module._forward_pre_hooks and (found := hook_in(module._forward_pre_hooks)):
        return f"has the forward pre-hook {found}"
    attributes = vars(module)
    for name in attributes.keys() & _method_names(type(module)):  # type: ignore[arg-type]
        if callable(attributes[name]) and (found := unknown_code_in(attributes[name])):
            return f"has its {name} patched by {found}"
    return ""


def _mixes_rows(module: nn.Module) -> str:
    attributes = vars(module)
    if type(module).__module__.startswith(_ACROSS_ROWS):
        return "is dynamically quantised, with one scale for all rows"
    if any(getattr(module._parameters.get("weight"), name, None) is not None for name in _ROUNDS_STATES):
        return "rounds its states, which turns the last bit of another batch's sums into a whole step"
    if "rope_type" in attributes and any(word in str(attributes["rope_type"]) for word in ("dynamic", "longrope")):
        return "scales its positions by the longest row"
    if "expert_capacity" in attributes or "moe_eval_capacity_token_fraction" in attributes:
        return "has experts whose capacity the rows share"
    return ""


@functools.lru_cache(4096)
def _method_names(kind: type) -> frozenset[str]:
    names = {name for base in kind.__mro__ for name, value in vars(base).items() if inspect.isfunction(value)}
    return frozenset(names - _known.OUTSIDE_THE_LOOP - {"forward"})


def around_head(model: nn.Module, head: nn.Module) -> dict[str, nn.Module]:
    """The head and the modules that contain it, whose outputs hold the logits, by name."""
    children = model._modules.items()
    path = next((name for name, part in children if part is head), None)
    path = path or next((name for name, part in model.named_modules() if part is head), "")
    names = [".".join(path.split(".")[: depth + 1]) for depth in range(path.count(".") + 1)]
    return {"": model} | {name: model.get_submodule(name) for name in names}


def _described(name: str, module: nn.Module) -> str:
    return f"model.{name}" if name else f"the model, a {type(module).__name__},"


def reader_of_logits(model: hf.PreTrainedModel, head: nn.Module) -> Reason | None:
    """What could read or edit the logits, and so needs the real ones."""
    advice = f"{_REMOVE_IT}, or make its edit with sequence_bias or MaskOnly"
    if found := hook_in(torch_modules._global_forward_hooks):
        return Reason(f"the global forward hook {found} may read or edit the logits", advice)
    if found := unknown_code_in(nn.functional.linear):
        return Reason(f"torch.nn.functional.linear is changed by {found}", _REMOVE_IT)
    if found := _known.unknown_mode():
        return Reason(f"the torch mode {found} may change how the logits are made or used", _REMOVE_IT)
    for name, module in around_head(model, head).items():
        kind: Any = type(module)
        found = _on_output(module)
        # A probe shows one call, and a forward that we do not know may edit its logits only in others.
        for method in ("forward", "__call__"):
            if not found and (unknown := _known.unknown_code_in_function(getattr(type(module), method))):
                found = f"has a {method} of its own, {unknown}"
        if found:
            return Reason(f"{_described(name, module)} {found}, which may read or edit the logits", advice)
        forward = inspect.unwrap(kind.forward)
        is_a_models = forward.__module__.startswith("transformers.models.")
        if is_a_models and (found := _known.patched_helper(forward.__module__, forward.__code__.co_names)):
            return Reason(f"{found}, which may read or edit the logits", advice)
    for name, module in list(head.named_modules())[1:]:
        if found := unknown_code_on(module):
            return Reason(f"the head's part {name} {found}, which may read or edit the logits", advice)
        if found := unknown_code_in(type(module).forward):
            return Reason(f"the head's part {name} has a forward of its own, {found}", advice)
    if drops_out(head):
        return Reason(
            "the head's adapter has dropout, and is in training mode", "Call model.eval() before you generate"
        )
    if found := unknown_code_in(getattr(model, _private.READS_OUTPUTS)):
        return Reason(f"{found} is handed the model's outputs at each step, and may read the logits", _REMOVE_IT)
    return None


class Body(NamedTuple):
    """observer: what could notice that rows are shared, dropped or reordered. has_unknown_code: if that is code."""

    observer: Reason | None = None
    has_unknown_code: bool = False
    compiled: bool = False


def body_of(model: hf.PreTrainedModel) -> Body:
    """Cheap enough for every call."""
    advice = f"{_REMOVE_IT} to get that gain back. Hashing works either way"
    modules = dict(model.named_modules())
    for name, module in modules.items():
        if found := unknown_code_on(module):
            return Body(Reason(f"{_described(name, module)} {found}", advice), True)
    kinds = {*map(type, modules.values()), *_CACHES}
    files = {kind.__module__ for kind in kinds if kind.__module__.startswith("transformers.models.")}
    if found := _known.patched_method(kinds) or next(
        filter(None, map(_known.patched_helper, files | _SHARED_HELPERS)), ""
    ):
        return Body(Reason(found, advice), True)
    if found := hook_in(torch_modules._global_forward_pre_hooks):
        return Body(Reason(f"the global forward pre-hook {found} is set", advice), True)
    name = _private.attention_name(model)
    if name in ALL_ATTENTION_FUNCTIONS and (found := unknown_code_in(ALL_ATTENTION_FUNCTIONS[name])):
        return Body(Reason(f"the attention function {name!r} is {found}", advice), True)
    for name, module in modules.items():
        if found := _mixes_rows(module):
            return Body(Reason(f"{_described(name, module)} {found}"))
    if any(module.training for module in modules.values()):
        return Body(Reason("the model is in training mode", "Call model.eval() before you generate"))
    return Body(compiled=any(map(_is_compiled, modules.values())))


def module_around_unknown_code(model: hf.PreTrainedModel, head: nn.Module) -> nn.Module | None:
    """The decoder, if no unknown code runs outside it in a step."""
    decoder = model.get_decoder()
    inside = set(decoder.modules())
    encoder = set(model.get_encoder().modules()) if model.config.is_encoder_decoder else set()
    outside = {decoder, *(set(model.modules()) - inside - encoder)}
    if head in inside or any(map(unknown_code_on, outside)) or hook_in(torch_modules._global_forward_pre_hooks):
        return None
    return None if _known.patched_method(map(type, outside)) else decoder


def _is_compiled(module: nn.Module) -> bool:
    return "_compiled_call_impl" in vars(module) or hasattr(vars(module).get("forward"), "get_compiler_config")


def has_stock_parts(model: hf.PreTrainedModel, name: str) -> bool:
    """Are all the parts of this decoding method that we would imitate transformers' own?"""
    parts = [getattr(model, part, None) for part in _private.IMITATED.get(name, ())]
    stop_check = getattr(hf.generation.utils, "StopCheck", hf.StoppingCriteriaList).__call__
    is_own = all(map(_private.is_mixins_own, parts))
    return is_own and _known.is_transformers_own(hf.StoppingCriteriaList.__call__, stop_check)
