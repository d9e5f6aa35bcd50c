"""Decisions that an estimate could overturn are settled exactly."""

import pytest
import torch

from hf_integration import MaskOnly, _reasons, attach
from hf_integration.loops import _near_ties
from hf_integration.steps import _beams

from ..models import DISTILGPT2, batch, both, hashed, sentences, tiny


def differing(model, **options):
    ours, expected = both(model, **batch(model, 48, vocabulary=1668), max_new_tokens=12, **options)
    length = min(ours.shape[1], expected.shape[1])
    return int((ours[:, :length] != expected[:, :length]).any(1).sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"num_return_sequences": 4},
        {"repetition_penalty": 3.0},
        {"renormalize_logits": True, "suppress_tokens": list(range(100, 400))},
        {"eos_token_id": list(range(100, 200)), "num_return_sequences": 4, "length_penalty": 0.5},
    ],
    ids=lambda options: "+".join(options),
)
def test_beams_equal_stocks_even_with_a_rough_normaliser(options, monkeypatch):
    monkeypatch.setattr(_beams, "_ACCURACY", 1.0)
    # In a smaller vocabulary most of the mass is exact, and the normaliser is not rough.
    handle = attach(model := tiny(vocabulary=6000), force=True)
    assert differing(model, num_beams=4, **options) == 0
    assert handle.stats.widened_steps > 0 and hashed(handle, 0.5)


def test_without_settling_those_beams_would_differ(monkeypatch):
    monkeypatch.setattr(_beams, "_ACCURACY", 1.0)
    monkeypatch.setattr(_near_ties, "_DEVIATIONS", 0.0)
    attach(model := tiny(), force=True)
    # With all beams returned, about a third of the rows differ. With the best alone, it may be none.
    assert differing(model, num_beams=4, num_return_sequences=4) > 0


def test_beams_whose_scores_are_all_equal_go_as_in_stock():
    attach(model := tiny(), force=True)
    model.model.norm.weight.data.zero_()
    assert torch.equal(*both(model, **batch(model), num_beams=3, max_new_tokens=5))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    "options",
    [{"top_p": 0.9}, {"top_p": 0.6, "top_k": 20}, {"typical_p": 0.8}, {"eta_cutoff": 0.002}, {"min_p": 1e-4}, {}],
    ids=lambda options: "+".join(options),
)
def test_a_draw_at_the_edge_of_a_truncation_is_stocks(dtype, options):
    handle = attach(model := tiny(vocabulary=8000, dtype=dtype), force=True)
    assert differing(model, **{"do_sample": True, "top_k": 0, "temperature": 1.5, **options}) == 0
    # A list is fixed before it is rescored, so a winner near top_p's edge takes the whole nucleus. Here that is over a
    # quarter of the words, and about one draw in six gets the dense product.
    assert hashed(handle, 0.8 if "top_p" in options else 0.85) or options.keys() & {"typical_p", "eta_cutoff"}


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
    # Without the common words the distribution is so flat that a step may take the dense product.
    assert torch.equal(ours.sequences, expected.sequences) and hashed(handle)
    torch.testing.assert_close(ours.sequences_scores, expected.sequences_scores, atol=0.002, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("options", [{}, {"num_return_sequences": 4}], ids=str)
def test_words_that_copy_other_words_tie_as_in_stock(dtype, options):
    model = tiny(dtype=dtype)
    for table in (model.lm_head.weight, model.get_input_embeddings().weight):
        table.data[1400:1600] = table.data[100:300]
    attach(model, force=True)
    assert torch.equal(*both(model, **batch(model, 12), max_new_tokens=8, num_beams=4, **options))


@pytest.mark.slow
def test_bf16_beams_that_tie_in_the_final_order():
    handle = attach(model := tiny(vocabulary=8000, dtype=torch.bfloat16), force=True)
    assert differing(model, num_beams=3, num_return_sequences=3) == 0 and hashed(handle, 0.6)


@pytest.mark.parametrize("early_stopping", [False, True])
def test_finished_beams_that_tie_swap_places_at_each_later_step_as_in_stock(early_stopping):
    """Words 1400 to 1600 copy others, and both kinds end a text, so finished beams come in tied pairs."""
    model = tiny(dtype=torch.bfloat16)
    model.lm_head.weight.data[1400:1600] = model.lm_head.weight.data[100:300]
    attach(model, force=True)
    options = {"eos_token_id": [*range(100, 140), *range(1400, 1440)], "early_stopping": early_stopping}
    assert differing(model, num_beams=5, length_penalty=-0.2, **options) == 0


def test_a_hashed_steps_normaliser_is_sharpened_though_the_last_step_had_the_models_own_logits(monkeypatch):
    handle, answers = attach(model := tiny(vocabulary=6000), force=True), iter([True, True])
    monkeypatch.setattr("hf_integration.model._tap.Tap.accepts", lambda tap: next(answers, False))
    options = {"num_beams": 3, "return_dict_in_generate": True, "output_scores": True}
    ours, expected = both(model, **batch(model), max_new_tokens=4, **options)
    assert torch.equal(ours.sequences, expected.sequences) and handle.stats.widened_steps > 0
    assert handle.stats.reasons == {_reasons.UNTAPPED.cause: 4}
    torch.testing.assert_close(ours.sequences_scores, expected.sequences_scores, atol=1e-5, rtol=0)


def test_half_precision_beams_whose_order_is_returned_get_the_full_head():
    handle = attach(model := tiny(dtype=torch.bfloat16), force=True)
    ours, expected = both(model, **batch(model, 9), num_beams=5, max_new_tokens=8, return_dict_in_generate=True)
    [cause] = handle.stats.reasons
    assert torch.equal(ours.beam_indices, expected.beam_indices) and "shows their order" in cause


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    "options",
    [
        {"sequence_bias": [[[38], -3.0]]},
        {"renormalize_logits": True, "repetition_penalty": 1.3},
        {"renormalize_logits": True, "logits_processor": [MaskOnly(lambda _, scores: scores)]},
    ],
    ids=lambda options: "+".join(options),
)
def test_beams_whose_scores_cannot_be_corrected_get_the_full_head(options, dtype):
    handle = attach(model := tiny(dtype=dtype), force=True)
    assert differing(model, num_beams=3, **options) == 0
    [cause] = handle.stats.reasons
    assert "cannot correct" in cause and handle.stats.full_head_steps == handle.stats.steps


