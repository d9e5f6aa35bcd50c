import pytest
import torch

from triton_lsh import ops
from triton_lsh.ops._registry import OPERATIONS

from .heads import queries, sign_index, strided, synthetic


def scanned(items, rows, bits=4):
    tensors = sign_index(bits).tensors
    return (*OPERATIONS["sign_scan"].twin(queries(items, rows), *tensors), tensors.words[2])


@pytest.mark.parametrize("budget", [1, 100, 1667, 1668, 2000])
@pytest.mark.parametrize("with_extras", [False, True])
def test_agrees_with_the_twin(backend, budget, with_extras):
    # Multiples of 1/64 are exact in fp32, so the ids must be too.
    estimates, peak, spread, error = scanned(2, 3)
    args = (estimates * 64).round() / 64, (peak * 64).round() / 64, spread.ceil(), (error * 64).ceil() / 64
    offsets = torch.tensor([[-1.0, -9.0, -3.5], [0.0, -1e9, -torch.inf]]) if with_extras else None
    required = torch.tensor([[1667, 5, 5, -1], [1668, 0, 2**40, -1]]) if with_extras else None
    ours = ops.sign_select(*map(strided, args), budget, offsets, required)
    expected = OPERATIONS["sign_select"].twin(*args, budget, offsets, required, True)
    assert torch.equal(ours[0], expected[0])
    torch.testing.assert_close(ours[1:], expected[1:], atol=1e-4, rtol=0)


def test_the_bound_holds_and_required_words_are_present(backend):
    weight, bias, _ = synthetic()
    required = torch.tensor([[3, 1600], [-1, 77]])
    ids, bound, rest, _ = ops.sign_select(*scanned(2, 3), 150, -torch.rand(2, 3) * 8, required, mass=False)
    assert rest.isneginf().all()
    for item, logits in enumerate(queries(2, 3) @ weight.T + bias):
        kept = ids[item][ids[item] >= 0].tolist()
        assert kept == sorted(set(kept)) and len(kept) > 120
        assert set(required[item].tolist()) - {-1} <= set(kept)
        assert (logits.index_fill(1, torch.tensor(kept), -torch.inf).amax(1) < bound[item]).all()


def test_the_rests_mass_is_unbiased_even_with_coarse_codes():
    weight, bias, _ = synthetic()
    ids, _, rest, _ = ops.sign_select(*scanned(100, 1, bits=2), 300)
    logits = torch.nn.functional.pad(queries(100, 1)[:, 0] @ weight.T + bias, (0, 1))
    true_rest = logits.scatter(1, ids % 1669, -torch.inf)[:, :-1].logsumexp(1)
    assert abs((rest[:, 0] - true_rest).exp().mean() - 1) < 0.06
