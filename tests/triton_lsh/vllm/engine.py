"""Run vLLM on fixed requests, and print the tokens and the plugin's counts: `engine.py MODEL RANKS [DRAFT]`."""

import json
import sys

import torch
from huggingface_hub import try_to_load_from_cache
from vllm import LLM, SamplingParams

PROMPTS = ["The old bridge will stay closed until", "Nobody knows why the", "In the morning she", "The price of oil"]
TRUNCATED = [
    {"temperature": 0},
    {"temperature": 0, "repetition_penalty": 1.5, "frequency_penalty": 0.5},
    {"temperature": 0.8, "top_k": 50, "top_p": 0.9, "seed": 1},
    {"temperature": 1.3, "top_k": 7, "min_p": 0.05, "presence_penalty": 1.0, "seed": 2},
]
UNTRUNCATED = [
    {"temperature": 0},
    {"temperature": 1.0, "seed": 3},
    {"temperature": 0.9, "repetition_penalty": 1.3, "frequency_penalty": 0.4, "seed": 4},
    {"temperature": 1.0, "top_k": 20, "seed": 5},
]
BATCHES = {
    "truncated": TRUNCATED,
    "untruncated": UNTRUNCATED,
    "top_p": [{"temperature": 1.0, "top_p": 0.8, "seed": 6}, {"min_p": 0.1, "seed": 7}],
    "every logit": [{"temperature": 0, "logprobs": 2}, {"temperature": 0, "logit_bias": {1234: 50.0}}],
    "the model bans": UNTRUNCATED[:2],
    "the model scales": UNTRUNCATED[:2],
    "after a write": [{"temperature": 0}],
}


def folder(name):
    return try_to_load_from_cache(name, "config.json").removesuffix("/config.json")


def take_counts(worker):
    from triton_lsh.vllm import rows

    counts = dict(rows)
    rows.clear()
    return counts


def write_one_word(worker):
    worker.model_runner.get_model().lm_head.weight.data[4321] *= -1


def edit_logits(worker, name):
    """As some models do in their `compute_logits`. The plugin probes a runner once, so it is made to forget."""
    runner = worker.model_runner
    model = runner.get_model()

    def compute_logits(hidden_states):
        logits = type(model).compute_logits(model, hidden_states)
        if name == "the model bans":
            return logits.index_fill_(1, torch.arange(1500), -torch.inf)
        return logits / 5 if name == "the model scales" else logits

    model.compute_logits = compute_logits
    vars(runner).pop("_triton_lsh", None)


def main(model, ranks, draft=None):
    options = {"max_model_len": 64, "max_num_seqs": 8, "max_num_batched_tokens": 128, "block_size": 32}
    # " the", " a" and ",", which would often win.
    options["masked_token_ids"] = None if draft else [262, 257, 11]
    batches = BATCHES
    if draft:
        options["speculative_config"] = {"method": "draft_model", "model": folder(draft), "num_speculative_tokens": 2}
        batches = {"truncated": [{"temperature": 0}] * 2}
    llm = LLM(
        folder(model),
        dtype="float32",
        enforce_eager=True,
        tensor_parallel_size=int(ranks),
        kv_cache_memory_bytes=2**27,
        compilation_config={"custom_ops": ["none"]},
        **options,
    )
    results = {}
    for name, requests in batches.items():
        if name == "after a write":
            llm.collective_rpc(write_one_word)
        if name in ("the model bans", "the model scales", "after a write"):
            llm.collective_rpc(edit_logits, args=(name,))
        llm.collective_rpc(take_counts)
        settings = [SamplingParams(max_tokens=5, **request) for request in requests]
        outputs = llm.generate(PROMPTS[: len(settings)], settings, use_tqdm=False)
        results[name] = [list(output.outputs[0].token_ids) for output in outputs], llm.collective_rpc(take_counts)
    print("RESULTS", json.dumps(results))


if __name__ == "__main__":
    main(*sys.argv[1:])
