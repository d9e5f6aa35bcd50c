"""Random heads and models in real shapes, whose logits spread about as a trained model's do. For timing only."""

from typing import Any

import torch
import transformers
from torch import Tensor

# In nats, over the words: the spread of the mean state's logits, and of what a state adds to them.
_PRIOR_SPREAD, _OWN_SPREAD = 3.5, 2.0
_NAMES = "vocab_size hidden_size intermediate_size num_hidden_layers num_attention_heads num_key_value_heads head_dim"
SHAPES = {
    "Gemma 3 270M": ("gemma3_text", (262144, 640, 2048, 18, 4, 1, 256)),
    "Qwen3-0.6B": ("qwen3", (151936, 1024, 3072, 28, 16, 8, 128)),
    "Llama 3.2 1B": ("llama", (128256, 2048, 8192, 16, 32, 8, 64)),
}
TOY_SHAPES = {"toy": ("llama", (2500, 64, 64, 1, 2, 1, 32))}


def head(vocabulary: int, dim: int, dtype: torch.dtype, device: str) -> tuple[Tensor, Tensor]:
    """A weight, and enough states to build its index."""
    torch.manual_seed(0)
    weight = torch.empty((vocabulary, dim), device=device, dtype=dtype).normal_(std=dim**-0.5)
    states = torch.randn((max(1024, dim * 3 // 2), dim), device=device) * _OWN_SPREAD
    return weight, (states + torch.randn(dim, device=device) * _PRIOR_SPREAD).to(dtype)


def model(kind: str, sizes: tuple[int, ...], dtype: torch.dtype, device: str) -> Any:
    fields = dict(zip(_NAMES.split(), sizes, strict=True))
    config = transformers.AutoConfig.for_model(kind, **fields, tie_word_embeddings=False, pad_token_id=0)
    torch.manual_seed(0)
    with torch.device(device):
        built = transformers.AutoModelForCausalLM.from_config(config, dtype=dtype).eval()
    # The last norm leaves coordinates of size 1.
    torch.nn.init.normal_(built.lm_head.weight, std=((_PRIOR_SPREAD**2 + _OWN_SPREAD**2) / config.hidden_size) ** 0.5)
    return built
