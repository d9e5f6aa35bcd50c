"""Tell the head what each batch's requests need. The layer that applies it does not see them, and the runner does."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from vllm import SamplingParams
from vllm.model_executor.layers.logits_processor import LogitsProcessor
from vllm.model_executor.layers.vocab_parallel_embedding import VocabParallelEmbedding
from vllm.v1.worker.gpu.model_runner import GPUModelRunner
from vllm.v1.worker.gpu.sample.sampler import Sampler
from vllm.v1.worker.gpu.spec_decode.speculator import DraftModelSpeculator

from .. import Penalties
from ._head import NEEDS, HashedLogitsProcessor, Needs, check_before_next_step
from ._probe import findings_for

_PENALTIES = {"repetition_penalty": 1.0, "frequency_penalty": 0.0, "presence_penalty": 0.0}
# The fields of a request that we know. One that sets any other gets the full head.
_KNOWN = {
    *("temperature", "top_k", "top_p", "min_p", "seed", *_PENALTIES, "n", "max_tokens", "stop", "stop_token_ids"),
    *("ignore_eos", "detokenize", "skip_special_tokens", "spaces_between_special_tokens", "include_stop_str_in_output"),
    *("output_kind", "stream_interval", "skip_clone", "output_text_buffer_length", "skip_reading_prefix_cache"),
    *("_eos_token_id", "_all_stop_token_ids", "_stop_token_ids_set", "_detokenize_logprobs"),
    *("repetition_detection", "flat_logprobs"),
    # The fields below act only in an engine with a watermark, and that gets the full head.
    *("watermarking", "_watermarking_skipped"),
}
_PLAIN = SamplingParams()
_OTHER_FIELDS = [name for name in SamplingParams.__struct_fields__ if name not in _KNOWN]


def _obstacle(runner: Any, requests: list[Any]) -> str:
    config = runner.vllm_config
    if config.lora_config or config.model_config.logits_processors or getattr(config, "watermark_config", None):
        return "the engine has adapters, a watermark or logits processors of its own"
    for request in requests:
        if request is None:
            return "a request is not one for generation"
        if found := next((name for name in _OTHER_FIELDS if getattr(request, name) != getattr(_PLAIN, name)), ""):
            return f"a request sets {found}"
        if any(getattr(request, name) < off for name, off in _PENALTIES.items()):
            return "a request's penalty raises words"
    return ""


def _best_words(request: Any) -> int:
    """How many of its best words decide a request's token, or 0 if any word can."""
    return 1 if request.temperature == 0 else max(request.top_k, 0)


def _is_penalised(requests: list[Any]) -> bool:
    return any(getattr(request, name) != off for request in requests for name, off in _PENALTIES.items())


def _needs_of_batch(runner: Any, hidden_states: Tensor, input_batch: Any, grammar_output: Any) -> Needs | str:
    sampler = runner.sampler
    batch = input_batch
    state = runner.req_states
    if type(sampler) is not Sampler or runner.batch_sharder is not None or sampler.return_sampling_mask:
        return "the engine has another sampler"
    requests = [vars(sampler).get("_triton_lsh", {}).get(place) for place in batch.idx_mapping_np.tolist()]
    findings = findings_for(runner, hidden_states)
    if reason := findings.obstacle or _obstacle(runner, requests):
        return reason
    ks = [*map(_best_words, requests)]
    slots = batch.expanded_idx_mapping.long()
    text = None
    if _is_penalised(requests):
        text = state.all_token_ids.gpu[slots, : int(batch.seq_lens_cpu_upper_bound.max())].long()
    if all(ks):
        # Drafted words are penalised too, and are not in the text yet.
        k = max(ks) + runner.num_speculative_steps * (text is not None)
        return Needs(k, text, requests=frozenset(batch.req_ids), banned=findings.banned)

    free = [place for place, k in enumerate(ks) if not k]
    top_p, min_p = ([getattr(requests[place], name) for place in free] for name in ("top_p", "min_p"))
    if (
        batch.num_draft_tokens
        or sampler.use_fp64_gumbel
        or any(p < 1 and m > 0 for p, m in zip(top_p, min_p, strict=True))
    ):
        return "a request has no top_k, beside drafts or with both top_p and min_p"
    if runner.parallel_config.tensor_parallel_size > 1 and (min(top_p) < 1 or max(min_p) > 0 or sampler.use_flashinfer):
        return "a request has no top_k, and its truncation spans the shards"

    def draws(first: int, words: int) -> tuple[Tensor, dict[str, Any]]:
        from ._noise import noise

        places = torch.tensor(free, device=slots.device)
        row_slots = slots[places]
        positions = batch.positions[batch.logits_indices][places]
        settings = {
            name: getattr(sampler.sampling_states, name).gpu[row_slots] for name in ("temperature", "top_p", "min_p")
        }
        settings["noise"] = noise(sampler.sampling_states.seeds.gpu[row_slots], positions, first, words)
        if text is not None:
            at = torch.arange(text.shape[1], device=text.device)
            ids = text[places] - first
            in_prompt = at < state.prompt_len.gpu[row_slots, None]
            in_text = at <= positions[:, None]
            values = [[getattr(requests[place], name) for place in free] for name in _PENALTIES]
            generated = ids.where(in_text & ~in_prompt, -1)
            prompt = ids.where(in_prompt, -1)
            repetition, frequency, presence = torch.tensor(values, device=text.device)
            settings["penalties"] = Penalties(generated, repetition, frequency, presence, prompt)
        return places, settings

    return Needs(max(ks), text, draws, frozenset(batch.req_ids), findings.banned)


def _needs_of_draft(speculator: Any, *_: Any, **__: Any) -> Needs | str:
    is_greedy = speculator.draft_logits is None and speculator.acceptance_estimator is None
    return Needs(1) if is_greedy else "the draft's whole distribution is used"


def _asking(owner: type, name: str, needs: Callable[..., Needs | str]) -> None:
    """While this method runs, the head asks `needs`, with the method's own arguments."""
    stock = getattr(owner, name)

    @functools.wraps(stock)
    def method(*args: Any, **kwargs: Any) -> Any:
        token = NEEDS.set(functools.partial(needs, *args, **kwargs))
        try:
            return stock(*args, **kwargs)
        finally:
            NEEDS.reset(token)

    setattr(owner, name, method)


def _before(owner: type, name: str, notice: Callable[..., object]) -> None:
    stock = getattr(owner, name)

    @functools.wraps(stock)
    def method(*args: Any, **kwargs: Any) -> Any:
        notice(*args, **kwargs)
        return stock(*args, **kwargs)

    setattr(owner, name, method)


def _remember(sampler: Any, req_idx: int, sampling_params: Any) -> None:
    vars(sampler).setdefault("_triton_lsh", {})[req_idx] = sampling_params


@functools.cache
def install() -> None:
    LogitsProcessor.register_oot(HashedLogitsProcessor)
    _asking(GPUModelRunner, "sample", _needs_of_batch)
    _before(GPUModelRunner, "sample", lambda runner, hidden_states, *_, **__: findings_for(runner, hidden_states))
    _asking(DraftModelSpeculator, "sample_draft", _needs_of_draft)
    _before(Sampler, "add_request", _remember)
    # vLLM loads weights through `.data`, which torch does not count.
    _before(VocabParallelEmbedding, "weight_loader", lambda lm_head, *_, **__: check_before_next_step(lm_head))
