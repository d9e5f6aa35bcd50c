"""Torch's exponential noise on a CPU, from its own Mersenne Twister advanced in vector code.

That reads the layout of a generator's state, which torch does not promise, so the installed one is asked first.
"""

import ctypes
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from torch import Tensor

from ..contract._request import TWISTER_BYTES
from .runtime import inlined, kernel, on_stack, tasks
from .simd import F32, I8, I32, I64, LANES, bits_of, float_of, floats, ints, longs, read, vector

# The twister's length and lag (Matsumoto and Nishimura, 1998), and the int64 fields of torch's state that hold it.
_LENGTH = 624
_LAG = 397
_LEFT = 1
_NEXT = 2
_WORDS = 3
# A draw takes two words. This many are drawn at a time.
_CHUNK = 4 * _LENGTH
_U32 = np.uint32
_F32 = np.float32


def stream_bytes(draws: int) -> int:
    """The size of the buffer that `unroll` needs."""
    return 4 * (2 * _LENGTH + 2 * max(draws, _CHUNK))


_CHUNK_BYTES = stream_bytes(_CHUNK)


@inlined
def _tempered(word: np.uint32) -> np.uint32:
    word = _U32(word ^ word >> _U32(11))
    word = _U32(word ^ word << _U32(7) & _U32(0x9D2C5680))
    word = _U32(word ^ word << _U32(15) & _U32(0xEFC60000))
    return _U32(word ^ word >> _U32(18))


@inlined
def _exponential(high: np.integer, low: np.integer) -> np.floating:
    """-log(1 - u) to a part in 10**7, where u has the 21 low bits of `high` and then those of `low`."""
    high = np.int32(high & _U32(0x1FFFFF))
    low = np.int32(low >> _U32(1))
    u = (_F32(high) + _F32(low) * _F32(2.0**-31)) * _F32(2.0**-21)
    rest = (_F32(np.int32(0x1FFFFF - high)) + _F32(np.int32(0x7FFFFFFF - low)) * _F32(2.0**-31)) * _F32(2.0**-21)
    # 1 - u = 2**power * (1 + f), with 1 + f near 1. Then log(1 + f) = 2 atanh(f / (2 + f)).
    power = np.int32(np.int32(bits_of(rest) - np.int32(0x3F3504F3)) >> np.int32(23))
    f = -u if power == 0 else float_of(np.int32(bits_of(rest) - np.int32(power << np.int32(23)))) - _F32(1)
    ratio = f / (_F32(2) + f)
    square = ratio * ratio
    series = _F32(2) + square * (_F32(2 / 3) + square * (_F32(2 / 5) + square * (_F32(2 / 7) + square * _F32(2 / 9))))
    return -(_F32(power) * _F32(math.log(2)) + ratio * series)


@inlined
def exponential_at(stream: int, draw: int) -> np.floating:
    return _exponential(_tempered(_U32(ints(stream)[2 * draw])), _tempered(_U32(ints(stream)[2 * draw + 1])))


