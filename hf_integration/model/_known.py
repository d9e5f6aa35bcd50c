"""Whose code a function, a class or a hook is. Code that is not on the lists here is unknown."""

import functools
import inspect
import sys
from collections.abc import Iterable, Iterator
from types import FunctionType
from typing import Any

import torch
from torch import nn
from torch.utils import _python_dispatch

from .._reasons import name_of

# Code from these modules treats each row by itself, and leaves the logits alone. The last ones only wrap.
_KNOWN = (
    *("transformers.", "torch.", "peft.", "torchao.", "kernels.", "hf_integration."),
    *("accelerate.hooks.", "accelerate.utils.operations.", "trl.trainer.utils._fused_forward"),
    *("huggingface_hub.", "contextlib.", "functools.", "typing.", "typing_extensions.", "warnings.", "builtins."),
)
_RUN_THE_MODEL = "hf_integration.loops.", "hf_integration.calibration.", "hf_integration.model._trial."
# Libraries whose hooks only move or record tensors, whatever their shapes.
KNOWN_HOOKS = ("transformers.", "accelerate.", "hf_integration.")
# Methods that run before a loop starts, or never in one, so a patch on them is harmless.
OUTSIDE_THE_LOOP = {"generate", "generate_batch", "init_continuous_batching", "__init__", "_original_forward"}


def _layers(function: Any) -> Iterator[str]:
    """Where the function is defined, and all that it wraps. A wrapper's own name and module are only borrowed."""
    while function is not None:
        inner = function.func if isinstance(function, functools.partial) else function
        inner = getattr(inner, "__func__", inner)
        if not inspect.isfunction(inner):
            yield name_of(type(inner))
            function = getattr(function, "__dict__", {}).get("__wrapped__")
            continue
        yield f"{inner.__globals__.get('__name__')}.{inner.__code__.co_qualname.rpartition('<locals>.')[2]}"
        # TRL's and transformers' wrappers of a forward do not name what they wrap.
        cells = dict(zip(inner.__code__.co_freevars, inner.__closure__ or (), strict=True))
        wrapped = cells.get("original_forward")
        function = wrapped.cell_contents if wrapped else getattr(function, "__wrapped__", None)


def unknown_code_in(function: Any, known: tuple[str, ...] = _KNOWN) -> str:
    """The name of the first layer of a function that is not known, or ""."""
    return next((name for name in _layers(function) if not name.startswith(known)), "")


unknown_code_in_function = functools.lru_cache(8192)(unknown_code_in)


def is_called_by_known_code() -> bool:
    """Is all of the code on the stack known, from the loop or the trial that runs the model down to here?"""
    frame = sys._getframe().f_back
    while frame is not None:
        module = frame.f_globals.get("__name__")
        if f"{module}.".startswith(_RUN_THE_MODEL):
            return True
        if not f"{module}.{frame.f_code.co_name}".startswith(_KNOWN):
            return False
        frame = frame.f_back
    return False


def is_transformers_own(*functions: Any) -> bool:
    return not any(unknown_code_in(function, ("transformers.", "torch.")) for function in functions)


def is_transformers_object(thing: Any, method: str) -> bool:
    """A subclass may override any method that this one calls."""
    return name_of(type(thing)).startswith("transformers.") and is_transformers_own(getattr(thing, method))


def draws_as_torch_does() -> bool:
    picks = torch.multinomial, torch.argmax, torch.topk
    normalisers = nn.functional.softmax, nn.functional.log_softmax, torch.Tensor.softmax, torch.Tensor.log_softmax
    return all(map(inspect.isbuiltin, picks)) and not any(map(unknown_code_in, normalisers))


def unknown_mode() -> str:
    """The name of an active function mode or dispatch mode that is not known, or "". It could change any operation."""
    modes = *torch.overrides._get_current_function_mode_stack(), *_python_dispatch._get_current_dispatch_mode_stack()
    return next((name for name in map(name_of, modes) if not name.startswith(_KNOWN)), "")


def patched_method(kinds: Iterable[type]) -> str:
    """The first method of these classes, or of their bases, that is not known."""
    for base in {base for kind in kinds for base in kind.__mro__[:-1]}:
        for name, value in vars(base).items():
            value = value.__func__ if isinstance(value, staticmethod | classmethod) else value
            if not callable(value) or name in OUTSIDE_THE_LOOP or isinstance(value, type):
                continue
            if found := (unknown_code_in_function if inspect.isfunction(value) else unknown_code_in)(value):
                return f"{base.__name__}.{name} is {found}"
    return ""


def patched_helper(file: str, names: Iterable[str] | None = None) -> str:
    """The first function or class of a Python module that is not known, such as a model's `apply_rotary_pos_emb`."""
    members = vars(sys.modules[file])
    for name in members if names is None else names:
        # torch.compile leaves its graphs among a module's globals, under names such as `__compiled_fn_1`.
        value = None if name.startswith("__") else members.get(name)
        found = unknown_code_in_function(value) if isinstance(value, FunctionType | functools.partial) else ""
        if isinstance(value, type) and not name_of(value).startswith(_KNOWN):
            found = name_of(value)
        if found and found.partition(".")[0] not in sys.stdlib_module_names:
            return f"{file}.{name} is {found}"
    return ""


def hook_in(hooks: dict[int, Any]) -> str:
    return next(filter(None, (unknown_code_in(hook, KNOWN_HOOKS) for hook in hooks.values())), "")
