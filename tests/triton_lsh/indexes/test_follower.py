"""A kept head, whose weights change under it."""

import copy
import threading

import pytest
import torch

from triton_lsh import Index, LSHHead, OutputLayer, SignIndex
from triton_lsh.contract._ledger import STRIPE
from triton_lsh.sign import _index

from ..heads import sign_index, synthetic, wta_head

WEIGHT, BIAS, STATES = synthetic()
HIDDEN = STATES[:4]


def kept(dtype=torch.float32):
    weight, bias = torch.nn.Parameter(WEIGHT.to(dtype, copy=True), False), BIAS.to(dtype, copy=True)
    index = sign_index().refreshed(OutputLayer(weight, bias))
    return LSHHead(weight, index, bias), weight, bias


def greedy(head, weight, bias, sample=None):
    """Are its words the present weights', and did all rows hash?"""
    hidden = HIDDEN.to(weight.dtype)
    drawn = (sample or head.sample)(hidden, temperature=0)
    logits = torch.nn.functional.linear(hidden, weight, bias)
    expected = logits.argmax(1).masked_fill(logits.isnan().any(1), -1)
    return torch.equal(drawn.tokens, expected), bool((drawn.scored < len(weight)).all())


def steps_until_hashed(head, weight, bias):
    for steps in range(40):
        is_right, is_hashed = greedy(head, weight, bias)
        assert is_right
        if is_hashed:
            return steps
    raise AssertionError("it never hashed again")


def make_it_win(word):
    """This changes one word so that no estimate lists it, and it is the first row's best."""
    return word.copy_(HIDDEN[0] * 300 / HIDDEN[0].square().sum())


