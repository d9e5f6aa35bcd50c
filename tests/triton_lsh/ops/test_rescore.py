import pytest
import torch

from triton_lsh import ops

from ..heads import strided


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize(("rows", "dim", "with_bias"), [(1, 64, False), (7, 37, True), (18, 5, True)])
def test_matches_fp64_and_padding_is_never_a_word(backend, dtype, rows, dim, with_bias):
    hidden, weight, bias = (
        torch.randn(2, rows, dim).to(dtype),
        torch.randn(99, dim).to(dtype),
        torch.randn(99).to(dtype),
    )
    ids = torch.randint(99, (2, 71))
    ids[0, :4], ids[1, -9:] = torch.tensor([0, 98, 99, 2**40]), -1
    logits = ops.rescore(strided(hidden), strided(weight), strided(ids), bias if with_bias else None)
    full = hidden.double() @ weight.double().T + with_bias * bias.double()
    expected = [
        [[row[word] if 0 <= word < 99 else -torch.inf for word in words] for row in item]
        for item, words in zip(full.tolist(), ids.tolist(), strict=True)
    ]
    torch.testing.assert_close(logits, torch.tensor(expected), atol=2e-5, rtol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_every_half_precision_value_is_widened_exactly(dtype):
    values = torch.arange(-(2**15), 2**15, dtype=torch.int16).view(dtype)
    logits = ops.rescore(torch.ones(1, 1, 1), values[:, None], torch.arange(2**16)[None])
    torch.testing.assert_close(logits[0, 0], values.float(), rtol=0, atol=0, equal_nan=True)


def test_a_logit_does_not_depend_on_its_neighbours():
    hidden, weight, ids = torch.randn(1, 7, 100), torch.randn(50, 100), torch.arange(50)[None]
    assert torch.equal(ops.rescore(hidden, weight, ids)[:, 2:3, 13:], ops.rescore(hidden[:, 2:3], weight, ids[:, 13:]))


@pytest.mark.parametrize("size", [1, 17, 1500])
def test_normalise_is_the_softmax_over_candidates_and_rest(backend, size):
    logits, rest = torch.randn(2, 3, size) * 9 - 100, torch.randn(2, 3) - 90
    logits[0, :, size // 2 + 1 :] = -torch.inf
    logits[1, 2, 0] = torch.nan
    total = logits.double().exp().sum(-1, keepdim=True)
    for others, mass in ((None, total), (rest, total + rest.double().exp()[..., None])):
        torch.testing.assert_close(
            ops.normalise(strided(logits), others), (logits - mass.log()).float(), atol=3e-5, rtol=0, equal_nan=True
        )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_logits_are_rounded_to_the_nearest_value_of_a_dtype_and_long_padding_is_filled(backend, dtype):
    """In whole numbers, so that the sums in fp32 are exact."""
    hidden, weight = torch.randint(-30, 30, (1, 35, 24)).to(dtype), torch.randint(-30, 30, (99, 24)).to(dtype)
    ids = torch.nn.functional.pad(torch.arange(99), (0, 1100), value=-1)[None]
    logits = ops.rescore(hidden, weight, ids, dtype=dtype)
    sums = hidden.float() @ weight.float().T
    assert torch.equal(logits[..., :99], sums.to(dtype)) and not torch.equal(logits[..., :99].float(), sums)
    assert logits[..., 99:].isneginf().all()
