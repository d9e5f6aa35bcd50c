"""Torch's exponential noise on a CPU, from its own Mersenne Twister advanced in vector code.

That reads the layout of a generator's state, which torch does not promise, so the installed one is asked first.
"""

import functools
import math
import threading

import numpy as np
import torch
from torch import Tensor

from .runtime import inlined, on_stack, tasks
from .simd import bits_of, float_of, floats, ints

# The twister's length and lag (Matsumoto and Nishimura, 1998), and the int64 fields of torch's state that hold it.
_LENGTH, _LAG = 624, 397
_LEFT, _NEXT, _WORDS = 1, 2, 3
_CHUNK = 8 * _LENGTH
_BUFFER_BYTES = 4 * (2 * _LENGTH + _CHUNK)
_LOCK = threading.Lock()
_U32, _F32 = np.uint32, np.float32


@inlined
def _tempered(word: np.uint32) -> np.uint32:
    word = _U32(word ^ word >> _U32(11))
    word = _U32(word ^ word << _U32(7) & _U32(0x9D2C5680))
    word = _U32(word ^ word << _U32(15) & _U32(0xEFC60000))
    return _U32(word ^ word >> _U32(18))


@inlined
def _exponential(high: np.integer, low: np.integer) -> np.floating:
    """-log(1 - u) to a part in 10**7, where u has the 21 low bits of `high` and then those of `low`."""
    high, low = np.int32(high & _U32(0x1FFFFF)), np.int32(low >> _U32(1))
    u = (_F32(high) + _F32(low) * _F32(2.0**-31)) * _F32(2.0**-21)
    rest = (_F32(np.int32(0x1FFFFF - high)) + _F32(np.int32(0x7FFFFFFF - low)) * _F32(2.0**-31)) * _F32(2.0**-21)
    # 1 - u = 2**power * (1 + f), with 1 + f near 1. Then log(1 + f) = 2 atanh(f / (2 + f)).
    power = np.int32(np.int32(bits_of(rest) - np.int32(0x3F3504F3)) >> np.int32(23))
    f = -u if power == 0 else float_of(np.int32(bits_of(rest) - np.int32(power << np.int32(23)))) - _F32(1)
    ratio = f / (_F32(2) + f)
    square = ratio * ratio
    series = _F32(2) + square * (_F32(2 / 3) + square * (_F32(2 / 5) + square * (_F32(2 / 7) + square * _F32(2 / 9))))
    return -(_F32(power) * _F32(math.log(2)) + ratio * series)


@tasks
def _fill(task: int, state: np.ndarray, out: int, count: int) -> None:
    """The stream is one long recurrence, of which torch's state is a window and a place in it."""
    buffer = on_stack(_BUFFER_BYTES)
    words, place = ints(buffer), _LENGTH + 1 - (state[_LEFT] & 0xFFFFFFFF)
    for at in range(_LENGTH):
        words[at] = state[_WORDS + at]
    while count:
        taken = min(count, _CHUNK // 2)
        end = place + 2 * taken
        # The start of the window that holds the last word taken.
        window = (end - 1) // _LENGTH * _LENGTH
        for at in range(window):
            joined = _U32(_U32(words[at]) & _U32(0x80000000) | _U32(words[at + 1]) & _U32(0x7FFFFFFF))
            odd = _U32(0x9908B0DF) if joined & _U32(1) else _U32(0)
            words[at + _LENGTH] = _U32(words[at + _LAG]) ^ joined >> _U32(1) ^ odd
        pairs = ints(buffer + 4 * place)
        for at in range(taken):
            floats(out)[at] = _exponential(_tempered(_U32(pairs[2 * at])), _tempered(_U32(pairs[2 * at + 1])))
        for at in range(_LENGTH):
            words[at] = words[window + at]
        place, out, count = end - window, out + 4 * taken, count - taken
    for at in range(_LENGTH):
        state[_WORDS + at] = _U32(words[at])
    state[_LEFT], state[_NEXT] = state[_LEFT] >> 32 << 32 | _LENGTH + 1 - place, place


def _twisted(out: Tensor, generator: torch.Generator) -> Tensor:
    with _LOCK:
        state = generator.get_state()
        _fill(1, state.numpy().view(np.int64), out.data_ptr(), out.numel())
        generator.set_state(state)
    return out


@functools.cache
def _matches_torch() -> bool:
    ours, theirs = torch.Generator().manual_seed(0), torch.Generator().manual_seed(0)
    if ours.get_state().shape != (5056,):
        return False
    for count in (5, 3001):
        found, expected = torch.empty((2, count), dtype=torch.float32, device="cpu")
        if not torch.allclose(_twisted(found, ours), expected.exponential_(generator=theirs), 1e-6, 0):
            return False
        # An odd number of words.
        for generator in (ours, theirs):
            torch.rand(1, dtype=torch.float32, device="cpu", generator=generator)
    return torch.equal(ours.get_state(), theirs.get_state())


def exponential_(out: Tensor, generator: torch.Generator | None) -> Tensor:
    """As `out.exponential_(generator=generator)`, for a contiguous fp32 tensor, but for the last bit."""
    if not (out.numel() and _matches_torch()):
        return out.exponential_(generator=generator)
    return _twisted(out, generator or torch.default_generator)