BROAD = {
    "every other word": lambda weight, bias: weight.data[1::2].neg_(),
    "in place": lambda weight, bias: weight.neg_(),
    "through data": lambda weight, bias: weight.data.copy_(weight.roll(1, 0)),
    "new data": lambda weight, bias: setattr(weight, "data", weight.flip(0)),
    "the bias through data": lambda weight, bias: bias.data.normal_(std=30),
    "one counted word": lambda weight, bias: make_it_win(weight[900]),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("change", BROAD)
def test_a_counted_or_broad_change_is_followed_at_once_and_hashing_comes_back(change, dtype):
    head, weight, bias = kept(dtype)
    assert greedy(head, weight, bias) == (True, True)
    BROAD[change](weight, bias)
    assert head.sample(HIDDEN.to(dtype), temperature=0).stale.all() and not head.is_fresh
    assert steps_until_hashed(head, weight, bias) and head.is_fresh


def test_one_word_through_data_is_found_within_a_stripe_and_alone_is_encoded(monkeypatch):
    (head, weight, bias), encoded, encode = kept(), [], _index._encode
    monkeypatch.setattr(_index, "_encode", lambda words, *rest: encoded.append(len(words)) or encode(words, *rest))
    make_it_win(weight.data[1000])
    results = [greedy(head, weight, bias) for _ in range(STRIPE + 1)]
    assert results[-1] == (True, True) and encoded == [1]
    whole = sign_index().refreshed(OutputLayer(weight, bias))
    codes, expected = (index.tensors.codes.mT.flatten(0, 1) for index in (head.index, sign_index()))
    assert (codes != expected).any(1).nonzero().tolist() == [[1000]] and head.index.fingerprint == whole.fingerprint
    torch.testing.assert_close(head.index.tensors.words[:, 1000], whole.tensors.words[:, 1000])


def test_refresh_reads_every_byte_and_leaves_the_given_index_as_it_was(tmp_path):
    (head, weight, bias), before = kept(), copy.deepcopy(sign_index().tensors)
    make_it_win(weight.data[1000])
    head.refresh()
    assert greedy(head, weight, bias) == (True, True) and all(map(torch.equal, before, sign_index().tensors))
    reopened = LSHHead(weight, Index.from_pretrained(head.index.save_pretrained(tmp_path)), bias)
    assert greedy(reopened, weight, bias) == (True, True)


def test_it_encodes_at_once_only_if_the_steps_before_the_change_would_have_repaid_it():
    head, weight, bias = kept()
    weight.neg_()
    assert steps_until_hashed(head, weight, bias) > 5
    weight.neg_()
    assert steps_until_hashed(head, weight, bias) == 0
    weight.neg_()
    assert steps_until_hashed(head, weight, bias) > 5


def test_a_change_that_is_undone_needs_no_encoding(monkeypatch):
    head, weight, bias = kept()
    monkeypatch.delattr(_index, "_encode")
    weight.neg_()
    assert greedy(head, weight, bias) == (True, False)
    weight.neg_()
    assert greedy(head, weight, bias) == (True, True)


def test_weights_that_change_while_they_are_encoded_are_not_taken_for_encoded(monkeypatch):
    (head, weight, bias), encode = kept(), _index._encode

    def encode_and_meddle(*args):
        tensors = encode(*args)
        make_it_win(weight.data[1000])
        return tensors

    weight.neg_()
    monkeypatch.setattr(_index, "_encode", encode_and_meddle)
    head.refresh()
    assert greedy(head, weight, bias) == (True, False)


def test_weights_that_are_not_finite_get_the_dense_product_and_no_error():
    head, weight, bias = kept()
    weight[5, 5] = torch.nan
    assert {greedy(head, weight, bias) for _ in range(30)} == {(True, False)}
    with pytest.raises(ValueError, match="NaN"):
        head.refresh()
    weight[5, 5] = 1
    steps_until_hashed(head, weight, bias)


def test_a_writer_on_another_thread_stops_no_step():
    (head, weight, bias), done = kept(), threading.Event()

    def train():
        while not done.wait(0.001):
            weight.add_(torch.randn_like(weight), alpha=0.01)

    (trainer := threading.Thread(target=train)).start()
    try:
        assert all((head.sample(STATES[:64], temperature=0).tokens >= 0).all() for _ in range(60))
    finally:
        done.set()
        trainer.join()
    steps_until_hashed(head, weight, bias)


def test_a_copy_in_another_layout_or_dtype_follows_its_source():
    weight = WEIGHT.T.contiguous().T
    layer = OutputLayer(weight, dtype=torch.bfloat16)
    head = LSHHead.of_layer(layer, SignIndex.build(layer.weight))
    weight.data.neg_()
    assert greedy(head, weight.bfloat16(), None) == (True, False)


@pytest.mark.slow
def test_compiled_code_turns_to_the_dense_product_by_itself_and_back_with_keep_up():
    head, weight, bias = kept()
    compiled = torch.compile(head.sample, fullgraph=True, backend="aot_eager")
    assert greedy(head, weight, bias, compiled) == (True, True)
    make_it_win(weight.data[3])
    assert [greedy(head, weight, bias, compiled) for _ in range(3)] == [(False, True), (False, True), (True, False)]
    with torch.compiler.set_stance("fail_on_recompile"):
        assert head.keep_up(1000) is head.keep_up(1000)
        assert greedy(head, weight, bias, compiled) == (True, True)


@pytest.mark.parametrize("certified", [False, True])
def test_the_alarm_alone_sends_every_row_to_the_dense_product(backend, certified):
    head, weight, bias = kept()
    make_it_win(weight.data[1000])
    head._follower.search.alarm[0] = torch.nan
    drawn = head.sample(HIDDEN, temperature=0, certified=certified)
    assert torch.equal(drawn.tokens, (HIDDEN @ weight.T + bias).argmax(1)) and (drawn.scored == len(weight)).all()


def test_wta_is_built_again():
    weight = WEIGHT.clone()
    head = LSHHead(weight, wta_head().index, BIAS)
    weight.data.copy_(weight.roll(1, 0))
    assert greedy(head, weight, BIAS) == (True, False)
    head.refresh()
    assert greedy(head, weight, BIAS)[1] and head.index.fingerprint == OutputLayer(weight, BIAS).fingerprint
