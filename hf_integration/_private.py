"""Every private name of transformers that we use. No other file names one, and each has a test of its contract.

`changed()` checks that they are all there. If one is not, attached models run stock.
"""

import contextlib
import functools
import importlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import transformers as hf
from torch import Tensor

from ._reasons import Reason

_LOOPS = "transformers.generation.utils"
_PROCESSORS = "transformers.generation.logits_process"
_BATCHING = "transformers.generation.continuous_batching"
_SERVING = "transformers.cli.serving"
_HANDLERS = {
    "chat": f"{_SERVING}.chat_completion:ChatCompletionHandler",
    "completion": f"{_SERVING}.completion:CompletionHandler",
    "response": f"{_SERVING}.response:ResponseHandler",
}
_SPEECH_HANDLER = f"{_SERVING}.transcription:TranscriptionHandler"

# The decoding methods, and the hooks beside them, that dispatchers stand before.
SAMPLE = "_sample"
BEAM_SEARCH = "_beam_search"
ASSISTED = "_assisted_decoding"
CANDIDATE_GENERATOR = "_get_candidate_generator"
# The method that is handed the model's outputs, logits included.
READS_OUTPUTS = "_update_model_kwargs_for_generation"
PREFILL = "_prefill"
REORDER_CACHE = "_reorder_cache"
# What our own loops do in place of transformers'.
IMITATED = {
    SAMPLE: ("_has_unfinished_sequences",),
    BEAM_SEARCH: (
        *("_has_unfinished_sequences", "_get_top_k_continuations", "_get_running_beams_for_next_iteration"),
        *("_update_finished_beams", "_check_early_stop_heuristic", "_beam_search_has_unfinished_sequences"),
    ),
}
LOOP_ARGUMENTS = "input_ids", "logits_processor", "stopping_criteria", "generation_config"

# Each function that we call or rely on, with the names that it must take as arguments or use in its body.
CONTRACTS: dict[str, tuple[str, ...]] = {
    f"{_LOOPS}:GenerationMixin.{SAMPLE}": (*LOOP_ARGUMENTS, "synced_gpus", "streamer", "multinomial", "argmax"),
    f"{_LOOPS}:GenerationMixin.{BEAM_SEARCH}": (*LOOP_ARGUMENTS, "synced_gpus", *IMITATED[BEAM_SEARCH]),
    f"{_LOOPS}:GenerationMixin.{ASSISTED}": (*LOOP_ARGUMENTS, CANDIDATE_GENERATOR, "get_candidates"),
    f"{_LOOPS}:GenerationMixin.{CANDIDATE_GENERATOR}": ("logits_processor",),
    f"{_LOOPS}:GenerationMixin.{PREFILL}": ("input_ids", "generation_config", "model_kwargs"),
    f"{_LOOPS}:GenerationMixin.{READS_OUTPUTS}": ("outputs", "model_kwargs", "is_encoder_decoder"),
    f"{_LOOPS}:GenerationMixin._valid_auto_compile_criteria": ("model_kwargs", "generation_config"),
    f"{_LOOPS}:GenerationMixin._get_top_k_continuations": (),
    f"{_LOOPS}:GenerationMixin._prepare_special_tokens": ("_eos_token_tensor", "_pad_token_tensor"),
    f"{_LOOPS}:GenerationMixin._prepare_cache_for_generation": ("_is_user_defined",),
    f"{_PROCESSORS}:PrefixConstrainedLogitsProcessor.__call__": ("_prefix_allowed_tokens_fn", "_num_beams"),
    f"{_PROCESSORS}:WhisperTimeStampLogitsProcessor.__call__": ("_detect_timestamp_from_logprob",),
    "transformers.configuration_utils:PreTrainedConfig._attn_implementation": (),
}
# Without these, only continuous batching runs stock.
BATCHING_CONTRACTS: dict[str, tuple[str, ...]] = {
    f"{_BATCHING}.continuous_api:ContinuousBatchingManager._get_batch_processor": (),
    f"{_BATCHING}.continuous_api:ContinuousBatchingManager.pause": (),
    f"{_BATCHING}.model_runner:ModelRunner.compute_batch": ("_get_forward_fn", "get_cb_kwargs"),
    f"{_BATCHING}.model_runner:ModelRunner._get_forward_fn": ("is_varlen_batch",),
    f"{_BATCHING}.model_runner:ModelRunner._forward_process_and_sample": (
        *("batch_data", "carry_over_ids", "prev_output_ids", "output_ids"),
        *("carry_over_tokens", "logits_indices", "logits_processor_args", "_sample"),
    ),
    f"{_BATCHING}.model_runner:ModelRunner._sample": ("multinomial", "return_logprobs"),
    f"{_BATCHING}.input_outputs:ContinuousBatchingIOs.clear_graphs": (),
    f"{_BATCHING}.input_outputs:ContinuousBatchingIOs.prepare_batch_tensors": ("requests_in_batch",),
    f"{_BATCHING}.cb_logits_processors:ContinuousBatchingTemperatureLogitsWarper.prepare_tensor_args": (
        "logit_processor_kwargs",
    ),
}
SERVING_CONTRACTS: dict[str, tuple[str, ...]] = {
    "transformers.cli.serve:Serve.__init__": ("ModelLoader", "force_model", "host"),
    f"{_SERVING}.model_manager:ModelLoader.load_model_and_processor": (),
    f"{_SERVING}.model_manager:EngineClient.run_engine": ("CBGenerateRunner",),
    f"{_SERVING}.utils:CBGenerateRunner.generate": ("_build_continuous_batching_kwargs", "manager", "count_tokens"),
    f"{_SERVING}.utils:GenerateRunner._process_requests": ("cancelled_request_ids", "streamer"),
    f"{_SERVING}.utils:GenerateRunner.submit": ("request_id", "function", "args", "stream"),
    f"{_SPEECH_HANDLER}.handle_request": ("request", "form"),
    **{f"{handler}.handle_request": ("_build_generation_kwargs",) for handler in _HANDLERS.values()},
    "transformers.cli.transformers:app": (),
}


