"""A draw's exponential noise, for every word. The kernels compute the same for the words that can win."""

import torch
from torch import Tensor

from ..contract._bounds import SMALLEST_NOISE
from ..contract._hashes import ALMOST_ONE, GOLDEN, mixed, twister_noise
from ..contract._request import NoiseSource


def keyed_noise(seeds: Tensor, positions: Tensor, words: Tensor) -> Tensor:
    """seeds and positions: [rows] int64. words: [rows or 1, any] int64. Returns exponential noise in fp32."""
    first = mixed(mixed(seeds + GOLDEN) ^ positions)[:, None]
    second = mixed(mixed(mixed(positions + GOLDEN) + seeds) ^ seeds >> 32)[:, None]
    uniform = ((mixed(mixed(words ^ first) + second) >> 1).float() + 0.5) * 2**-31
    return -torch.log1p(-uniform.clamp(max=ALMOST_ONE))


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
