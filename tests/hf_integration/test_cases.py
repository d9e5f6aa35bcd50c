"""Faults reported against other restricted vocabularies. `wta` may pick other words, but keeps every constraint."""

import warnings

import pytest
import torch

from hf_integration import attach
from hf_integration._attach import handle_of
from triton_lsh import InvalidIndexError

from .models import DISTILGPT2, T5, batch, both, sentences, tiny

RARE = [31000, 29876, 30555]


def generated(model, method, **kwargs):
    ours, expected = both(model, **kwargs)
    stats = handle_of(model).stats
    assert stats.full_head_steps < stats.steps and 0 <= ours.min() <= ours.max() < model.config.vocab_size
    if method == "sign":
        assert torch.equal(ours, expected)
    return ours


def test_output_does_not_depend_on_batch_mates(attached, method):
    model, _, handle = attached(T5, method)
    inputs = sentences(T5)
    together = model.generate(**inputs, num_beams=4, min_new_tokens=6, max_new_tokens=6)
    candidates = handle.stats.mean_candidates
    for row, (ids, mask) in enumerate(zip(inputs["input_ids"], inputs["attention_mask"], strict=True)):
        assert torch.equal(
            model.generate(ids[mask > 0][None], num_beams=4, min_new_tokens=6, max_new_tokens=6)[0], together[row]
        )
    assert handle.stats.mean_candidates == pytest.approx(candidates, rel=0.005)


def test_penalties_and_bans_act_on_token_ids(attached, method):
    model, _, _ = attached(DISTILGPT2, method)
    inputs = sentences(DISTILGPT2)
    start = inputs["input_ids"].shape[1]
    banned = model.generate(**inputs, max_new_tokens=4)[:, start:].flatten().tolist()
    options = {"bad_words_ids": [[word] for word in banned], "no_repeat_ngram_size": 1, "repetition_penalty": 1.4}
    for row in generated(model, method, **inputs, num_beams=2, min_new_tokens=10, max_new_tokens=10, **options)[
        :, start:
    ].tolist():
        assert len(set(row)) == len(row) and not set(row) & set(banned)


def test_a_forced_rare_word_is_emitted_with_its_exact_score(attached, method):
    model, _, _ = attached(T5, method)
    flags = {"return_dict_in_generate": True, "output_logits": True}
    ours, expected = both(model, **sentences(T5), num_beams=3, forced_bos_token_id=RARE[0], max_new_tokens=4, **flags)
    assert (ours.sequences[:, 1] == RARE[0]).all()
    torch.testing.assert_close(ours.logits[0][:, RARE[0]], expected.logits[0][:, RARE[0]], atol=1e-3, rtol=0)
    prefix = torch.tensor([[0, RARE[1]]] * 2)
    assert torch.equal(
        generated(model, method, **sentences(T5), decoder_input_ids=prefix, max_new_tokens=3)[:, :2], prefix
    )


def test_an_index_of_another_model_of_the_same_shape_is_refused(method):
    index = attach(tiny("llama"), method=method).index
    with pytest.raises(InvalidIndexError, match="other weights"):
        attach(other := tiny("qwen2"), index=index)
    assert handle_of(other) is None


def test_more_beams_than_candidates(method):
    attach(model := tiny(), method=method, budget=16, force=True)
    out = model.generate(
        **batch(model, 1),
        num_beams=48,
        num_return_sequences=48,
        max_new_tokens=3,
        return_dict_in_generate=True,
        output_scores=True,
    )
    assert len(out.sequences.unique(dim=0)) == 48 and (out.sequences_scores > -100).all()


@pytest.mark.parametrize("mode", [{}, {"num_beams": 4}, {"do_sample": True}, {"do_sample": True, "top_k": 0}], ids=str)
def test_three_allowed_rare_words(attached, method, mode):
    model, _, _ = attached(T5, method)
    ours, expected = both(model, **sentences(T5), prefix_allowed_tokens_fn=lambda *_: RARE, max_new_tokens=4, **mode)
    assert set(ours[:, 1:].flatten().tolist()) <= set(RARE)
    assert torch.equal(ours, expected) or (method == "wta" and "num_beams" in mode)


def test_every_eos_can_end_a_beam_and_padding_is_stocks(method):
    attach(model := tiny("gpt2", 40), method=method, budget=30, force=True)
    ends = (
        model.generate(**batch(model, 8), max_new_tokens=3)[:, 6:]
        .flatten()
        .bincount()[4:]
        .topk(3)
        .indices.add(4)
        .tolist()
    )
    options = {"num_beams": 4, "num_return_sequences": 4, "eos_token_id": ends, "pad_token_id": 0}
    out = generated(model, method, **batch(model, 8), **options, max_new_tokens=25)
    endings = set()
    for row in out[:, 6:].tolist():
        if (end := next((place for place, word in enumerate(row) if word in ends), None)) is not None:
            endings.add(row[end])
            assert set(row[end + 1 :]) <= {ends[0]}
    assert endings == set(ends)


def test_a_head_with_more_rows_than_the_tokenizer_has_words(attached, method):
    model, tokenizer, handle = attached(T5, method)
    assert handle.index.shape[0] == 32128 > len(tokenizer)
    assert (
        generated(model, method, **sentences(T5), sequence_bias=[[[32127], 200.0]], max_new_tokens=2)[:, 1:] == 32127
    ).all()


def test_an_odd_vocabulary_never_offers_padding(method):
    handle = attach(model := tiny(vocabulary=1668), method=method, budget=400, force=True)
    generated(model, method, **batch(model), num_beams=3, max_new_tokens=8)
    assert handle.head.candidates(torch.randn(9, 2, 32), minimum=999).ids.max() == 1667


def test_loss_and_gradients_are_exact_while_attached(method):
    results = []
    for model in (tiny(), tiny()):
        if results:
            attach(model, method=method, budget=50, force=True)
            model.generate(**batch(model), max_new_tokens=2)
        loss = model(**batch(model), labels=batch(model)["input_ids"]).loss
        results.append([loss, *torch.autograd.grad(loss, list(model.parameters()))])
    assert all(map(torch.equal, *results))


def test_a_setting_that_always_needs_the_full_head_warns_once_and_is_counted(method):
    handle = attach(model := tiny(), method=method, budget=100, force=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            model.generate(
                **batch(model), min_new_tokens=3, max_new_tokens=3, logits_processor=[lambda ids, scores: scores]
            )
    assert ["every word's score" in str(warning.message) for warning in caught] == [True]
    assert handle.stats.full_head_steps == handle.stats.steps == 12


@pytest.mark.parametrize("beams", [1, 3])
def test_length_decay_ends_the_text_though_eos_is_no_candidate(attached, method, beams):
    model, _, _ = attached(DISTILGPT2, method)
    options = {"eos_token_id": RARE[0], "exponential_decay_length_penalty": (2, 2.0), "max_new_tokens": 12}
    assert (generated(model, method, **sentences(DISTILGPT2), num_beams=beams, **options) == RARE[0]).any(1).all()


@pytest.mark.slow
@pytest.mark.parametrize("eos", [0, 1667])
def test_slot_0_and_padding_are_not_taken_for_words(method, eos):
    handle = attach(
        model := tiny(), method=method, budget=900, force=True, **({"threshold": 400} if method == "wta" else {})
    )
    out = generated(
        model, method, **batch(model), num_beams=2, eos_token_id=eos, suppress_tokens=[0, 1667], max_new_tokens=9
    )
    assert out.shape[1] == 15 and not torch.isin(out, torch.tensor([-1, 0, 1667])).any()
    assert handle.stats.full_head_steps < handle.stats.steps
