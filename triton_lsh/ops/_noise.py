"""A draw's exponential noise, for every word. The kernels compute the same for the words that can win."""

from typing import Any

import torch
from torch import Tensor

from ._bounds import SMALLEST_NOISE
from ._request import NoiseSource

# The multipliers of MurmurHash3's finaliser (Appleby, 2011), and the golden ratio's bits, which keep 0 from staying 0.
MULTIPLIERS = 0x85EBCA6B, 0xC2B2AE35
GOLDEN = 0x9E3779B9
# The largest fp32 below 1.
ALMOST_ONE = 1 - 2**-24


def mixed(value: Any) -> Any:
    """Scrambles the low 32 bits of an int64, one to one."""
    value = value & 0xFFFFFFFF
    value = (value ^ value >> 16) * MULTIPLIERS[0] & 0xFFFFFFFF
    value = (value ^ value >> 13) * MULTIPLIERS[1] & 0xFFFFFFFF
    return value ^ value >> 16


def keyed_noise(seeds: Tensor, positions: Tensor, words: Tensor) -> Tensor:
    """seeds and positions: [rows] int64. words: [rows or 1, any] int64. Returns exponential noise in fp32."""
    first = mixed(mixed(seeds + GOLDEN) ^ positions)[:, None]
    second = mixed(mixed(mixed(positions + GOLDEN) + seeds) ^ seeds >> 32)[:, None]
    uniform = ((mixed(mixed(words ^ first) + second) >> 1).float() + 0.5) * 2**-31
    return -torch.log1p(-uniform.clamp(max=ALMOST_ONE))


def twister_noise(twisters: Tensor, first_word: int, words: int) -> Tensor:
    """[rows, words]: what torch draws from each of these states, after `first_word` others."""
    noise = torch.empty((len(twisters), first_word + words), dtype=torch.float32, device="cpu")
    for row, state in zip(noise, twisters, strict=True):
        row.exponential_(generator=torch.Generator().set_state(state.clone()))
    return noise[:, first_word:]


def _noise_table(noise: NoiseSource, like: Tensor) -> Tensor:
    if noise.seeds is not None and noise.positions is not None:
        words = torch.arange(like.shape[1], device=like.device) + noise.first_word
        return keyed_noise(noise.seeds, noise.positions, words[None])
    if noise.twisters is not None:
        return twister_noise(noise.twisters, noise.first_word, like.shape[1])
    return torch.ones_like(like) if noise.table is None else noise.table


def gumbel_noise(noise: NoiseSource, like: Tensor) -> Tensor:
    """As like: [rows, vocabulary]. The word with the largest score / temperature + this is a sample of the softmax."""
    table = _noise_table(noise, like)
    return -table.where(table > SMALLEST_NOISE, SMALLEST_NOISE).log()
