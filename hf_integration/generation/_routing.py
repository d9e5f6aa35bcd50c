"""Send each `generate` call to our loop, to the stock loop on our head, or to the stock loop on the full head."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import transformers as hf
from torch import Tensor

from .._mask_only import MaskOnly
from .._stats import Stats
from ..model import _tap
from ..model._head import Head
from ..model._observers import observers_of
from . import _stock_loop
from ._beam_scorer import BeamScorer
from ._beam_search import beam_search
from ._decoder import Decoder
from ._processors import Plan
from ._shortcuts import ShortcutDecoder, can_take_shortcuts
from ._single_path import single_path
from ._stock_loop import Call
from ._stopping import is_foreign
from ._word_scorer import WordScorer

# Settings that choose another decoding method, or that need arguments which `custom_generate` is not handed.
_STOCK_ONLY = (
    *("assistant_model", "assistant_early_exit", "prompt_lookup_num_tokens", "use_mtp", "custom_generate"),
    *("constraints", "force_words_ids", "dola_layers", "penalty_alpha", "token_healing", "synced_gpus", "low_memory"),
)
# The parts of transformers' loops that ours replace.
_LOOP_METHODS = (
    *("_sample", "_beam_search", "_has_unfinished_sequences", "_get_top_k_continuations", "_update_finished_beams"),
    *("_get_running_beams_for_next_iteration", "_check_early_stop_heuristic", "_beam_search_has_unfinished_sequences"),
)


def generate(
    model: hf.PreTrainedModel,
    stock: Callable[..., Any],
    head: Head | None,
    obstacle: str,
    stats: Stats,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
) -> Any:
    """`obstacle`, if not empty, is a reason already known for leaving the call as it is."""
    given = named(stock, args, kwargs)

    def setting(name: str) -> Any:
        if name in given:
            return given[name]
        value = getattr(given.get("generation_config"), name, None)
        return getattr(model.generation_config, name, None) if value is None else value

    obstacle = obstacle or _obstacle(model, setting)
    if obstacle or head is None:
        return _left_alone(model, lambda: stock(*args, **kwargs), given, setting("num_beams") or 1, stats, obstacle)

    # transformers hands `custom_generate` neither the streamer nor the tokenizer.
    stop_strings = None
    if setting("stop_strings") is not None:
        stop_strings = hf.StopStringCriteria(given["tokenizer"], setting("stop_strings"))
        kwargs = {**kwargs, "stop_strings": None}

    def loop(
        caller: hf.PreTrainedModel,
        input_ids: Tensor,
        logits_processor: Any,
        stopping_criteria: Any,
        generation_config: hf.GenerationConfig,
        **model_kwargs: Any,
    ) -> Any:
        criteria = hf.StoppingCriteriaList(stopping_criteria)
        # As in stock, the user's own criterion takes the place of the one from the settings.
        if stop_strings is not None and hf.StopStringCriteria not in map(type, criteria):
            criteria.append(stop_strings)
        call = Call(
            caller, input_ids, logits_processor, criteria, generation_config, given.get("streamer"), model_kwargs
        )
        return _decode(call, head, stats) if caller is model else call.in_stock_loop()

    # transformers takes any parameter that its own loop lacks for an argument of ours.
    loop.__signature__ = inspect.signature(hf.GenerationMixin._sample)  # type: ignore[attr-defined]
    return stock(*args, **{**kwargs, "custom_generate": loop})


def named(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    return {**dict(zip(inspect.signature(function).parameters, args, strict=False)), **kwargs} if args else kwargs


def _obstacle(model: hf.PreTrainedModel, setting: Callable[[str], Any]) -> str:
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
    if hf.integrations.is_deepspeed_zero3_enabled() or hf.integrations.is_fsdp_managed_module(model):
        return "sharded models step in lockstep"
    for name in _LOOP_METHODS:
        if name in vars(model) or getattr(type(model), name, None) is not getattr(hf.GenerationMixin, name, None):
            return f"the model has a {name} of its own"
    return ""


def _left_alone(
    model: hf.PreTrainedModel, run: Callable[[], Any], given: dict[str, Any], beams: int, stats: Stats, reason: str
) -> Any:
    """Nothing is known of the loop, so a step is a call of the head."""
    stats._say_once(f"using the stock loop on the full head, because {reason}")
    tap = _tap.Tap(model.get_output_embeddings(), positions=None)
    with _tap.installed(tap.module), _tap.active(tap):
        output = run()
    steps = -(-tap.rows_seen // beams)
    sequences, prompt = getattr(output, "sequences", output), given.get("inputs", given.get("input_ids"))
    if not steps and isinstance(sequences, Tensor) and sequences.ndim == 2:
        # A compiled head does not count its calls.
        read = 1 if model.config.is_encoder_decoder else 0 if prompt is None else prompt.shape[1]
        steps = len(sequences) * max(0, sequences.shape[1] - read)
    stats._count_full(steps, reason)
    return output


def _decode(call: Call, head: Head, stats: Stats) -> Any:
    model, input_ids, processors, criteria, config, streamer, kwargs = call
    beams, returned = config.num_beams, config.return_dict_in_generate
    plan, observers = Plan(processors, config.do_sample), observers_of(model, head.module)
    if reason := plan.obstacle or _need_for_real_logits(call, head, observers.of_logits):
        return _stock_loop.on_full_head(call, stats, reason)

    # Only the stock loop compiles the model for its static cache, and looks for the end a step late.
    if beams == 1 and (config.is_assistant or model._valid_auto_compile_criteria(kwargs, config)):
        return _stock_loop.on_hashed_head(
            call, WordScorer(head, stats, plan, config, len(input_ids), for_stock_loop=True)
        )

    if observers.of_rows:
        stats._say_once(f"the loop takes no shortcuts with rows or the cache, because {observers.of_rows}")
    shortcuts = not (observers.of_rows or observers.compiled) and can_take_shortcuts(model, config, input_ids, kwargs)
    # A finished input can leave the batch unless someone would see that its rows are gone.
    shrink = shortcuts and not returned and plan.rows_may_leave and not is_foreign(criteria)
    scoring = head, stats, plan, config, len(input_ids) // beams
    with (ShortcutDecoder if shortcuts else Decoder)(model, config, kwargs) as decoder:
        if beams == 1:
            return single_path(decoder, WordScorer(*scoring), input_ids, criteria, config, shrink, streamer)
        in_order = bool(observers.of_rows or returned) or is_foreign(criteria) or MaskOnly in plan.kinds
        return beam_search(decoder, BeamScorer(*scoring), input_ids, criteria, config, shrink, in_order)


def _need_for_real_logits(call: Call, head: Head, observer: str) -> str:
    config = call.config
    if observer:
        return f"{observer}, which may read or edit the logits"
    if torch.is_autocast_enabled(head.layer.weight.device.type):
        return "autocast changes the head's precision"
    if (
        config.return_dict_in_generate
        and config.output_scores
        and not config.is_assistant
        and is_foreign(call.criteria)
    ):
        return "a stopping criterion may read every word's score"
    return ""