def _find(path: str) -> Any:
    module, _, attributes = path.partition(":")
    return functools.reduce(getattr, attributes.split("."), importlib.import_module(module))


def _names_in(code: Any) -> set[str]:
    inner = (_names_in(constant) for constant in code.co_consts if inspect.iscode(constant))
    return {*code.co_varnames, *code.co_names, *(c for c in code.co_consts if isinstance(c, str))}.union(*inner)


@functools.lru_cache(256)
def _keeps(function: Any, module: str, names: tuple[str, ...]) -> bool:
    function = inspect.unwrap(function)
    # What someone else has put in its place is for `model._trust` to judge.
    is_theirs = getattr(function, "__globals__", {}).get("__name__") == module
    return not is_theirs or set(names) <= _names_in(function.__code__)


def changed(contracts: dict[str, tuple[str, ...]] = CONTRACTS) -> Reason | None:
    for path, names in contracts.items():
        try:
            kept = _keeps(_find(path), path.partition(":")[0], names)
        except (ImportError, AttributeError):
            kept = False
        if not kept:
            cause = f"{path.partition(':')[2]} is missing or has changed in transformers {hf.__version__}"
            return Reason(cause, "Upgrade triton-lsh, or install a version of transformers that it was tested with")
    return None


def cache_names() -> list[str]:
    """The first is `cache` in later releases, and `past_key_values` in earlier ones."""
    return list(getattr(hf.generation.utils, "ALL_CACHE_NAMES", ["cache"]))


def is_mixins_own(function: Any) -> bool:
    """Not wrapped, and not a model's override."""
    return getattr(function, "__globals__", {}).get("__name__") == _LOOPS


def prefill(model: Any, input_ids: Tensor, config: hf.GenerationConfig, kwargs: dict[str, Any]) -> Any:
    return model._prefill(input_ids, config, kwargs)


def next_step(model: Any, input_ids: Tensor, kwargs: dict[str, Any]) -> Any:
    """As `prefill`, for each later step. input_ids: the whole text so far."""
    length = 1 if kwargs["use_cache"] else None
    inputs = model.prepare_inputs_for_generation(input_ids, next_sequence_length=length, **kwargs)
    return model(**inputs, return_dict=True)