@pytest.mark.slow
def test_bf16_beams_that_tie_just_before_a_forced_ending():
    model = tiny(dtype=torch.bfloat16)
    model.lm_head.weight.data[1400:1600] = model.lm_head.weight.data[100:300]
    handle = attach(model, force=True)
    options = {"num_beams": 4, "num_return_sequences": 4, "max_new_tokens": 2, "forced_eos_token_id": 2}
    assert torch.equal(*both(model, **batch(model, 48, vocabulary=1668), **options))
    assert handle.stats.full_head_steps < handle.stats.steps


def test_beams_beside_one_huge_word():
    model = tiny()
    model.lm_head.weight.data[77] *= 1e4
    attach(model, force=True)
    assert differing(model, num_beams=4, num_return_sequences=4) == 0


@pytest.mark.slow
@pytest.mark.parametrize("family", ["llama", "t5"])
@pytest.mark.parametrize("word", [2, 9])
def test_two_beams_both_returned_where_one_word_is_allowed(family, word):
    attach(model := tiny(family), force=True)
    options = {"num_beams": 2, "num_return_sequences": 2, "prefix_allowed_tokens_fn": lambda *_: [word]}
    for tokens in (1, 2, 5):
        assert torch.equal(*both(model, **batch(model), max_new_tokens=tokens, **options))


@pytest.mark.slow
@pytest.mark.parametrize("in_stock_loop", [False, True])
def test_without_the_redo_a_draw_among_equal_scores_would_differ(monkeypatch, in_stock_loop):
    model = tiny(dtype=torch.bfloat16)
    model.lm_head.weight.data[:] = model.lm_head.weight.data[torch.arange(1668) % 139]
    handle, options = attach(model, force=True), {"do_sample": True, "top_k": 0, "top_p": 0.5}
    options["stopping_criteria"] = [lambda ids, _: ids[:, -1] < 0] * in_stock_loop
    assert differing(model, **options) == 0 and handle.stats.reasons[_reasons.CLOSE.cause] > 0
    # A sort that keeps the other end of a tie, as torch's may.
    sort = torch.sort
    monkeypatch.setattr(
        torch, "sort", lambda x, descending: [part.flip(-1) for part in sort(x, descending=True, stable=True)]
    )
    assert differing(model, **options) == 0
    monkeypatch.setattr("hf_integration.steps._single.unless_close", lambda drawn: drawn.tokens)
    assert differing(model, **options) > 0
