"""The log-probabilities of given tokens."""

import subprocess
import sys

import pytest
import torch

from triton_lsh import LSHHead, SignIndex

from .heads import sign_index, synthetic, wta_head

WEIGHT, BIAS, STATES = synthetic()


def expected(hidden, weight, bias, tokens, temperature=1.0):
    logits = (hidden.double() @ weight.double().T + bias) / torch.as_tensor(temperature).view(-1, 1)
    return logits.log_softmax(1).gather(1, tokens[:, None])[:, 0].float()


@pytest.fixture
def scored(monkeypatch):
    """How many words each row has scored."""
    counts, run = [], LSHHead._run

    def counting(*args):
        found, is_stale = run(*args)
        counts.extend(found.scored.tolist())
        return found, is_stale

    monkeypatch.setattr(LSHHead, "_run", counting)
    return counts


def test_any_token_at_each_rows_temperature(backend, scored):
    rows = 9 if backend == "triton" else 600
    hidden, tokens, temperature = STATES[-rows:], torch.randint(1668, (rows,)), 0.3 + 0.7 * torch.rand(rows)
    found = LSHHead(WEIGHT, sign_index(), BIAS).logprobs(hidden.clone().requires_grad_(), tokens, temperature)
    torch.testing.assert_close(found, expected(hidden, WEIGHT, BIAS, tokens, temperature), atol=1e-3, rtol=0)
    assert not found.requires_grad and (backend == "twin" or torch.tensor(scored).median() < 800)


def test_words_that_share_a_vector_do_not_add_up_their_error(backend, scored):
    weight, bias, states = (part.clone() for part in synthetic(9001))
    weight[5000:], bias[5000:] = weight[:5000].mean(0) + weight[3] / 2, 1.0
    hidden, tokens = states[500 : 508 if backend == "triton" else 600], torch.tensor(8000)
    head, tokens = LSHHead(weight, SignIndex.build(weight, states[:500], bias), bias), tokens.repeat(len(hidden))
    torch.testing.assert_close(head.logprobs(hidden, tokens), expected(hidden, weight, bias, tokens), atol=1e-3, rtol=0)
    assert backend == "twin" or min(scored) < 4000


def test_an_ignored_label_gets_minus_infinity_and_no_rows_get_nothing():
    head = LSHHead(WEIGHT, sign_index(), BIAS)
    assert head.logprobs(STATES[:3], torch.tensor([-100, 5, 1668])).isneginf().tolist() == [True, False, True]
    assert head.logprobs(STATES[:0], torch.tensor([], dtype=torch.int64)).shape == (0,)
    with pytest.raises(ValueError, match=r"tokens must have shape \[rows=3\]"):
        head.logprobs(STATES[:3], torch.tensor([1, 2]))


def test_wta_gives_the_whole_vocabularys_too():
    tokens = torch.randint(1668, (20,))
    found = wta_head().logprobs(STATES[:20], tokens)
    torch.testing.assert_close(found, expected(STATES[:20], WEIGHT, BIAS, tokens), atol=1e-4, rtol=0)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_memory_does_not_grow_with_the_rows():
    """The logits of 2,000 rows would take 800 MB, and so would their noise."""
    program = """
import pathlib, re, torch, triton_lsh
from tests.triton_lsh.heads import synthetic
weight, bias, states = synthetic(100_000, 32)
head, hidden = triton_lsh.LSHHead(weight, triton_lsh.SignIndex.build(weight, states, bias), bias), states.repeat(4, 1)

def peak(rows):
    pathlib.Path("/proc/self/clear_refs").write_text("5")
    head.logprobs(hidden[:rows] * 2, head.sample(hidden[:rows], 0.5, top_p=0.9).tokens)
    return int(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]) // 1024

peak(64)
print(-peak(64) + peak(2000))
"""
    assert int(subprocess.check_output([sys.executable, "-c", program])) < 100
