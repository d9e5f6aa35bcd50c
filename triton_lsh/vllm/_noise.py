"""The noise of vLLM's model runner, as a tensor, from vLLM's own hash."""

import torch
from torch import Tensor
from vllm.triton_utils import tl, triton
from vllm.v1.worker.gpu.sample.gumbel import murmur3_uniform32

_WORDS = 4096


@triton.jit
def _fill(out: tl.tensor, seeds: tl.tensor, positions: tl.tensor, first: int, words: int, WORDS: tl.constexpr) -> None:
    row = tl.program_id(0).to(tl.int64)
    word = tl.program_id(1) * WORDS + tl.arange(0, WORDS)
    uniform = murmur3_uniform32(tl.load(seeds + row), tl.load(positions + row), first + word)
    tl.store(out + row * words + word, uniform, mask=word < words)


def noise(seeds: Tensor, positions: Tensor, first: int, words: int) -> Tensor:
    """[rows, words], exponential, for the words from `first` on."""
    uniform = torch.empty((len(seeds), words), dtype=torch.float32, device=seeds.device)
    _fill[len(seeds), triton.cdiv(words, _WORDS)](uniform, seeds, positions, first, words, _WORDS)
    return uniform.clamp_(max=1 - 2**-24).neg_().log1p_().neg_()
