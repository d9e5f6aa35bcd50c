"""Run a model for our own ends, undisturbed by its user's settings, hooks and compiler."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import torch
import transformers
from torch import Tensor, nn
from transformers import PreTrainedModel

from triton_lsh import full_precision

from .. import _private
from . import _tap
from ._head import weight_of
from ._hooks import hooks_skipped
from ._trust import reader_of_logits

Result = TypeVar("Result")

# A larger buffer holds weights or a table, and is not copied to guard against writes.
_LARGEST_STATE = 2**16
# Whatever the checkpoint's own settings are, these are valid.
_PLAIN = {
    **{"num_beams": 1, "num_return_sequences": 1, "do_sample": True, "use_cache": True, "max_new_tokens": 1},
    **dict.fromkeys(("temperature", "top_p", "typical_p", "repetition_penalty", "encoder_repetition_penalty"), 1.0),
    **dict.fromkeys(("top_k", "min_length", "no_repeat_ngram_size"), 0),
    **dict.fromkeys(("top_h", "min_p", "min_new_tokens", "stop_strings", "guidance_scale", "watermarking_config")),
    **dict.fromkeys(("cache_implementation", "prefill_chunk_size", "prompt_lookup_num_tokens", "penalty_alpha")),
}


@contextlib.contextmanager
def _undisturbed(model: PreTrainedModel, device: torch.device) -> Iterator[None]:
    """No dropout, and no advice about settings that are ours. Afterwards the model and the generators are as before."""
    with contextlib.ExitStack() as undo:
        for module in model.modules():
            undo.callback(_restore, module, _state_of(module))
            module.training = False
        undo.callback(transformers.logging.set_verbosity, transformers.logging.get_verbosity())
        transformers.logging.set_verbosity_error()
        generators = torch.random.fork_rng([device] if device.type == "cuda" else [])
        with generators, full_precision(device), torch.compiler.set_stance("force_eager"):
            yield


class _State(NamedTuple):
    """What a module can keep between calls, such as a picture's offsets or a stretched RoPE. values: of its buffers."""

    attributes: dict[str, Any]
    buffers: dict[str, Tensor | None]
    values: dict[str, Tensor]


def _data_of(module: nn.Module) -> dict[str, Any]:
    """Functions are left out, since another thread's call may be tapping the head."""
    return {name: value for name, value in vars(module).items() if not callable(value) and "forward" not in name}


def _state_of(module: nn.Module) -> _State:
    buffers = dict(module._buffers)
    plain = {name: part for name, part in buffers.items() if type(part) is Tensor and not part.is_meta}
    values = {name: part.clone() for name, part in plain.items() if part.numel() <= _LARGEST_STATE}
    return _State(_data_of(module), buffers, values)


def _restore(module: nn.Module, state: _State) -> None:
    for name in _data_of(module).keys() - state.attributes.keys():
        del vars(module)[name]
    vars(module).update(state.attributes)
    for name in module._buffers.keys() - state.buffers.keys():
        del module._buffers[name]
    module._buffers.update(state.buffers)
    for name, values in state.values.items():
        buffer = state.buffers[name]
        if buffer is not None and not torch.equal(buffer, values):
            buffer.data.copy_(values)


def with_prepared_inputs(model: PreTrainedModel, batch: dict[str, Any], use: Callable[..., Result]) -> Result:
    """Let transformers run the encoder and make masks and a cache, then call `use(input_ids, config, model_kwargs)`."""

    # The loop names no argument, since `generate` compares them with those of a method that anyone may replace.
    def loop(*given: Any, **kwargs: Any) -> Result:
        _, _, config = (kwargs.pop(name) for name in _private.LOOP_ARGUMENTS[1:])
        return use(given[1], config, kwargs)

    def run(in_body_too: bool) -> Result:
        with hooks_skipped(model, head, in_body_too):
            return transformers.GenerationMixin.generate(model, **arguments, custom_generate=loop)

    arguments = {**_PLAIN, **{name: value for name, value in batch.items() if name != "labels"}}
    head = model.get_output_embeddings()
    with _undisturbed(model, weight_of(head).device), _tap.installed(head):
        try:
            return run(in_body_too=True)
        except Exception:
            # The model cannot run without a hook in the body, such as one that casts or moves a tensor.
            return run(in_body_too=False)


def trial_tap(model: PreTrainedModel, output: _tap.Output, replacement: Tensor | None = None) -> _tap.Tap:
    """Where the model's own call of its head may come through unknown code, it has to take every call."""
    tap = _tap.Tap(model.get_output_embeddings(), output, replacement=replacement)
    tap.checks_caller = not reader_of_logits(model, tap.module)
    return tap


def uncached_logits(model: PreTrainedModel, tap: _tap.Tap, input_ids: Tensor, kwargs: dict[str, Any]) -> Tensor:
    """One forward pass over what `with_prepared_inputs` has prepared. It can be repeated."""
    uncached = {name: None if name in _private.cache_names() else value for name, value in kwargs.items()}
    uncached["use_cache"] = False
    with _tap.active(tap):
        inputs = model.prepare_inputs_for_generation(input_ids, is_first_iteration=True, **uncached)
        return model(**inputs, return_dict=True).logits
