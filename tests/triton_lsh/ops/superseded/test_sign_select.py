import torch

from triton_lsh import ops
from triton_lsh.ops._registry import OPERATIONS

from ...heads import queries, sign_index, strided, synthetic


def scanned(items, rows, bits=4):
    tensors = sign_index(bits).tensors
    return (*OPERATIONS["sign_scan"].twin(queries(items, rows), *tensors), tensors.words[2])


def test_more_required_words_than_budget_fill_it_and_void_the_bound():
    ids, bound, _, _ = ops.sign_select(*scanned(1, 1), 2, None, torch.tensor([[900, 7, 1668, 80]]))
    assert ids.tolist() == [[7, 80]] and bound.isposinf().all()


def test_a_budget_beyond_the_vocabulary_takes_every_word():
    ids, bound, rest, _ = ops.sign_select(*map(strided, scanned(1, 2)), 1670)
    assert ids.tolist() == [[*range(1668), -1, -1]] and bound.isneginf().all() and rest.isneginf().all()


def test_the_bound_holds_and_required_words_are_present():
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
