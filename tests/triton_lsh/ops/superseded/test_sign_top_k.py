import pytest
import torch

from triton_lsh import ops

from ...heads import queries, sign_index, strided, synthetic


def top_k(hidden, offsets, k, budget, normalised=True, weight=None):
    own, bias, _ = synthetic()
    weight = own if weight is None else weight
    ours = ops.sign_top_k(strided(hidden), weight, bias, *sign_index().tensors, offsets, k, budget, normalised)
    scores = hidden.double() @ weight.double().T + bias
    scores = (scores.log_softmax(-1) if normalised else scores) + (0 if offsets is None else offsets[..., None])
    return *ours, scores.flatten(1).topk(k)


@pytest.mark.parametrize(("rows", "k", "normalised"), [(1, 1, False), (1, 5, True), (5, 10, True), (17, 3, False)])
def test_equals_the_full_head_from_few_words(rows, k, normalised):
    scores, places, scored, expected = top_k(queries(2, rows), -torch.rand(2, rows), k, 700, normalised)
    assert torch.equal(places, expected.indices)
    torch.testing.assert_close(scores.double(), expected.values, atol=3e-3 if normalised else 1e-4, rtol=0)
    assert (scored <= 700).all()


@pytest.mark.parametrize("normalised", [False, True])
def test_too_small_a_budget_costs_the_full_head_and_not_the_result(normalised):
    scores, places, scored, expected = top_k(queries(2, 2), None, 4, 2, normalised)
    assert torch.equal(places, expected.indices)
    torch.testing.assert_close(scores.double(), expected.values, atol=1e-4, rtol=0)
    assert scored.tolist() == [1668, 1668]


def test_weights_that_disagree_with_the_codes_are_noticed():
    _, places, scored, expected = top_k(queries(1, 1), None, 1, 300, False, synthetic()[0] + torch.randn(1668, 72) / 2)
    assert scored.tolist() == [1668]
    assert torch.equal(places, expected.indices)


@pytest.mark.parametrize("poison", [torch.nan, torch.inf, 3e38])
def test_a_state_that_is_not_finite_spoils_its_own_item_only(poison):
    hidden = queries(2, 2)
    hidden[0, 1] = poison
    scores, places, scored, expected = top_k(hidden, None, 3, 600)
    assert scores[0].isnan().all() and scored[0] == 1668
    assert ((places >= 0) & (places < 2 * 1668)).all()
    assert torch.equal(places[1], expected.indices[1]) and scored[1] <= 600
