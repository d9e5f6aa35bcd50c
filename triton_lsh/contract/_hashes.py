"""The pseudo-random functions that every backend computes alike: a draw's noise, and the cuckoo tables' slots."""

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


def slot_of(code: Any, seed: Any, slots: int) -> Any:
    """The table's hash function, on int64 values. It is part of the saved format."""
    mixed = ((code ^ seed) & 0x7FFFFFFF) * 0x45D9F3B & 0x7FFFFFFF
    mixed = (mixed ^ (mixed >> 15)) * 0x2C1B3C6D & 0x7FFFFFFF
    return (mixed ^ (mixed >> 15)) % slots


def twister_noise(twisters: Tensor, first_word: int, words: int) -> Tensor:
    """[rows, words]: what torch draws from each of these states, after `first_word` others."""
    noise = torch.empty((len(twisters), first_word + words), dtype=torch.float32, device="cpu")
    for row, state in zip(noise, twisters, strict=True):
        row.exponential_(generator=torch.Generator().set_state(state.clone()))
    return noise[:, first_word:]
