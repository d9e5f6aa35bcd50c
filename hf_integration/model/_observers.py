"""Find what could notice a shortcut: hooks, patched methods, and layers whose rows depend on each other."""

import contextlib
import functools
import inspect
from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import nn
from torch.nn.modules import module as torch_modules
from transformers import PreTrainedModel
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from ._tap import own_forward

# Their hooks and wrappers move or record tensors, whatever their shapes.
_NEUTRAL = {"transformers", "accelerate", "hf_integration"}
# Their layers treat each row by itself.
_ROW_BY_ROW = {"torch", "transformers", "peft", "torchao", "kernels"}
# Of those, these take a scale from the whole batch.
_ACROSS_ROWS = ("torch.ao.nn.quantized.dynamic",)


class Observers(NamedTuple):
    """At most one names what was found. Whatever sees the logits also sees the rows."""

    of_logits: str = ""
    of_rows: str = ""
    compiled: bool = False


def _layers(function: Any) -> Iterator[str]:
    """The module that defines the function, and those of all that it wraps."""
    while function is not None:
        inner = getattr(function, "func", None) if isinstance(function, functools.partial) else function
        inner = getattr(inner, "__func__", inner)
        yield inner.__globals__.get("__name__", "") if inspect.isfunction(inner) else type(inner).__module__
        function = getattr(function, "__wrapped__", None)


def _packages(function: Any) -> set[str]:
    return {name.partition(".")[0] for name in _layers(function)}


def _is_foreign(hook: Any) -> bool:
    return not _packages(hook) <= _NEUTRAL


@functools.lru_cache(4096)
def _is_row_by_row(forward: Any) -> bool:
    return _packages(forward) <= _ROW_BY_ROW and not any(name.startswith(_ACROSS_ROWS) for name in _layers(forward))


@functools.lru_cache(4096)
def _methods(kind: type) -> frozenset[str]:
    names = {name for base in kind.__mro__ for name, value in vars(base).items() if inspect.isfunction(value)}
    return frozenset(names - {"generate", "init_continuous_batching"})


def _is_patched(module: nn.Module, name: str) -> bool:
    """Not if it is the class's own method, bare or inside torch.compile's or accelerate's wrapper."""
    method = own_forward(module) if name == "forward" else vars(module)[name]
    hooks = getattr(getattr(module, "_hf_hook", None), "hooks", [getattr(module, "_hf_hook", None)])
    while callable(method) and getattr(method, "__func__", None) is not getattr(type(module), name):
        wrapper = next(_layers(method))
        placing = wrapper == "accelerate.hooks" and all(type(hook).__module__ == wrapper for hook in hooks)
        if not (placing or wrapper.startswith("torch._dynamo")) or not hasattr(method, "__wrapped__"):
            return True
        method = method.__wrapped__
    return False


def _around_head(model: PreTrainedModel, head: nn.Module) -> list[nn.Module]:
    """The head and the modules that contain it, whose outputs hold the logits."""
    if head in model._modules.values():
        return [model, head]
    path = next((name for name, part in model.named_modules() if part is head), "").split(".")
    return [model.get_submodule(".".join(path[:depth])) for depth in range(len(path) + 1)]


def _watches_output(module: nn.Module) -> str:
    if module._forward_hooks and any(map(_is_foreign, module._forward_hooks.values())):
        return "a forward hook"
    return "a patched forward" if "forward" in vars(module) and _is_patched(module, "forward") else ""


def _watches_rows(module: nn.Module) -> str:
    if found := _watches_output(module):
        return found
    if module._forward_pre_hooks and any(map(_is_foreign, module._forward_pre_hooks.values())):
        return "a forward pre-hook"
    attributes = vars(module)
    kind: type = type(module)
    for name in attributes.keys() & _methods(kind):
        if _is_patched(module, name):
            return f"a patched {name}"
    if not _is_row_by_row(type(module).forward):
        return "a forward that may mix rows"
    if "rope_type" in attributes and any(word in str(attributes["rope_type"]) for word in ("dynamic", "longrope")):
        return "a scaling that follows the longest row"
    if "expert_capacity" in attributes or "moe_eval_capacity_token_fraction" in attributes:
        return "a capacity that rows share"
    return "training mode on" if module.training else ""


def observers_of(model: PreTrainedModel, head: nn.Module) -> Observers:
    """Cheap enough for every call."""
    if torch_modules._global_forward_hooks:
        return Observers(of_logits="a global forward hook is set")
    for module in _around_head(model, head):
        found = _watches_output(module)
        # A model of the user's own was checked by the probe. A change to one of transformers' is there for a reason.
        derived = any(base.__module__.startswith("transformers.models.") for base in type(module).__mro__)
        if not found and derived and not _packages(type(module).forward) <= _ROW_BY_ROW:
            found = "a forward of its own"
        if found:
            return Observers(of_logits=f"{type(module).__name__} has {found}")

    compiled = False
    for module in model.modules():
        if found := _watches_rows(module):
            return Observers(of_rows=f"{type(module).__name__} has {found}")
        compiled |= "_compiled_call_impl" in vars(module) or hasattr(vars(module).get("forward"), "get_compiler_config")
    if torch_modules._global_forward_pre_hooks:
        return Observers(of_rows="a global forward pre-hook is set")
    name = str(model.config._attn_implementation)
    if name in ALL_ATTENTION_FUNCTIONS and not _packages(ALL_ATTENTION_FUNCTIONS[name]) <= _ROW_BY_ROW:
        return Observers(of_rows=f"the attention function {name!r} is not transformers' own")
    return Observers(compiled=compiled)


@contextlib.contextmanager
def hooks_suspended(model: PreTrainedModel, head: nn.Module, everywhere: bool) -> Iterator[None]:
    """Without the user's hooks on the logits, or without all of the user's hooks."""
    tables = [module._forward_hooks for module in (model.modules() if everywhere else _around_head(model, head))]
    tables += [module._forward_pre_hooks for module in model.modules() if everywhere]
    kept = [
        (table, key, hook) for table in (*tables, torch_modules._global_forward_hooks) for key, hook in table.items()
    ]
    kept = [entry for entry in kept if _is_foreign(entry[2])]
    try:
        for table, key, _ in kept:
            table[key] = _no_hook
        yield
    finally:
        for table, key, hook in kept:
            if key in table:
                table[key] = hook


def _no_hook(*args: Any) -> None:
    return None
