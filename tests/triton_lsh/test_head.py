import numpy as np
import pytest
import torch

from triton_lsh import (
    Edits,
    InvalidIndexError,
    LSHHead,
    OutputLayer,
    Query,
    SignIndex,
    SignSettings,
    WTAIndex,
    WTASettings,
)

from .heads import queries, sign_index, synthetic

WEIGHT, BIAS, STATES = synthetic()


def wta_head(**settings):
    return LSHHead(WEIGHT, WTAIndex.build(WEIGHT, STATES[:500], BIAS, WTASettings(**settings)), BIAS)


@pytest.fixture(params=["sign", "wta"])
def head(request):
    return LSHHead(WEIGHT, sign_index(), BIAS) if request.param == "sign" else wta_head(bands=100)


def test_candidates_do_not_depend_on_batch_mates(head):
    together, alone = head.candidates(queries(5, 3)), head.candidates(queries(5, 3)[3:4])
    assert torch.equal(together.ids[3], alone.ids[0])
    assert torch.equal(together.logits[3], alone.logits[0])
    assert torch.equal(together.rest[3], alone.rest[0])


def test_raised_words_get_their_exact_logits(head):
    hidden = queries(1, 2)
    logits = hidden[0] @ WEIGHT.T + BIAS
    worst = logits[0].argmin()
    found = head.step(hidden, Query(whole_row=True), None, Edits(raised=worst.view(1)))
    torch.testing.assert_close(found.logits[0, :, worst], logits[:, worst])
    assert found.scored.max() < 1668


def test_top_k_gives_distinct_pairs_beyond_the_budget(head):
    best = head.top_k(queries(1, 1), np.int64(900))
    assert len(set(best.words[0].tolist())) == 900 and best.scores.isfinite().all()


@pytest.mark.parametrize("balance", [False, True])
def test_wta_finds_far_more_than_the_frequent_words_alone(balance):
    head, hidden = wta_head(balance=balance, frequent=20), queries(100, 1)
    best = (hidden[:, 0] @ WEIGHT.T + BIAS).argmax(1)
    assert (
        (head.top_k(hidden, 1).words[:, 0] == best).sum() > 60 > torch.isin(best, head.index.tensors.frequent_ids).sum()
    )


def test_wta_takes_its_frequent_words_from_the_users_counts():
    counts = torch.zeros(1668).index_fill(0, torch.tensor([1500, 7]), 9)
    index = WTAIndex.build(WEIGHT, STATES, None, WTASettings(bands=9, threshold=100, frequent=2), counts)
    assert {7, 1500} <= set(LSHHead(WEIGHT, index).candidates(queries(1, 1)).ids[0].tolist())


def test_flatter_logits_get_a_larger_budget():
    peaked, flat = SignIndex.build(WEIGHT, STATES * 2), SignIndex.build(WEIGHT, STATES / 2)
    assert peaked.settings.budget < flat.settings.budget


def test_identical_words_and_constant_states_still_give_the_right_answer():
    weight = WEIGHT[:1].repeat(300, 1)
    weight[200] *= 2
    best = LSHHead(weight, SignIndex.build(weight, torch.ones(9, 72))).top_k(torch.ones(1, 1, 72), 1)
    assert best.words.item() == 200


def test_an_index_for_other_weights_is_refused():
    other = WEIGHT.clone()
    other[1000, 3] += 1e-3
    for weight, bias, message in [
        (other, BIAS, "other weights"),
        (WEIGHT, None, "other weights"),
        (WEIGHT[:9], None, "shape"),
    ]:
        with pytest.raises(InvalidIndexError, match=message):
            LSHHead(weight, sign_index(), bias)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: SignSettings(bits=3), "bits"),
        (lambda: SignSettings(budget=0), "budget"),
        (lambda: WTASettings(window=16, hashes_per_band=8), "hashes_per_band"),
        (lambda: WTASettings(bands=1.5), "bands"),
        (lambda: WTAIndex.build(WEIGHT, STATES, counts=torch.ones(3)), "counts"),
        (lambda: SignIndex.build(WEIGHT, STATES[:, :5]), "states"),
        (lambda: SignIndex.build(WEIGHT, STATES / 0), "states"),
        (lambda: SignIndex.build(WEIGHT / 0, STATES), "weight"),
        (lambda: LSHHead(WEIGHT, sign_index(), BIAS).top_k(STATES, 1), "hidden"),
    ],
)
def test_bad_arguments_are_named(make, name):
    with pytest.raises((TypeError, ValueError), match=name):
        make()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_exact_normaliser_is_the_full_rows(dtype):
    torch.manual_seed(0)
    weight, bias, late_bias, hidden = (torch.randn(shape).to(dtype) for shape in ((701, 20), 701, 701, (50, 20)))
    layer = OutputLayer(weight, bias, late_bias, 0.5, 30.0)
    torch.testing.assert_close(layer.normaliser(hidden), layer.full(hidden).logsumexp(-1), rtol=0, atol=1e-4)


@pytest.mark.parametrize("rows", [1, 16, 40])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_full_head_ignores_strides_autocast_and_narrow_products(rows, dtype):
    weight, hidden = torch.randn(3000, 64).to(dtype), torch.randn(rows, 4, 64).to(dtype)[:, :1]
    expected = (hidden.double() @ weight.double().T).to(dtype).float()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu", torch.float16), torch.profiler.profile() as profile:
            found = OutputLayer(weight).full(hidden)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    torch.testing.assert_close(found, expected, atol=2e-5, rtol=torch.finfo(dtype).eps)
    # A batched product would copy the weights for each row.
    assert not any("bmm" in event.name for event in profile.events())


def test_no_other_words_logit_exceeds_the_bound_in_any_order_of_sums():
    weight, bias, states = synthetic()
    found = LSHHead(weight, sign_index(), bias).candidates(states[:, None], budget=20)
    for logits in (states @ weight.T + bias, states.double() @ weight.double().T + bias):
        assert (logits.scatter(1, found.ids, -torch.inf).amax(1) <= found.bound[:, 0]).all()
