"""The step, on each implementation, against the dense head."""

import functools
import math

import pytest
import torch

from triton_lsh import Edits, LSHHead, OutputLayer, Query, SignIndex
from triton_lsh.contract._sign_layout import digits_of

from ..heads import queries, sign_index, strided, synthetic

# More than two spans, and no whole number of blocks.
VOCABULARY = 4501
WEIGHT, BIAS, STATES = synthetic(VOCABULARY)


@functools.cache
def head_of(dtype=torch.float32, late=None, scale=1.0, cap=None):
    late_bias = None if late is None else (BIAS.flip(0) * 2).to(late)
    layer = OutputLayer(WEIGHT.to(dtype), BIAS.to(dtype), late_bias, scale, cap)
    return LSHHead.of_layer(layer, SignIndex.build(layer.weight, STATES[:500], layer.total_bias))


@pytest.fixture(params=["cpu", "twin", "triton"])
def implementation(request, use_backend):
    use_backend(request.param)
    return request.param


def is_hashed(scored, share=1.0):
    return scored.max() < share * VOCABULARY


def states(items, rows):
    return queries(items, rows, VOCABULARY)


@pytest.mark.parametrize(("rows", "k", "normalised"), [(1, 1, False), (1, 5, True), (5, 10, True), (9, 3, False)])
@pytest.mark.parametrize("certified", [False, True])
def test_top_k_equals_the_dense_head_from_few_words(implementation, rows, k, normalised, certified):
    hidden, offsets = states(2, rows), -torch.rand(2, rows) * 3
    best = head_of().top_k(strided(hidden), k, strided(offsets), normalised, certified)
    scores = hidden.double() @ WEIGHT.double().T + BIAS
    expected = ((scores.log_softmax(-1) if normalised else scores) + offsets[..., None]).flatten(1).topk(k)
    assert torch.equal(best.rows * VOCABULARY + best.words, expected.indices)
    torch.testing.assert_close(best.scores.double(), expected.values, atol=2e-3 if normalised else 1e-4, rtol=0)
    assert is_hashed(best.scored, 1 / 3)


@pytest.mark.parametrize(
    "layer",
    [
        (torch.float32, torch.float32, 0.7, 12.0),
        (torch.bfloat16, None, 1.0, None),
        (torch.bfloat16, torch.float32, 1.0, None),
        (torch.bfloat16, torch.bfloat16, 2.0, 20.0),
        (torch.float16, None, 0.5, None),
    ],
    ids=str,
)
def test_a_whole_row_is_exact_where_it_matters_and_holds_no_estimate(implementation, layer):
    head = head_of(*layer)
    hidden = states(2, 3).to(layer[0])
    found, expected = head.step(hidden, Query(7, 1e-3, whole_row=True, per_row=True)), head.layer.full(hidden)
    matters = (
        (expected >= expected.topk(7).values[..., -1:])
        | (expected.softmax(-1) > 1e-3)
        | found.logits.isfinite()
        | (expected >= found.floor[..., None])
    )
    torch.testing.assert_close(found.logits[matters], expected[matters], atol=2e-5, rtol=torch.finfo(layer[0]).eps)
    assert torch.equal(found.logits.argmax(-1), expected.argmax(-1))
    torch.testing.assert_close(found.normaliser, expected.logsumexp(-1), atol=2e-3, rtol=0)
    assert is_hashed(found.logits.isfinite().sum(2).min(), 1 / 2)


@pytest.mark.parametrize("implementation", ["cpu", "triton"], indirect=True)
@pytest.mark.parametrize(("temperature", "accuracy"), [(0.6, 4e-4), (1.0, 2e-3), (1.0, 2e-4), (1.5, 2e-3)])
def test_the_normaliser_errs_no_more_than_it_says_or_was_allowed(implementation, temperature, accuracy):
    hidden = states(16, 1)
    found = head_of().step(hidden, Query(1, temperature=temperature, accuracy=accuracy))
    expected = ((hidden.double() @ WEIGHT.double().T + BIAS) / temperature).logsumexp(-1)
    misses = (found.normaliser - expected) / (found.normaliser_error + 3e-6)
    assert 0.05 < misses.square().mean().sqrt() < 1.5 and found.normaliser_error.max() <= 1.05 * accuracy
    assert found.scored.median() < VOCABULARY


@pytest.mark.parametrize("implementation", ["cpu", "triton"], indirect=True)
def test_many_light_words_with_rough_estimates_still_give_the_accuracy_that_was_asked(implementation):
    """The index has seen no states, so its estimates are rough."""
    weight, _, _ = synthetic(60_000)
    head = LSHHead(weight, SignIndex.build(weight))
    for temperature, accuracy in ((1.0, 2e-3), (1.5, 2e-3), (1.0, 4e-4)):
        found = head.step(
            queries(16 if implementation == "cpu" else 2, 1, 60_000),
            Query(1, temperature=temperature, accuracy=accuracy),
        )
        assert 0 < found.normaliser_error.max() <= 1.05 * accuracy


