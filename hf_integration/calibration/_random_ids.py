"""The states that a model's head sees in one forward pass over random ids."""

import math
from typing import Any

import torch
from torch import Tensor
from transformers import GenerationConfig, PreTrainedModel

from ..model._head import weight_of
from ..model._tap import Output
from ..model._trial import trial_tap, uncached_logits, with_prepared_inputs
from . import _prompts

_LENGTH = 12
# Tokenizers number their words roughly from the most frequent, so ids are drawn by Zipf's law, flattened below this id.
_COMMON_WORDS = 50


def states_of_random_ids(model: PreTrainedModel, wanted: int, generator: torch.Generator) -> Tensor:
    """[count, dim], about as many as are wanted."""

    def forward(input_ids: Tensor, config: GenerationConfig, kwargs: dict[str, Any]) -> Tensor:
        tap = trial_tap(model, Output.EMPTY)
        every_position = {"logits_to_keep": 0} if "logits_to_keep" in kwargs else {}
        uncached_logits(model, tap, input_ids, kwargs | every_position)
        assert tap.hidden is not None  # The probe has seen the head get its states.
        return tap.hidden

    hidden = with_prepared_inputs(model, _random_batch(model, wanted, generator), forward)
    # A text's first state is unlike all others. A few models hand their head the last one alone.
    states = hidden[:, min(1, hidden.shape[1] - 1) :].flatten(0, 1).float()
    return states[states.isfinite().all(1)]


def _random_batch(model: PreTrainedModel, wanted: int, generator: torch.Generator) -> dict[str, Any]:
    vocabulary = len(weight_of(model.get_output_embeddings()))
    limit = max(2, (_prompts.position_limit(model) or 2**30) - 2)
    if model.main_input_name == "input_ids":
        length = min(_LENGTH, limit)
        rows = math.ceil(wanted / (length - 1))
        source = _prompts.token_batch(model, _zipf_ids(rows, length, vocabulary, generator).tolist())
    else:
        # Each clip costs a pass of the encoder, so there are few rows, and they are long.
        rows = _prompts.CLIPS
        length = min(math.ceil(wanted / rows), limit)
        source = _prompts.random_audio(model, rows, generator)
    if not model.config.is_encoder_decoder:
        return source
    return source | {"decoder_input_ids": _zipf_ids(rows, length, vocabulary, generator).to(model.device)}


def _zipf_ids(rows: int, length: int, vocabulary: int, generator: torch.Generator) -> Tensor:
    uniform = torch.rand((rows, length), generator=generator, dtype=torch.float64)
    return (_COMMON_WORDS * ((vocabulary / _COMMON_WORDS + 1) ** uniform - 1)).long()
