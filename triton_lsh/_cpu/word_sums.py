from typing import Any

import numpy as np
from torch import Tensor

from ..contract._ledger import Sources
from .runtime import inlined, kernel, tasks
from .simd import ints, longs, shorts

_WORDS = 512
# A tensor's address, the bytes of a value, and the bytes from one word to the next and from one value to the next.
Strided = tuple[int, int, int, int]


@inlined
def _keyed_sum(tensor: Any, word: int, count: int, keys: int) -> Any:
    address, size, word_stride, stride = tensor
    start = address + word * word_stride
    total = np.int64(0)
    if stride == size == 4:
        for at in range(count):
            total += np.int64(ints(start)[at]) * np.int64(ints(keys)[at])
    elif stride == size == 2:
        for at in range(count):
            total += np.int64(shorts(start)[at]) * np.int64(ints(keys)[at])
    elif address:
        for at in range(count):
            value = np.int64(ints(start + at * stride)[0]) if size == 4 else np.int64(shorts(start + at * stride)[0])
            total += value * np.int64(ints(keys)[at])
    return total


@kernel
def sum_of_word(sources: Any, dim: int, keys: int, word: int) -> int:
    weight, bias, late_bias = sources
    biases = _keyed_sum(bias, word, 1, keys + 4 * dim) + _keyed_sum(late_bias, word, 1, keys + 4 * dim + 4)
    return _keyed_sum(weight, word, dim, keys) + biases


@tasks
def _sum_words(task: int, thread: int, sources: Any, vocabulary: int, dim: int, keys: int, sums: int) -> None:
    for word in range(task * _WORDS, min((task + 1) * _WORDS, vocabulary)):
        longs(sums)[word] = sum_of_word(sources, dim, keys, word)


def strided(tensor: Tensor | None) -> Strided:
    if tensor is None:
        return 0, 0, 0, 0
    size = tensor.element_size()
    strides = tensor.stride()
    return tensor.data_ptr(), size, strides[0] * size, strides[-1] * size


def launch(sources: Sources, keys: Tensor, sums: Tensor) -> None:
    vocabulary, dim = sources.weight.shape
    parts = tuple(map(strided, sources))
    _sum_words(-(-vocabulary // _WORDS), parts, vocabulary, dim, keys.data_ptr(), sums.data_ptr())
