"""Noise that is a function of a seed, a position and a word. The kernels compute the same function."""

from typing import Any

import torch
from torch import Tensor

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
