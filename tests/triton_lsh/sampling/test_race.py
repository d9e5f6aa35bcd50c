"""The choice between hashing and the dense product, on a clock that the test moves."""

import types

import pytest
import torch

from triton_lsh import LSHHead, Seeds, sample_logits
from triton_lsh.sampling import _race

from ..heads import queries, sign_index, synthetic


@pytest.mark.racing
@pytest.mark.parametrize("slow", ["hashing", "the dense product"])
def test_the_faster_way_is_found_once_and_gives_the_same_tokens(slow, monkeypatch):
    weight, bias, _ = synthetic()
    head, hidden, readings = LSHHead(weight, sign_index(), bias), queries(16, 1)[:, 0], []
    options = {"top_k": 5, "logprobs": 2, "noise": Seeds(*torch.arange(32).view(2, 16))}
    expected = sample_logits(head.layer.full(hidden), **options).tokens

    seconds = []
    owner, name = (head._follower.search, "run") if slow == "hashing" else (_race, "dense_step")
    step = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: seconds.append(1) or step(*args))
    monkeypatch.setattr(_race, "_is_in_doubt", lambda *_: True)
    monkeypatch.setattr(_race, "time", types.SimpleNamespace(perf_counter=lambda: readings.append(1) or len(seconds)))
    head.sample(hidden, **options)
    assert readings
    readings.clear(), seconds.clear()
    drawn = head.sample(hidden, **options)
    assert not readings and not seconds and torch.equal(drawn.tokens, expected)
    assert (drawn.scored.min() == len(weight)) == (slow == "hashing")
