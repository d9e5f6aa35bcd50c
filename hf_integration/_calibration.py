"""Collect the states that a model's head sees while the model samples its own text."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
import transformers
from torch import Tensor
from tqdm.auto import tqdm

from triton_lsh._output_layer import OutputLayer

from . import _prompts
from ._decoder import Decoder

_STEPS = 40
_MIN_STATES = 1280
_MAX_ROUNDS = 16


@contextlib.contextmanager
def _undisturbed(model: Any) -> Iterator[None]:
    """No dropout, which would draw from the global random state, and no advice about settings that are ours."""
    training = [module for module in model.modules() if module.training]
    verbosity = transformers.logging.get_verbosity()
    try:
        for module in training:
            module.training = False
        transformers.logging.set_verbosity_error()
        with torch.autocast("cuda" if model.device.type == "cuda" else "cpu", enabled=False):
            yield
    finally:
        transformers.logging.set_verbosity(verbosity)
        for module in training:
            module.training = True


def with_prepared_inputs(model: Any, batch: dict[str, Any], use: Callable[[Tensor, dict[str, Any]], Any]) -> Any:
    """Let transformers run the encoder and make masks and a cache, then call `use(input_ids, model_kwargs)`."""

    def loop(
        model: Any,
        input_ids: Tensor,
        logits_processor: Any,
        stopping_criteria: Any,
        generation_config: Any,
        **kwargs: Any,
    ) -> Any:
        return use(input_ids, kwargs)

    plain = {"num_beams": 1, "num_return_sequences": 1, "do_sample": True, "use_cache": True, "max_new_tokens": 1}
    unset = dict.fromkeys(("stop_strings", "cache_implementation", "guidance_scale", "prompt_lookup_num_tokens"))
    with _undisturbed(model):
        arguments = {**plain, **unset, **{name: value for name, value in batch.items() if name != "labels"}}
        return transformers.GenerationMixin.generate(model, **arguments, custom_generate=loop)


def collect_states(
    model: Any, tokenizer: Any, layer: OutputLayer, batches: list[dict[str, Any]] | None, seed: int, progress: bool
) -> Tensor:
    """[count, dim]. Without the user's `batches`, it starts from built-in prompts."""
    generator = torch.Generator().manual_seed(seed)
    wanted = max(_MIN_STATES, layer.weight.shape[1] * 3 // 2, len(batches or ()) * _STEPS * 16)
    eos = model.generation_config.eos_token_id if model.config.is_encoder_decoder else None
    ends = torch.tensor([] if eos is None else eos, dtype=torch.long, device=layer.weight.device).flatten()
    ends = ends[ends < len(layer.weight)]
    states: list[Tensor] = []

    def sample(may_end: bool, tokens: Tensor, kwargs: dict[str, Any]) -> Tensor:
        decoder = Decoder(model, kwargs)
        running = torch.ones(len(tokens), dtype=torch.bool, device=ends.device)
        for _ in range(max(1, min(_STEPS, (_prompts.position_limit(model) or 2**30) - tokens.shape[1]))):
            hidden = decoder.states(tokens[:, None])[:, 0].to(ends.device)
            states.append(hidden[running & hidden.isfinite().all(1)].float())
            bar.update(min(len(states[-1]), wanted - bar.n))
            logits = layer.full(hidden)
            cumulative = (logits if may_end else logits.index_fill(1, ends, -torch.inf)).softmax(-1).cumsum(-1)
            draws = torch.rand((len(hidden), 1), generator=generator).to(ends.device)
            words = torch.searchsorted(cumulative, draws).clamp(max=cumulative.shape[1] - 1)
            tokens = torch.cat([tokens, words.to(tokens.device)], 1)
            # After its end an encoder-decoder's states are unlike any that generation meets.
            running &= ~torch.isin(words[:, 0], ends)
            if running.sum() * 4 < len(running):
                break
        return tokens

    with tqdm(total=wanted, desc="triton-lsh: calibrating", unit=" states", leave=False, disable=not progress) as bar:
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
