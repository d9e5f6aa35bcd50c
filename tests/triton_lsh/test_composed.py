"""Heads that are quantised or have adapters, against the matrix that they stand for."""

import pytest
import torch

from triton_lsh import Adapters, ComposedLayer, LSHHead, Quantised, Query, SignIndex, WTAIndex

from .heads import queries, synthetic

WEIGHT, BIAS, STATES = synthetic()


def in_groups(dtype=torch.float32):
    """Four bits, in groups of 24 columns, and the matrix that they stand for."""
    groups = WEIGHT.unflatten(1, (-1, 24))
    offsets, steps = groups.mean(2), groups.abs().amax(2) / 7
    digits = ((groups - offsets[..., None]) / steps[..., None]).round().to(torch.int8)
    matrix = (digits * steps[..., None] + offsets[..., None]).flatten(1)
    return Quantised(digits.flatten(1), dtype, steps, offsets, rounds_weights=True), matrix.to(dtype).float()


def by_word(dtype=torch.float32):
    factors = WEIGHT.abs().amax(1) / 127
    digits = (WEIGHT / factors[:, None]).round().to(torch.int8)
    return Quantised(digits, dtype, factors=factors), digits * factors[:, None]


def plain(dtype=torch.float32):
    return WEIGHT.to(dtype).clone(), WEIGHT.to(dtype).float()


def low_rank(matrix):
    up, down = torch.randn(len(matrix), 19) * WEIGHT.std(), torch.randn(19, matrix.shape[1]) / 6
    return Adapters(up, down), matrix + up @ down


def replaced(matrix):
    words, rows = torch.tensor([1667, 0, 77]), (WEIGHT[5:8] * 3).bfloat16().float()
    return Adapters(replaced=words, replacements=rows), matrix.index_copy(0, words, rows)


def head_of(weight, adapters=None):
    layer = ComposedLayer(weight, BIAS, adapters=adapters)
    return LSHHead.of_layer(layer, SignIndex.build(layer.weight, STATES, layer.total_bias))


KINDS = [(in_groups, None), (by_word, None), (plain, low_rank), (plain, replaced), (by_word, low_rank)]


@pytest.mark.parametrize("backend_name", ["cpu", "twin"])
@pytest.mark.parametrize(("base", "adapt"), KINDS)
def test_it_is_the_head_of_the_matrix(use_backend, backend_name, base, adapt):
    use_backend(backend_name)
    weight, matrix = base()
    adapters, matrix = adapt(matrix) if adapt else (None, matrix)
    head, hidden = head_of(weight, adapters), queries(7, 1)[:, 0]
    logits, noise = hidden @ matrix.T + BIAS, torch.empty(7, len(matrix)).exponential_()
    torch.testing.assert_close(head.layer.full(hidden), logits, atol=1e-4, rtol=1e-5)
    drawn = head.sample(hidden, noise=noise, logprobs=True)
    assert torch.equal(drawn.tokens, (logits.softmax(1) / noise).argmax(1))
    expected = logits.log_softmax(1).gather(1, drawn.tokens[:, None])[:, 0]
    torch.testing.assert_close(drawn.logprobs, expected, atol=1e-3, rtol=0)
    greedy = head.sample(hidden, temperature=0)
    assert torch.equal(greedy.tokens, logits.argmax(1)) and not greedy.stale.any()
    assert greedy.scored.max() < 300


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize(("base", "adapt"), KINDS)
def test_rescoring_rounds_as_the_dense_product_does(base, adapt, dtype):
    weight, matrix = base(dtype)
    adapters, matrix = adapt(matrix) if adapt else (None, matrix)
    head, hidden = head_of(weight, adapters), queries(5, 1).to(dtype)
    answer = head.step(hidden, Query(40, whole_row=True))
    expected, exact = head.layer.full(hidden), answer.logits.isfinite()
    assert 200 <= exact.sum() < exact.numel() / 2 and not answer.stale.any()
    # Another order of a sum moves a few of them to the next value.
    assert (answer.logits == expected)[exact].float().mean() > 0.97
    # The product, its factor and the adapters' sum are each rounded once, at about the size of the largest logit.
    wide = hidden.double() @ matrix.double().T + BIAS
    assert (answer.logits - wide)[exact].abs().max() < 2 * torch.finfo(dtype).eps * wide.abs().max()


def test_a_write_to_the_digits_is_followed():
    weight, _ = by_word()
    head, hidden = head_of(weight), queries(1, 1)[:, 0]
    weight.digits.data[123] = (hidden[0].sign() * 127).to(torch.int8)
    head.refresh()
    drawn = head.sample(hidden, temperature=0)
    assert drawn.tokens == 123 and drawn.scored < 300


@pytest.mark.parametrize("part", ["up", "down", "replacements"])
def test_a_head_that_follows_another_sees_a_new_adapter(part):
    adapters = Adapters(*low_rank(WEIGHT)[0][:2], *replaced(WEIGHT)[0][2:4])
    head = head_of(WEIGHT, adapters)
    assert LSHHead.following(ComposedLayer(WEIGHT, BIAS, adapters=adapters), head).is_fresh
    getattr(adapters, part)[1, 2] += 1
    later = LSHHead.following(ComposedLayer(WEIGHT, BIAS, adapters=adapters), head)
    assert not later.is_fresh
    later.refresh()
    assert later.index.fingerprint == later.layer.fingerprint != head.layer.fingerprint


def test_bad_parts_are_named():
    with pytest.raises(ValueError, match="distinct words"):
        ComposedLayer(WEIGHT, adapters=Adapters(replaced=torch.tensor([3, 3]), replacements=WEIGHT[:2]))
    with pytest.raises(ValueError, match="up and down go together"):
        ComposedLayer(WEIGHT, adapters=Adapters(up=WEIGHT))
    with pytest.raises(ValueError, match="only a 'sign' index"):
        WTAIndex.build(ComposedLayer(by_word()[0]).weight, STATES)