def test_lowered_raised_and_banned_words(implementation):
    hidden = states(2, 2)
    logits = hidden @ WEIGHT.T + BIAS
    order = logits.argsort(descending=True)
    lowered, banned, raised = order[..., :60], order[..., 60:300], order[..., -3:]
    padding = torch.tensor([-1, VOCABULARY, 2**40, -9])
    edits = Edits([lowered, padding], raised, torch.zeros_like(logits, dtype=torch.bool).scatter(2, banned, True))
    row = head_of().step(hidden, Query(4, whole_row=True, per_row=True), None, edits).logits
    for words in (order[..., 300:304], raised, lowered):
        torch.testing.assert_close(row.gather(2, words), logits.gather(2, words))
    best = head_of().step(hidden, Query(5, 1e-4), None, Edits(banned=order[..., :300]))
    expected = logits.log_softmax(-1).scatter(2, order[..., :300], -torch.inf).flatten(1).topk(5)
    assert torch.equal(best.rows * VOCABULARY + best.words, expected.indices)
    torch.testing.assert_close(best.scores, expected.values, atol=5e-3, rtol=0)


def test_a_mask_that_leaves_fewer_than_k_words_costs_few(implementation):
    banned = torch.ones(VOCABULARY, dtype=torch.bool).index_fill(0, torch.tensor([9, 4500]), False)
    best = head_of().step(states(1, 1), Query(4), None, Edits(banned=banned))
    assert set(best.words[0, :2].tolist()) == {9, 4500} and best.scores[0, 2:].isneginf().all()
    assert is_hashed(best.scored, 0.01) and best.words.min() >= 0 and best.words.max() < VOCABULARY


def test_dead_beams_and_a_large_k(implementation):
    hidden, offsets = states(1, 3), torch.tensor([[-1e9, 0.0, -torch.inf]])
    best = head_of().top_k(hidden, 400, offsets, normalised=False)
    assert (best.rows == 1).all() and torch.equal(best.words[0], (WEIGHT @ hidden[0, 1] + BIAS).topk(400).indices)


@pytest.mark.parametrize("poison", [torch.nan, torch.inf, 3e38])
def test_a_state_that_is_not_finite_spoils_its_own_item_only(implementation, poison):
    hidden = states(2, 1)
    hidden[0] = poison
    best = head_of().top_k(hidden, 3)
    assert best.scores[0].isnan().all() and best.scored[0] == VOCABULARY and is_hashed(best.scored[1])
    assert best.words.min() >= 0 and best.words.max() < VOCABULARY
    assert torch.equal(best.words[1], (WEIGHT @ hidden[1, 0] + BIAS).topk(3).indices)


def test_equal_logits_go_to_the_lowest_id(implementation):
    """In whole numbers, so that the order of a sum does not matter."""
    weight = WEIGHT[:1].round().repeat(300, 1)
    best = LSHHead(weight, SignIndex.build(weight, STATES)).top_k(states(1, 1).mul(9).round(), 3, normalised=False)
    assert best.words.tolist() == [[0, 1, 2]]


@pytest.mark.parametrize("bits", [1, 2])
def test_an_index_of_fewer_bits(implementation, bits):
    weight, bias, _ = synthetic()
    best = LSHHead(weight, sign_index(bits), bias).top_k(queries(3, 1), 4, normalised=False, certified=False)
    assert torch.equal(best.words, (queries(3, 1)[:, 0] @ weight.T + bias).topk(4).indices)
    assert implementation == "twin" or best.scored.max() < 1668


@functools.cache
def adversarial():
    """States along a word's own rounding error, turned just enough towards the word to make it the best."""
    generator = torch.Generator().manual_seed(5)
    weight = torch.nn.functional.normalize(torch.randn(3000, 512, generator=generator))
    index = SignIndex.build(weight, torch.randn(2000, 512, generator=generator))
    layout, words = index.layout(), torch.arange(100, 106)
    coded = (2.0 * digits_of(layout.codes[words]) - 15) * layout.scales[words, None]
    missed = weight[words] - layout.projection[-1] - coded @ layout.projection[:-1]
    hidden = layout.centre + 100 * torch.nn.functional.normalize(missed)
    for _ in range(400):
        behind = (hidden @ weight.T).argmax(1) != words
        hidden = hidden + 0.1 * behind[:, None] * weight[words]
    assert not behind.any()
    return LSHHead(weight, index), hidden[:, None], words


@pytest.mark.parametrize("implementation", ["cpu", "twin", "triton"], indirect=True)
def test_states_built_against_a_words_rounding_find_it(implementation):
    head, hidden, words = adversarial()
    assert torch.equal(head.top_k(hidden, 1, normalised=False).words[:, 0], words)
    assert torch.equal(head.sample(hidden[:, 0], temperature=0).tokens, words)


