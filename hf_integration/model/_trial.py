"""Run a model for our own ends, undisturbed by its user's settings, hooks and compiler."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
import transformers
from torch import Tensor
from transformers import PreTrainedModel

from triton_lsh import full_precision

from .. import _private
from . import _tap
from ._fence import Skipped, skipping
from ._head import weight_of

Result = TypeVar("Result")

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
    """No dropout, which would draw from the global random state, and no advice about settings that are ours."""
    training = [module for module in model.modules() if module.training]
    verbosity = transformers.logging.get_verbosity()
    try:
        for module in training:
            module.training = False
        transformers.logging.set_verbosity_error()
        with full_precision(device), torch.compiler.set_stance("force_eager"):
            yield
    finally:
        transformers.logging.set_verbosity(verbosity)
        for module in training:
            module.training = True


def with_prepared_inputs(model: PreTrainedModel, batch: dict[str, Any], use: Callable[..., Result]) -> Result:
    """Let transformers run the encoder and make masks and a cache, then call `use(input_ids, config, model_kwargs)`."""

    # It names none of its arguments, since `generate` compares them with those of a method that anyone may replace.
    def loop(*given: Any, **kwargs: Any) -> Result:
        _, _, config = (kwargs.pop(name) for name in _private.LOOP_ARGUMENTS[1:])
        return use(given[1], config, kwargs)

    def run(skipped: Skipped) -> Result:
        with skipping(skipped, model, head):
            return transformers.GenerationMixin.generate(model, **arguments, custom_generate=loop)

    arguments = {**_PLAIN, **{name: value for name, value in batch.items() if name != "labels"}}
    head = model.get_output_embeddings()
    with _undisturbed(model, weight_of(head).device), _tap.installed(head):
        try:
            return run(Skipped.OF_THE_USER)
        except Exception:
            # It cannot run without a hook in the body, such as one that casts or moves a tensor.
            return run(Skipped.ON_LOGITS)


def uncached_logits(model: PreTrainedModel, tap: _tap.Tap, input_ids: Tensor, kwargs: dict[str, Any]) -> Tensor:
    """One forward pass over what `with_prepared_inputs` has prepared. It can be repeated."""
    uncached = {name: None if name in _private.cache_names() else value for name, value in kwargs.items()}
    uncached["use_cache"] = False
    with _tap.active(tap):
        inputs = model.prepare_inputs_for_generation(input_ids, is_first_iteration=True, **uncached)
        return model(**inputs, return_dict=True).logits
