"""Returned scores and logits are stock's, for every word."""

import pytest
import torch

from hf_integration import MaskOnly, attach
from hf_integration._reasons import ONE_TOKEN, RETURNED

from ..models import DISTILGPT2, batch, both, hashed, sentences, tiny

FLAGS = {"return_dict_in_generate": True, "output_scores": True, "output_logits": True}
MODES = [{}, {"do_sample": True, "top_p": 0.9}, {"do_sample": True, "top_k": 0}, {"num_beams": 3}]


def assert_stocks(model, **options):
    ours, expected = both(model, **options, **FLAGS)
    names = [name for name in expected if name not in ("cache", "past_key_values")]
    assert list(ours) == list(expected)
    torch.testing.assert_close(*({name: out[name] for name in names} for out in (ours, expected)), atol=1e-3, rtol=0)


@pytest.mark.parametrize("family", ["llama", "gemma2", "marian"])
@pytest.mark.parametrize("mode", MODES, ids=str)
def test_few_rows_are_hashed_and_scored_after_the_loop(family, mode):
    handle = attach(model := tiny(family), force=True)
    assert_stocks(model, **batch(model), max_new_tokens=6, min_new_tokens=6, repetition_penalty=1.3, **mode)
    assert hashed(handle, 0.9)


@pytest.mark.parametrize("mode", MODES[:3], ids=str)
@pytest.mark.parametrize(("rows", "tokens"), [(30, 4), (2, 1)])
def test_many_rows_or_one_token_use_the_dense_product_at_once(mode, rows, tokens, monkeypatch):
    monkeypatch.setattr("hf_integration.model._speed._SMALL_HEAD", 0)
    handle = attach(model := tiny())
    assert_stocks(model, **batch(model, rows), max_new_tokens=tokens, min_new_tokens=tokens, **mode)
    assert handle.stats.reasons == {(RETURNED if tokens > 1 else ONE_TOKEN).cause: rows * tokens}


def test_many_beams_keep_our_loop():
    handle = attach(model := tiny(), force=True)
    assert_stocks(model, **batch(model, 10), max_new_tokens=4, min_new_tokens=4, num_beams=3)
    assert hashed(handle, 0.9)


@pytest.mark.parametrize("beams", [1, 2])
def test_a_criterion_reads_the_scores_so_far(beams):
    attach(model := tiny(), force=True)
    seen = []

    def criterion(input_ids, scores):
        seen.append(torch.stack(scores))
        return torch.zeros(len(input_ids), dtype=torch.bool)

    assert_stocks(model, **batch(model), max_new_tokens=3, num_beams=beams, stopping_criteria=[criterion])
    torch.testing.assert_close(seen[:3], seen[3:], atol=1e-3, rtol=0)


def test_a_mask_that_writes_in_place_shows_in_the_logits_as_in_stock():
    handle = attach(model := tiny(), force=True)
    mask = MaskOnly(lambda ids, scores: scores.index_fill_(1, torch.arange(5, 900), -torch.inf))
    assert_stocks(model, **batch(model), max_new_tokens=4, logits_processor=[mask])
    assert hashed(handle, 1)


@pytest.mark.parametrize("mode", [{}, {"num_beams": 4, "length_penalty": 0.0}], ids=str)
def test_on_a_trained_model(attached, mode):
    model, _, handle = attached(DISTILGPT2)
    assert_stocks(model, **sentences(DISTILGPT2), max_new_tokens=8, **mode)
    assert hashed(handle, 1)