def next_kwargs(model: Any, outputs: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
    return dict(model._update_model_kwargs_for_generation(outputs, kwargs, model.config.is_encoder_decoder))


def decoding_context(model: Any) -> Any:
    """What earlier releases enter after the prompt, to speed up mixtures of experts, or None."""
    return model._optimize_model_for_decode() if hasattr(model, "_optimize_model_for_decode") else None


def stock_runs_ahead(model: Any, input_ids: Tensor, config: hf.GenerationConfig, kwargs: dict[str, Any]) -> bool:
    """Would transformers' loop compile the model, or look for the end a step late?"""
    if model._valid_auto_compile_criteria(kwargs, config):
        return True
    deferred = getattr(hf.generation.utils, "DeferredStopCheck", None)
    return deferred is not None and bool(deferred.is_supported(input_ids.device, None, False, False))


def end_ids(config: hf.GenerationConfig) -> list[int]:
    return [] if config._eos_token_tensor is None else config._eos_token_tensor.flatten().tolist()


def pad_id(config: hf.GenerationConfig) -> int | None:
    return None if config._pad_token_tensor is None else int(config._pad_token_tensor)


def is_users_cache(cache: Any) -> bool:
    return bool(getattr(cache, "_is_user_defined", False))


def attention_name(model: Any) -> str:
    return str(model.config._attn_implementation)


def allowed_words(processor: Any, row: int, tokens: Tensor) -> Any:
    return processor._prefix_allowed_tokens_fn(row // processor._num_beams, tokens)


def answer_with(processor: Any, function: Callable[..., Any]) -> None:
    processor._prefix_allowed_tokens_fn = function


def ignore_scores(timestamps: Any) -> None:
    timestamps._detect_timestamp_from_logprob = False


def on_each_runner(manager: Any, prepare: Callable[[Any], None]) -> None:
    """Call `prepare` on a batching manager's model runner as each session starts, and as each pause ends."""
    kind = type(manager)

    def get_batch_processor(self: Any) -> Any:
        processor = kind._get_batch_processor(self)
        prepare(processor.model_runner)
        return processor

    @contextlib.contextmanager
    def pause(self: Any, *args: Any, **kwargs: Any) -> Iterator[Any]:
        with kind.pause(self, *args, **kwargs) as released:
            try:
                yield released
            finally:
                if self.batch_processor is not None:
                    prepare(self.batch_processor.model_runner)

    manager.__class__ = type(kind.__name__, (kind,), {"_get_batch_processor": get_batch_processor, "pause": pause})


def runner_methods(runner: Any) -> list[Any]:
    """The parts of a model runner that our step stands in for."""
    return [runner._forward_process_and_sample, runner._sample, type(runner.logit_processor).__call__]


def draw_as_stock(runner: Any, scores: Tensor, output_ids: Tensor) -> None:
    """scores: [rows, vocabulary], processed."""
    runner._sample(scores[None], output_ids)


# A model runner asks this for the function to run, compile or capture, and whether to capture it.
FORWARD_CHOICE = "_get_forward_fn"


def batch_processors() -> Any:
    return importlib.import_module(f"{_BATCHING}.cb_logits_processors")


def _requests_in_batch(runner: Any) -> list[Any]:
    inputs = runner.inputs_and_outputs
    inputs = inputs.io_pairs[inputs.current_pair].host_io if hasattr(inputs, "io_pairs") else inputs
    return list(inputs.requests_in_batch)


def settings_in_batch(runner: Any) -> list[dict[str, Any]]:
    """The own settings of each request that gets a token."""
    return [request.state.logit_processor_kwargs for request in _requests_in_batch(runner) if request.has_new_token]


def has_only_new_requests(runner: Any) -> bool:
    """Has none of the batch's requests been given a token yet?"""
    return not any(request.state.generated_len() for request in _requests_in_batch(runner))


def model_loader() -> Any:
    """The class that loads a model in the server's own process for it."""
    return _find(f"{_SERVING}.model_manager:ModelLoader")


def batching_runner() -> Any:
    """The class that takes requests there, with continuous batching."""
    return _find(f"{_SERVING}.utils:CBGenerateRunner")


def replace_in_server(loader: Any, runner: Any) -> None:
    """Put subclasses in the places of those two."""
    vars(importlib.import_module(f"{_SERVING}.model_manager")).update(ModelLoader=loader, CBGenerateRunner=runner)


def around_each_request(around: Callable[..., Any]) -> None:
    """Let `await around(endpoint, body or form, reply)` answer, where `await reply()` is the server's own answer."""

    def wrap(endpoint: str, handler: Any) -> None:
        handle = handler.handle_request

        async def handle_request(self: Any, request: Any, *args: Any) -> Any:
            fields = request if isinstance(request, dict) else await request.form()
            return await around(endpoint, fields, functools.partial(handle, self, request, *args))

        handler.handle_request = handle_request

    for endpoint, path in (*_HANDLERS.items(), ("transcription", _SPEECH_HANDLER)):
        wrap(endpoint, _find(path))


def after_reading_settings(complete: Callable[[Any, Any], dict[str, Any]]) -> None:
    """A request for text gets `complete(the server's arguments for generate, body)`."""

    def wrap(handler: Any) -> None:
        build = handler._build_generation_kwargs
        handler._build_generation_kwargs = lambda self, body, config: complete(build(self, body, config), body)

    for path in _HANDLERS.values():
        wrap(_find(path))


def run_server(arguments: list[str]) -> Any:
    """`transformers serve`, without its command's check for updates."""
    return _find("transformers.cli.transformers:app")(["serve", *arguments], prog_name="triton-lsh")