@intrinsic
def rough_uniforms(typing: Any, stream: Any, draw: Any) -> Any:
    """The uniform values behind LANES draws from `draw` on, rounded down to their first word's bits."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = ir.VectorType(I32, LANES)
        start = builder.add(args[0], builder.mul(args[1], I64(8)))
        both = read(builder, builder.inttoptr(start, I8.as_pointer()), ir.VectorType(I32, 2 * LANES))
        word = builder.shuffle_vector(both, both, lanes(list(range(0, 2 * LANES, 2))))
        word = builder.xor(word, builder.lshr(word, lanes(11)))
        for shift, mask in ((7, 0x9D2C5680), (15, 0xEFC60000)):
            word = builder.xor(word, builder.and_(builder.shl(word, lanes(shift)), lanes(mask - 2**32)))
        word = builder.and_(builder.xor(word, builder.lshr(word, lanes(18))), lanes(0x1FFFFF))
        return builder.fmul(builder.sitofp(word, ir.VectorType(F32, LANES)), ir.VectorType(F32, LANES)(2.0**-21))

    return vector(types.int64, types.int64), build


# The stream is one long recurrence. Torch's state is a window of it, and a place in that.
@kernel
def _load(state: int, buffer: int) -> int:
    for at in range(_LENGTH):
        ints(buffer)[at] = longs(state)[_WORDS + at]
    return _LENGTH + 1 - (longs(state)[_LEFT] & 0xFFFFFFFF)


@kernel
def _store(buffer: int, place: int, state: int) -> None:
    for at in range(_LENGTH):
        longs(state)[_WORDS + at] = _U32(ints(buffer)[at])
    longs(state)[_LEFT] = longs(state)[_LEFT] >> 32 << 32 | _LENGTH + 1 - place
    longs(state)[_NEXT] = place


@kernel
def _extend(buffer: int, end: int) -> int:
    """Continue the window at `buffer` until it has `end` words. Returns the start of the window that holds the last."""
    words = ints(buffer)
    window = (end - 1) // _LENGTH * _LENGTH
    for at in range(window):
        joined = _U32(_U32(words[at]) & _U32(0x80000000) | _U32(words[at + 1]) & _U32(0x7FFFFFFF))
        odd = _U32(0x9908B0DF) if joined & _U32(1) else _U32(0)
        words[at + _LENGTH] = _U32(words[at + _LAG]) ^ joined >> _U32(1) ^ odd
    return window


@kernel
def _advance(buffer: int, place: int, draws: int, out: int) -> int:
    """Move the window at `buffer` past these draws, and return the new place. They go to `out`, unless that is 0."""
    for first in range(0, draws, _CHUNK):
        taken = min(draws - first, _CHUNK)
        window = _extend(buffer, place + 2 * taken)
        for draw in range(taken if out else 0):
            floats(out)[first + draw] = exponential_at(buffer + 4 * place, draw)
        for at in range(_LENGTH if window else 0):
            ints(buffer)[at] = ints(buffer)[window + at]
        place += 2 * taken - window
    return place


@kernel
def unroll(state: int, skipped: int, draws: int, buffer: int) -> int:
    """Lay out the raw words of `draws` draws, after `skipped` others. Returns the address of the first."""
    place = _advance(buffer, _load(state, buffer), skipped, 0)
    _extend(buffer, place + 2 * draws)
    return buffer + 4 * place


@tasks
def _draw_rows(task: int, thread: int, state: int, rows: int, draws: int, starts: int, out: int) -> None:
    """Move `state` past rows of draws. Unless their addresses are 0, `starts` gets its copies, and `out` the draws."""
    buffer = on_stack(_CHUNK_BYTES)
    place = _load(state, buffer)
    for row in range(rows):
        for at in range(TWISTER_BYTES // 8 if starts else 0):
            longs(starts + row * TWISTER_BYTES)[at] = longs(state)[at]
        place = _advance(buffer, place, draws, out and out + 4 * row * draws)
        _store(buffer, place, state)


def _on_state(generator: torch.Generator, move: Callable[[int], None]) -> bool:
    """Let `move` advance a copy of the generator's state, and put that in place unless it was used meanwhile."""
    before = generator.get_state()
    after = before.clone()
    move(after.data_ptr())
    # An operation of torch's would release the interpreter's lock, and let another thread draw before the state is set.
    expected = ctypes.string_at(before.data_ptr(), before.nbytes)
    now = generator.get_state()
    if ctypes.string_at(now.data_ptr(), now.nbytes) != expected:
        return False
    generator.set_state(after)
    return True


def _fill(out: Tensor, generator: torch.Generator) -> bool:
    return _on_state(generator, lambda state: _draw_rows(1, state, 1, out.numel(), 0, out.data_ptr()))


@functools.cache
def _matches_torch() -> bool:
    ours = torch.Generator().manual_seed(0)
    theirs = torch.Generator().manual_seed(0)
    if ours.get_state().shape != (TWISTER_BYTES,):
        return False
    for count in (5, 3001):
        found, expected = torch.empty((2, count), dtype=torch.float32, device="cpu")
        if not (_fill(found, ours) and torch.allclose(found, expected.exponential_(generator=theirs), 1e-6, 0)):
            return False
        # An odd number of words.
        for generator in (ours, theirs):
            torch.rand(1, dtype=torch.float32, device="cpu", generator=generator)
    return torch.equal(ours.get_state(), theirs.get_state())


def fill_exponential(out: Tensor, generator: torch.Generator | None) -> bool:
    """As `out.exponential_(generator=generator)` in fp32, but for the last bit. Returns False if torch has to do it."""
    return _matches_torch() and _fill(out, generator or torch.default_generator)


def skip_rows(starts: Tensor, draws: int, generator: torch.Generator | None) -> bool:
    """Move the generator past rows of draws, and write where each starts. Returns False if torch has to draw them."""

    def move(state: int) -> None:
        _draw_rows(1, state, starts.shape[0], draws, starts.data_ptr(), 0)

    return _matches_torch() and _on_state(generator or torch.default_generator, move)
