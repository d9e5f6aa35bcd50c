"""Decisions that an estimate could overturn are settled exactly."""

import pytest
import torch

from hf_integration import attach
from hf_integration.loops.beams import _near_ties, _step

from .models import DISTILGPT2, batch, both, hashed, sentences, tiny


def differing(model, **options):
    ours, expected = both(model, **batch(model, 48, vocabulary=1668), max_new_tokens=12, **options)
    length = min(ours.shape[1], expected.shape[1])
    return int((ours[:, :length] != expected[:, :length]).any(1).sum())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"repetition_penalty": 3.0},
        {"renormalize_logits": True, "suppress_tokens": list(range(100, 400))},
        {"eos_token_id": list(range(100, 200)), "num_return_sequences": 4, "length_penalty": 0.5},
    ],
    ids=lambda options: "+".join(options),
)
def test_beams_equal_stocks_even_with_a_rough_normaliser(options, monkeypatch):
    monkeypatch.setattr(_step, "_CUT", 0.05)
    handle = attach(model := tiny(), budget=100)
    assert differing(model, num_beams=4, **options) == 0
    assert handle.stats.widened_steps > 0 and hashed(handle, 0.5)


def test_without_settling_those_beams_would_differ(monkeypatch):
    monkeypatch.setattr(_step, "_CUT", 0.05)
    monkeypatch.setattr(_near_ties, "_DEVIATIONS", 0.0)
    attach(model := tiny(), budget=100)
    assert differing(model, num_beams=4) > 0


def test_beams_whose_scores_are_all_equal_go_as_in_stock():
    attach(model := tiny(), budget=100)
    model.model.norm.weight.data.zero_()
    assert torch.equal(*both(model, **batch(model), num_beams=3, max_new_tokens=5))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    "options",
    [{"top_p": 0.9}, {"top_p": 0.6, "top_k": 20}, {"typical_p": 0.8}, {"eta_cutoff": 0.002}, {"min_p": 1e-4}, {}],
    ids=lambda options: "+".join(options),
)
def test_a_draw_at_the_edge_of_a_truncation_is_stocks(dtype, options):
    handle = attach(model := tiny(vocabulary=8000, dtype=dtype), budget=100)
    assert differing(model, **{"do_sample": True, "top_k": 0, "temperature": 1.5, **options}) == 0
    assert hashed(handle, 0.85) or options.keys() & {"typical_p", "eta_cutoff"}


def test_two_trained_beams_within_a_thousandth(attached):
    model, tokenizer, handle = attached(DISTILGPT2)
    inputs = tokenizer("AMs across the political spectrum are", return_tensors="pt")
    assert torch.equal(*both(model, **inputs, num_beams=3, repetition_penalty=5.0, max_new_tokens=12, pad_token_id=1))
    assert handle.stats.widened_steps > 0 and hashed(handle, 1)


def test_renormalised_scores_leave_out_the_banned_words(attached):
    model, _, handle = attached(DISTILGPT2)
    options = {
        "num_beams": 3,
        "suppress_tokens": list(range(200, 3000)),
        "renormalize_logits": True,
        "max_new_tokens": 6,
    }
    ours, expected = both(model, **sentences(DISTILGPT2), **options, return_dict_in_generate=True, output_scores=True)
    assert torch.equal(ours.sequences, expected.sequences) and hashed(handle, 1)
    torch.testing.assert_close(ours.sequences_scores, expected.sequences_scores, atol=0.002, rtol=0)
