import pytest
import torch

from triton_lsh import ops
from triton_lsh.ops._sign_codes import pack

from ...heads import queries, sign_index, strided, synthetic


@pytest.mark.parametrize("bits", [1, 2, 4])
@pytest.mark.parametrize(("rows", "vocabulary", "width"), [(7, 131, 128), (19, 64, 64), (1, 1, 576)])
def test_integer_products_are_exact(bits, rows, vocabulary, width):
    digits = torch.randint(2**bits, (vocabulary, width), dtype=torch.uint8)
    hidden = torch.randint(-127, 128, (1, rows, width)).float()
    # The largest products, which would overflow a narrow sum. A 127 in each row makes the query's step 1.
    digits[0], hidden[0, 0], hidden[..., 0] = 2**bits - 1, 127, 127
    projection = torch.cat([torch.eye(width), torch.zeros(1, width)])
    words = torch.tensor([[1.0], [0.0], [1.0]]).expand(3, vocabulary)
    estimates, peak, spread = ops.sign_scan(
        strided(hidden), torch.zeros(width), projection, strided(pack(digits, bits)), words
    )
    expected = hidden.double() @ (digits.double() - (2**bits - 1) / 2).T
    # A GPU's division can be one unit in the last place off; the products are half-integers.
    assert torch.equal((estimates.double() * 2).round(), expected * 2)
    assert torch.equal(peak, estimates.amax(-1))
    torch.testing.assert_close(spread, hidden.norm(dim=-1))


@pytest.mark.parametrize("bits", [1, 2, 4])
@pytest.mark.parametrize("unusual", [False, True])
def test_errors_are_unbiased_and_as_large_as_predicted(bits, unusual):
    weight, bias, _ = synthetic()
    hidden = torch.randn(2, 5, 72) * 30 if unusual else queries(2, 5)
    tensors = sign_index(bits).tensors
    estimates, _, spread = ops.sign_scan(hidden, *tensors)
    misses = (estimates - (hidden @ weight.T + bias)) / (spread[..., None] * tensors.words[2])
    assert abs(misses.mean()) < 0.05
    assert 0.9 < misses.std() < 1.1


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_states_are_widened_first(dtype):
    hidden, tensors = queries(1, 2).to(dtype), sign_index().tensors
    assert torch.equal(ops.sign_scan(hidden, *tensors)[0], ops.sign_scan(hidden.float(), *tensors)[0])
