"""Send each `generate` call to our loop, to the stock loop on our head, or to the stock loop on the full head."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import transformers
from torch import Tensor

from ._beam_search import beam_search
from ._decoder import Decoder, can_manage
from ._edits import Plan, is_known
from ._scorer import Scorer
from ._single_path import single_path
from ._stats import Stats
from ._step import Head, Step
from ._tap import Tap

# Settings that choose another decoding method, or that need arguments which `custom_generate` is not handed.
_STOCK_ONLY = (
    "assistant_model",
    "assistant_early_exit",
    "prompt_lookup_num_tokens",
    "use_mtp",
    "custom_generate",
    "constraints",
    "force_words_ids",
    "dola_layers",
    "penalty_alpha",
    "token_healing",
    "synced_gpus",
    "low_memory",
)
_ROW_BY_ROW_CRITERIA = (
    transformers.MaxLengthCriteria,
    transformers.MaxTimeCriteria,
    transformers.EosTokenCriteria,
    transformers.StopStringCriteria,
)


def generate(
    model: Any,
    stock: Callable[..., Any],
    head: Head | None,
    obstacle: str,
    stats: Stats,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
) -> Any:
    """`obstacle`, if not empty, is a reason already known for leaving the call as it is."""
    given = {**dict(zip(inspect.signature(stock).parameters, args, strict=False)), **kwargs} if args[1:] else kwargs

    def setting(name: str) -> Any:
        if name in given:
            return given[name]
        value = getattr(given.get("generation_config"), name, None)
        return getattr(model.generation_config, name, None) if value is None else value

    obstacle = obstacle or _obstacle(model, setting)
    if obstacle or head is None:
        with _counting_full_head(model.get_output_embeddings(), stats, obstacle, setting("num_beams") or 1).active():
            return stock(*args, **kwargs)

    # transformers hands `custom_generate` neither the streamer nor the tokenizer.
    extra_criteria = []
    if setting("stop_strings") is not None:
        extra_criteria.append(transformers.StopStringCriteria(given["tokenizer"], setting("stop_strings")))
        kwargs = {**kwargs, "stop_strings": None}

    def loop(
        caller: Any,
        input_ids: Tensor,
        logits_processor: Any,
        stopping_criteria: Any,
        generation_config: Any,
        **model_kwargs: Any,
    ) -> Any:
        criteria = transformers.StoppingCriteriaList([*stopping_criteria, *extra_criteria])
        call = caller, input_ids, logits_processor, criteria, generation_config, given.get("streamer"), model_kwargs
        return _decode(head, stats, *call) if caller is model else _stock_loop(*call)

    # transformers takes any parameter that its own loop lacks for an argument of ours.
    loop.__signature__ = inspect.signature(transformers.GenerationMixin._sample)  # type: ignore[attr-defined]
    return stock(*args, **{**kwargs, "custom_generate": loop})


def _obstacle(model: Any, setting: Callable[[str], Any]) -> str:
    for name in _STOCK_ONLY:
        value = setting(name)
        if value is not None and value is not False and not (name == "penalty_alpha" and value == 0):
            return f"{name} is set"
    beams = setting("num_beams") or 1
    if setting("cache_implementation") == "paged" or (beams > 1 and (setting("num_beam_groups") or 1) > 1):
        return "paged caches and beam groups have loops of their own"
    if (beams > 1 and setting("streamer") is not None) or (
        setting("stop_strings") is not None and setting("tokenizer") is None
    ):
        return "transformers does not accept these arguments"
    if torch.is_autocast_enabled("cuda" if model.device.type == "cuda" else "cpu"):
        return "autocast changes the head's precision"
    if transformers.integrations.is_deepspeed_zero3_enabled() or transformers.integrations.is_fsdp_managed_module(
        model
    ):
        return "sharded models step in lockstep"
    return ""


def _counting_full_head(module: Any, stats: Stats, reason: str, beams: int) -> Tap:
    stats._say_once(f"using the stock loop on the full head, because {reason}")

    def count(logits: Tensor) -> Tensor:
        stats._count_full(max(1, len(logits) // beams), reason)
        return logits

    return Tap(module, skip=False, output=count)


def _decode(
    head: Head,
    stats: Stats,
    model: Any,
    input_ids: Tensor,
    processors: Any,
    criteria: Any,
    config: Any,
    streamer: Any,
    kwargs: dict[str, Any],
) -> Any:
    beams = config.num_beams
    unknown = next((type(processor).__name__ for processor in processors if not is_known(processor)), None)
    plan = Plan.of(processors, config.do_sample)
    keeps_outputs = config.return_dict_in_generate
    wants_internals = keeps_outputs and (config.output_attentions or config.output_hidden_states)

    if (
        unknown is None
        and not wants_internals
        and not config.is_assistant
        and can_manage(model, config, input_ids, kwargs)
    ):
        scorer = Scorer(head, stats, plan, processors, config, len(input_ids) // beams)
        decoder = Decoder(model, kwargs, beams, config.max_length - input_ids.shape[1])
        # A finished input can leave the batch unless someone would see that its rows are gone.
        shrink = not keeps_outputs and plan is not None and all(type(c) in _ROW_BY_ROW_CRITERIA for c in criteria)
        if beams > 1:
            return beam_search(decoder, scorer, input_ids, criteria, config, shrink)
        return single_path(decoder, scorer, input_ids, criteria, config, shrink, streamer)

    reason = ""
    if unknown is not None or plan is None:
        reason = f"{unknown or 'a logits processor'} needs every word's score"
    elif config.do_sample and plan.top_k is None:
        reason = "this call needs the stock loop, which samples from every word unless top_k is set"
    elif keeps_outputs and config.output_logits:
        reason = "this call needs the stock loop, which returns the model's own logits"
    elif model._valid_auto_compile_criteria(kwargs, config):
        reason = "the model's forward pass is compiled for its static cache"
    if reason:
        tap = _counting_full_head(head.module, stats, reason, beams)
    else:
        stats._say_once("using the stock loop on the hashed head: this call's cache, inputs or outputs need that loop")
        scorer = Scorer(head, stats, plan, processors, config, len(input_ids) // beams, for_stock_loop=True)
        tap = Tap(head.module, output=lambda empty: empty.new_zeros((len(empty), 1, empty.shape[-1])))
        processors = _HashedScores(tap, scorer, processors, beams)
    with tap.active():
        return _stock_loop(model, input_ids, processors, criteria, config, streamer, kwargs)


def _stock_loop(
    model: Any, input_ids: Tensor, processors: Any, criteria: Any, config: Any, streamer: Any, kwargs: dict[str, Any]
) -> Any:
    if config.num_beams > 1:
        return model._beam_search(input_ids, processors, criteria, config, **kwargs)
    return model._sample(input_ids, processors, criteria, config, streamer=streamer, **kwargs)


class _HashedScores:
    """Takes the processors' place in the stock loop, and replaces the skipped head's zeros with checked scores."""

    def __init__(self, tap: Tap, scorer: Scorer, processors: Any, beams: int) -> None:
        self._tap, self._scorer, self._processors, self._beams = tap, scorer, processors, beams

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        if (hidden := self._tap.take()) is None:
            return self._processors(input_ids, scores)
        tokens = input_ids.unflatten(0, (-1, self._beams))
        step = Step(hidden.unflatten(0, (-1, self._beams)), tokens, torch.arange(len(tokens), device=tokens.device))
        return self._scorer.every_score(step).to(scores.device)