def test_without_the_proof_such_states_can_miss_it():
    head, hidden, words = adversarial()
    assert (head.sample(hidden[:, 0], temperature=0, certified=False).tokens != words).any()


@pytest.mark.parametrize("certified", [False, True])
def test_a_broad_write_through_data_is_noticed_at_once_and_the_new_weights_answer(implementation, certified):
    weight, hidden = WEIGHT.clone(), states(2, 3)
    head = LSHHead(weight, head_of().index, BIAS)
    weight.data.copy_(WEIGHT.roll(1, 0))
    logits = hidden @ weight.T + BIAS
    drawn = head.sample(hidden[0], temperature=0, certified=certified)
    assert torch.equal(drawn.tokens, logits[0].argmax(1)) and drawn.stale.all() and (drawn.scored == VOCABULARY).all()
    found = head.step(hidden, Query(4, 1e-4, certified=certified))
    assert torch.equal(found.rows * VOCABULARY + found.words, logits.log_softmax(2).flatten(1).topk(4).indices)
    assert found.stale.all() and not head_of().sample(hidden[0], certified=certified).stale.any()


def test_a_fresh_index_raises_no_alarm():
    assert not head_of().sample(STATES).stale.any()


def test_the_saved_errors_bound_every_words_rounding():
    layout = sign_index().layout()
    weight, _, _ = synthetic()
    coded = (2.0 * digits_of(layout.codes[:1668]) - 15) * layout.scales[:1668, None]
    mapped = (weight - layout.projection[-1]) @ torch.linalg.pinv(layout.projection[:-1])
    bound = math.sqrt(coded.shape[1]) * layout.errors[:1668]
    assert ((coded - mapped).norm(dim=1) <= bound).all() and (coded.norm(dim=1) <= layout.ratio * bound * 1.0001).all()


def test_many_items_get_what_each_gets_alone():
    hidden, query = STATES[:300].view(100, 3, -1), Query(4, 1e-4)
    offsets, edits = -torch.rand(100, 3), torch.randint(VOCABULARY, (100, 3, 500))
    together = head_of().step(hidden, query, offsets, Edits(banned=edits))
    for item in (0, 50, 99):
        alone = head_of().step(hidden[item, None], query, offsets[item, None], Edits(banned=edits[item]))
        assert all(torch.equal(part[item], own[0]) for part, own in zip(together[1:], alone[1:], strict=True))


def test_one_huge_word_does_not_spoil_the_normaliser(implementation):
    torch.manual_seed(0)
    weight = torch.randn(20000 if implementation != "triton" else 5000, 128) * 0.3
    weight[77] *= 100
    every = torch.randn(1000, 128)
    hidden = every[200:220, None] if implementation != "triton" else every[209:211, None]
    found = LSHHead(weight, SignIndex.build(weight, every)).step(hidden, Query(3, 1e-4))
    torch.testing.assert_close(found.normaliser, (hidden @ weight.T).logsumexp(-1), atol=2e-3, rtol=0)


def test_a_low_temperature_with_a_cut(implementation):
    weight, every = torch.randn(6000, 128), torch.randn(1000, 128) / 3
    found = LSHHead(weight, SignIndex.build(weight, every)).step(every[:3, None], Query(3, 1e-4, 0.02))
    logits = every[:3] @ weight.T
    assert torch.equal(found.words, logits.topk(3).indices)
    torch.testing.assert_close(found.normaliser[:, 0], (logits / 0.02).logsumexp(-1), atol=0.01, rtol=0)


def test_a_word_that_only_rounding_lifts_to_the_best_is_found(implementation):
    """The bias is so large that bf16 rounds by far more than the estimates err."""
    weight, bias = WEIGHT.bfloat16(), torch.full((VOCABULARY,), 3000.0).bfloat16()
    head, hidden = LSHHead(weight, SignIndex.build(weight, STATES, bias), bias), states(6, 1).bfloat16()
    expected = head.layer.full(hidden)[:, 0].argmax(-1)
    assert (expected != (hidden[:, 0].float() @ weight.float().T).argmax(-1)).any()
    assert torch.equal(head.step(hidden, Query(1)).words[:, 0], expected)
    assert torch.equal(head.sample(hidden[:, 0], temperature=0).tokens, expected)


@pytest.mark.parametrize("implementation", ["cpu", "twin"], indirect=True)
def test_beams_that_compete_share_a_floor_and_score_fewer_words_than_each_alone(implementation):
    hidden, offsets = states(1, 12), -torch.arange(12.0)[None] / 2
    together, apart = head_of().step(hidden, Query(24), offsets), head_of().step(hidden.transpose(0, 1), Query(24))
    expected = (hidden @ WEIGHT.T + BIAS + offsets[..., None]).flatten(1).topk(24).indices
    assert torch.equal(together.rows * VOCABULARY + together.words, expected)
    assert together.scored.sum() < 0.6 * apart.scored.sum()
