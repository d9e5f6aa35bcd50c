"""The parts of vLLM that the plugin relies on. It stands aside where one differs, whatever the version number says."""

import functools
import importlib
import inspect
import re

_LAYERS = "vllm.model_executor.layers"
_WORKER = "vllm.v1.worker.gpu"

# For each module, class or function: names that its source must have.
_RELIED_ON = {
    f"{_LAYERS}.logits_processor:LogitsProcessor": "scale soft_cap head_dtype",
    f"{_LAYERS}.logits_processor:LogitsProcessor.register_oot": "",
    f"{_LAYERS}.logits_processor:LogitsProcessor._apply_head": "lm_head hidden_states embedding_bias",
    f"{_LAYERS}.linear:UnquantizedLinearMethod": "",
    f"{_LAYERS}.vocab_parallel_embedding:": "UnquantizedEmbeddingMethod num_org_elements num_added_elements",
    f"{_LAYERS}.vocab_parallel_embedding:VocabParallelEmbedding.weight_loader": "org_vocab_start_index",
    f"{_WORKER}.model_runner:GPUModelRunner.__init__": "req_states num_speculative_steps",
    f"{_WORKER}.model_runner:GPUModelRunner.sample": "hidden_states input_batch grammar_output masked_token_ids",
    f"{_WORKER}.model_states.interface:ModelState.compute_sample_logits": "compute_logits",
    f"{_WORKER}.input_batch:InputBatch": "req_ids idx_mapping_np expanded_idx_mapping seq_lens_cpu_upper_bound",
    f"{_WORKER}.states:RequestState": "all_token_ids prompt_len",
    f"{_WORKER}.sample.sampler:Sampler.__init__": "use_fp64_gumbel use_flashinfer return_sampling_mask",
    f"{_WORKER}.sample.sampler:Sampler.add_request": "req_idx sampling_params",
    f"{_WORKER}.sample.gumbel:": "murmur3_uniform32 _log1p_neg_stable",
    f"{_WORKER}.spec_decode.speculator:DraftModelSpeculator": "sample_draft draft_logits acceptance_estimator",
}
# Logits pass through these. An attribute of `self` that is not listed here may read or edit them.
_ALL_THAT_THEY_USE = {
    f"{_WORKER}.model_runner:GPUModelRunner.sample": (
        "batch_sharder device masked_token_ids model model_state rejection_sampler sampler speculator "
        "structured_outputs_worker vocab_size"
    ),
    f"{_WORKER}.sample.sampler:Sampler.apply_sampling_params": (
        "logits_processors logprobs_mode needs_logits_processing sampling_states thinking_budget_state"
    ),
}


def _source(path: str) -> str:
    module, _, attributes = path.partition(":")
    names = attributes.split(".") if attributes else []
    return inspect.getsource(functools.reduce(getattr, names, importlib.import_module(module)))


def difference() -> str:
    """The first way in which the installed vLLM is not as we know it, or ""."""
    for path in _RELIED_ON | _ALL_THAT_THEY_USE:
        try:
            source = _source(path)
        except (ImportError, AttributeError, OSError, TypeError):
            return f"{path.rstrip(':')} is missing"
        if absent := set(_RELIED_ON.get(path, "").split()) - set(re.findall(r"\w+", source)):
            return f"{path.rstrip(':')} no longer has {min(absent)}"
        known = _ALL_THAT_THEY_USE.get(path)
        if known is not None and (new := set(re.findall(r"\bself\.(\w+)", source)) - set(known.split())):
            return f"{path} now uses {min(new)}"
    return ""
