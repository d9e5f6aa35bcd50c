import copy

import pytest
import torch

from triton_lsh import InvalidIndexError, LSHLinear

from .heads import sign_index, synthetic

WEIGHT, BIAS, STATES = synthetic()


def linear():
    layer = torch.nn.Linear(72, 1668)
    layer.load_state_dict({"weight": WEIGHT, "bias": BIAS})
    return layer


@torch.no_grad()
def stands_in(module, hidden, k=5):
    """The best are exact, and so is every other finite one. Most are -inf."""
    ours, expected = module.best_logits(hidden), torch.nn.functional.linear(hidden, module.weight, module.bias)
    assert (ours.shape, ours.dtype) == (expected.shape, expected.dtype) and ours.is_contiguous()
    torch.testing.assert_close(ours.topk(k).values, expected.topk(k).values)
    torch.testing.assert_close(ours[ours.isfinite()], expected[ours.isfinite()])
    return torch.equal(ours.argmax(-1), expected.argmax(-1)) and ours.isneginf().float().mean() > 0.3


@pytest.mark.parametrize("shape", [(72,), (4, 72), (2, 3, 2, 72)])
def test_it_takes_any_leading_axes(shape):
    assert stands_in(LSHLinear(linear(), sign_index(), k=5), STATES.flatten()[: torch.Size(shape).numel()].view(shape))


@pytest.mark.parametrize("given", [{"index": sign_index()}, {"states": STATES}], ids=["index", "states"])
def test_it_follows_to_and_new_weights(given):
    module = torch.nn.Sequential(LSHLinear(linear(), k=5, **given)).to(torch.bfloat16)[0]
    assert stands_in(module, STATES[:9].bfloat16())
    assert stands_in(copy.deepcopy(module).float(), STATES[:9])
    module.load_state_dict({"weight": WEIGHT.flip(0), "bias": BIAS})
    module.head.refresh()
    assert stands_in(module, STATES[:9].bfloat16())


@pytest.mark.parametrize("route", ["a fused optimiser", "a new parameter"])
def test_a_change_to_one_word_is_followed_at_once(route):
    module, new = LSHLinear(linear(), sign_index(), k=1), WEIGHT.clone()
    new[1000] = STATES[0] * 9
    if route == "a new parameter":
        module.weight = torch.nn.Parameter(new)
    else:
        module(STATES[:1])
        module.weight.grad = WEIGHT - new
        torch.optim.SGD([module.weight], lr=1.0, fused=True).step()
    with torch.no_grad():
        assert module.best_logits(STATES[0]).argmax() == 1000
        assert [stands_in(module, STATES[:9], 1) for _ in range(5)][-1]


def test_it_has_a_linears_state_dict_and_exact_gradients():
    module = LSHLinear(plain := linear(), sign_index())
    assert list(module.state_dict()) == ["weight", "bias"]
    assert torch.equal(
        *(torch.autograd.grad(layer(STATES).square().sum(), plain.weight)[0] for layer in (module, plain))
    )


@torch.no_grad()
def test_a_loss_through_it_is_true_without_gradients_too():
    labels = torch.randint(1668, (len(STATES),))
    layers = LSHLinear(linear(), sign_index()), linear()
    assert torch.equal(*(torch.nn.functional.cross_entropy(layer(STATES), labels) for layer in layers))


@torch.no_grad()
def test_it_compiles_as_one_graph_with_edits():
    module, logits = LSHLinear(linear(), sign_index(), k=1, cut=0), linear()(STATES[:4])
    banned = logits.topk(200).indices
    ours = torch.compile(module.best_logits, fullgraph=True, backend="aot_eager")(STATES[:4], banned=banned)
    torch.testing.assert_close(*(row.scatter(1, banned, -torch.inf).max(1) for row in (ours, logits)))


@torch.no_grad()
def test_mistakes_are_named():
    with pytest.raises(InvalidIndexError, match="other weights"):
        LSHLinear(torch.nn.Linear(72, 1668), sign_index())
    with pytest.raises(ValueError, match=r"hidden must have shape \[..., 72\]"):
        LSHLinear(linear(), sign_index()).best_logits(torch.zeros(2, 36))
    with pytest.raises(ValueError, match="banned must be"):
        LSHLinear(linear(), sign_index()).best_logits(STATES[:2], banned=torch.zeros(2, 9, dtype=torch.bool))
