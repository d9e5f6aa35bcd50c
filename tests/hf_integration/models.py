"""Tiny random models, for logic, and trained ones, for anything that depends on real scores."""

import functools
import os
from pathlib import Path
from unittest import mock

import pytest
import torch
import transformers
from torch.utils._python_dispatch import TorchDispatchMode

from hf_integration import attach
from hf_integration._entry import suspended
from hf_integration.cli._loading import load

DATA = Path(__file__).parents[3] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public data folder ../shared/data is absent")

# What this release of transformers calls the cache, as an argument and in the output.
CACHE = transformers.generation.utils.ALL_CACHE_NAMES[0]
T5, DISTILGPT2 = "google-t5/t5-small", "distilbert/distilgpt2"
SMOLLM, WHISPER = "HuggingFaceTB/SmolLM2-135M-Instruct", "openai/whisper-tiny"

_SIZES = {"hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 2, "num_attention_heads": 4}
_LLAMA = {**_SIZES, "num_key_value_heads": 2, "head_dim": 8}
_BART = {"d_model": 32, "max_position_embeddings": 64, "decoder_start_token_id": 1, "forced_eos_token_id": None} | {
    f"{side}_{name}": size
    for side in ("encoder", "decoder")
    for name, size in (("layers", 2), ("attention_heads", 4), ("ffn_dim", 48))
}
_T5 = {"d_model": 32, "d_kv": 8, "d_ff": 48, "num_layers": 2, "num_heads": 4, "decoder_start_token_id": 1}
FAMILIES = {
    "gpt2": {"n_embd": 32, "n_layer": 2, "n_head": 4, "n_positions": 400},
    "llama": _LLAMA,
    "qwen2": _LLAMA,
    "qwen3": _LLAMA,
    "gemma2": {**_LLAMA, "sliding_window": 4, "final_logit_softcapping": 15.0, "attn_implementation": "eager"},
    "gemma3_text": {**_LLAMA, "sliding_window": 4},
    "phi": _SIZES,
    "cohere": {**_LLAMA, "logit_scale": 0.75},
    "granite": {**_LLAMA, "logits_scaling": 2.0},
    "marian": _BART,
    "mbart": {**_BART, "attn_implementation": "eager"},
    "m2m_100": _BART,
    "t5": _T5,
    "mt5": _T5,
}


def tiny(family="llama", vocabulary=1668, dtype=torch.float32):
    """Its logits spread over about four nats, as a trained model's do, and its biases are not zero."""
    config = transformers.AutoConfig.for_model(
        family, vocab_size=vocabulary, pad_token_id=1, bos_token_id=3, eos_token_id=2, **FAMILIES[family]
    )
    auto = transformers.AutoModelForSeq2SeqLM if config.is_encoder_decoder else transformers.AutoModelForCausalLM
    with torch.random.fork_rng([]), torch.no_grad():
        torch.manual_seed(7)
        model = auto.from_config(config).eval()
        head = model.get_output_embeddings()
        for parameter in model.parameters():
            if parameter.ndim == 2:
                parameter.normal_(std=0.25)
        head.weight = torch.nn.Parameter(torch.randn_like(head.weight) * (4 if family == "t5" else 0.7))
        for bias in (head.bias, getattr(model, "final_logits_bias", None)):
            if bias is not None:
                bias.normal_()
    return model.to(dtype)


def batch(model, size=2, vocabulary=40, seed=0):
    """Rows of different lengths, padded on the side that the model needs."""
    ids = torch.randint(4, vocabulary, (size, 6), generator=torch.Generator().manual_seed(seed))
    mask = (torch.arange(6) >= torch.arange(size)[:, None] % 4).long()
    mask = mask.flip(1) if model.config.is_encoder_decoder else mask
    return {"input_ids": ids.masked_fill(mask == 0, 1), "attention_mask": mask}


def stock(model, **kwargs):
    """Stock `generate`, whether or not the model is attached."""
    with suspended(model):
        return model.generate(**kwargs)


def both(model, seed=0, **kwargs):
    """Ours and stock's, from the same seed."""
    torch.manual_seed(seed)
    ours = model.generate(**kwargs)
    torch.manual_seed(seed)
    return ours, stock(model, **kwargs)


def hashed(handle, share=0.75):
    """Did at least this share of the steps so far run on the hashed head?"""
    stats = handle.stats
    return stats.steps > 0 and stats.steps - stats.full_head_steps >= share * stats.steps


class Watching(TorchDispatchMode):
    """A mode that changes nothing. An unknown mode gets the full head, so these pass as torch's own."""

    def __init_subclass__(cls, **options):
        super().__init_subclass__(**options)
        cls.__module__ = "torch.testing"


class FullProducts(Watching):
    """Counts torch's products with a tiny model's whole head."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.count += function._opname in ("mm", "addmm", "bmm") and result.shape[-1] == 1668
        return result


@functools.cache
def trained(name):
    model, tokenizer = load(name, "float32", "cpu")
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    tokenizer.padding_side = "right" if model.config.is_encoder_decoder else "left"
    return model, tokenizer


@functools.cache
def trained_index(name, method="sign"):
    """Calibrated once for all of a run's processes, through the cache."""
    with mock.patch.dict(os.environ, TRITON_LSH_CACHE=os.environ["TRITON_LSH_TEST_CACHE"]):
        handle = attach(*trained(name), method=method, progress=False)
    with handle:
        return handle.index


def sentences(name):
    model, tokenizer = trained(name)
    texts = ["The bridge over the river was closed on Friday because of", "Nobody knows why the"]
    prefix = "translate English to German: " if model.config.is_encoder_decoder else ""
    return dict(tokenizer([prefix + text for text in texts], return_tensors="pt", padding=True))
