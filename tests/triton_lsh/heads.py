import functools

import torch

from triton_lsh import LSHHead, SignIndex, SignSettings, WTAIndex, WTASettings
from triton_lsh.contract._sign_layout import SignLayout
from triton_lsh.ops._head import Head


@functools.cache
def synthetic(vocabulary=1668, dim=72):
    """(weight, bias, states), with logits about as peaked as a trained model's."""
    generator = torch.Generator().manual_seed(1)
    decay = torch.linspace(1.5, 0.1, dim)
    weight = torch.randn(vocabulary, dim, generator=generator) * decay + 0.3
    states = torch.randn(600, dim, generator=generator) * decay * (4 / decay.square().norm()) + 0.1
    return weight, torch.randn(vocabulary, generator=generator), states


@functools.cache
def sign_index(bits=4, budget=200, vocabulary=1668, dim=72):
    weight, bias, states = synthetic(vocabulary, dim)
    return SignIndex.build(weight, states[:500], bias, SignSettings(bits=bits, budget=budget))


@functools.cache
def wta_head():
    weight, bias, states = synthetic()
    return LSHHead(weight, WTAIndex.build(weight, states, bias, WTASettings(bands=40)), bias)


def queries(items, rows, vocabulary=1668, dim=72):
    return synthetic(vocabulary, dim)[2][500 : 500 + items * rows].view(items, rows, dim).clone()


def strided(tensor):
    """The same values, not contiguous."""
    return torch.stack([tensor, tensor], -1)[..., 0]


def empty(*shape, dtype=torch.float32):
    return torch.empty(shape, dtype=dtype, device="meta")


def meta_head(vocabulary, dim, dtype, has_extras=False):
    """A head and its layout, as shapes alone."""
    width, columns = -(-dim // 64) * 64, -(-vocabulary // 64) * 64
    bias = empty(vocabulary, dtype=dtype) if has_extras else None
    layout = SignLayout(
        empty(dim),
        empty(width + 1, dim),
        empty(columns, width // 2, dtype=torch.uint8),
        *(empty(size) for size in (columns, columns, columns, columns // 64, columns, 1)),
        vocabulary,
    )
    return Head(empty(vocabulary, dim, dtype=dtype), bias, bias, 1.0, 30.0 * has_extras), layout
