"""Collect the states that a model's head sees while the model samples its own text."""

import functools
from typing import Any

import torch
from torch import Tensor
from transformers import GenerationConfig, PreTrainedModel

from triton_lsh import OutputLayer

from .. import _private
from .._progress import Progress, Stage
from ..model._tap import Output, active
from ..model._trial import trial_tap, with_prepared_inputs
from . import _prompts

_STEPS = 32
_MAX_ROUNDS = 16


def states_of_own_text(
    model: PreTrainedModel,
    tokenizer: Any,
    layer: OutputLayer,
    batches: list[dict[str, Any]] | None,
    wanted: int,
    generator: torch.Generator,
    progress: Progress,
) -> Tensor:
    """[count, dim]. Without the user's `batches`, it starts from built-in prompts."""
    wanted = max(wanted, len(batches or ()) * _STEPS * 16)
    eos = model.generation_config.eos_token_id if model.config.is_encoder_decoder else None
    ends = torch.tensor([] if eos is None else eos, dtype=torch.long, device=layer.weight.device).flatten()
    ends = ends[ends < len(layer.weight)]
    states: list[Tensor] = []

    def sample(may_end: bool, tokens: Tensor, config: GenerationConfig, kwargs: dict[str, Any]) -> Tensor:
        tap = trial_tap(model, Output.EMPTY)
        running = torch.ones(len(tokens), dtype=torch.bool, device=ends.device)
        for step in range(max(1, min(_STEPS, (_prompts.position_limit(model) or 2**30) - tokens.shape[1]))):
            with active(tap):
                if step:
                    outputs = _private.next_step(model, tokens, kwargs)
                else:
                    outputs = _private.prefill(model, tokens, config, kwargs)
                kwargs = _private.next_kwargs(model, outputs, kwargs)
            hidden = tap.take()
            assert hidden is not None  # The probe has seen the head get its states.
            hidden = hidden[:, 0].to(ends.device)
            states.append(hidden[running & hidden.isfinite().all(1)].float())
            count = min(sum(map(len, states)), wanted)
            progress.show(Stage.CALIBRATING, f"triton-lsh: calibrating, {count} of {wanted} states")
            logits = layer.full(hidden)
            cumulative = (logits if may_end else logits.index_fill(1, ends, -torch.inf)).softmax(-1).cumsum(-1)
            draws = torch.rand((len(hidden), 1), generator=generator, dtype=torch.float32).to(ends.device)
            words = torch.searchsorted(cumulative, draws).clamp(max=cumulative.shape[1] - 1)
            tokens = torch.cat([tokens, words.to(tokens.device)], 1)
            # After its end an encoder-decoder's states are unlike any that generation meets.
            running &= ~torch.isin(words[:, 0], ends)
            if running.sum() * 4 < len(running):
                break
        return tokens

    written = None
    for turn in range(max(_MAX_ROUNDS, len(batches or ()))):
        given = batches[turn % len(batches)] if batches else None
        batch = given or _prompts.own_batch(model, tokenizer, generator)
        assert batch is not None  # The probe has asked for inputs where none can be made up.
        if (
            given is None
            and written is not None
            and turn % 3 == 2
            and model.config.is_encoder_decoder
            and "input_ids" in batch
        ):
            batch = _prompts.token_batch(model, written[:, 1:].tolist())
        # Made-up audio, or a terse model, would end every row at once.
        may_end = turn < _MAX_ROUNDS // 4 and (given is not None or "input_ids" in batch)
        written = with_prepared_inputs(model, batch, functools.partial(sample, may_end))
        if sum(map(len, states)) >= wanted:
            break
    return torch.cat(states)
