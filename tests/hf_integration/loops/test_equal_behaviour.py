"""Differential tests against the stock loop."""

import functools

import pytest
import torch
import transformers
from hypothesis import given, settings
from hypothesis import strategies as st

from hf_integration import Stats, _reasons, attach

from ..models import CACHE, DISTILGPT2, T5, batch, both, hashed, sentences, stock, tiny

SMALL = 40
# The reasons that a step gives after it has been asked of the hashed head.
ON_THE_STEP = {reason.cause for reason in (_reasons.EVERY_WORD, _reasons.CLOSE)}
# The reasons that a call's own options can give.
BY_OPTIONS = {
    _reasons.RETURNED.cause,
    _reasons.UNTRUNCATED.cause,
    *(f"{name}LogitsWarper needs every word's score" for name in ("Typical", "Eta", "TopH")),
    "beam sampling is not hashed",
    "beams often tie in half precision, and the returned dict shows their order",
    "after these logits processors, we cannot correct the scores of beams that nearly tie",
    "a stopping criterion of your own may read or edit the beams",
}


class EndsOnMultipleOfSeven(transformers.StoppingCriteria):
    def __call__(self, input_ids, scores, **kwargs):
        return input_ids[:, -1] % 7 == 0


def allowed(item, tokens):
    return list(range(2 + item, 30, 1 + int(tokens.sum()) % 2))


OPTIONS = {
    "length_penalty": [-1.0, 0.0, 0.6, 2.0],
    "early_stopping": [True, False, "never"],
    "eos_token_id": [[2, 9, 11, 20], 11, None],
    "min_new_tokens": [2],
    "min_length": [8],
    "forced_bos_token_id": [33],
    "forced_eos_token_id": [2, [2, 5]],
    "repetition_penalty": [0.7, 1.6],
    "encoder_repetition_penalty": [0.6, 1.8],
    "no_repeat_ngram_size": [1, 2, 3],
    "encoder_no_repeat_ngram_size": [1, 2],
    "bad_words_ids": [[[5], [7, 8], [9, 8], [4, 6, 10]]],
    "sequence_bias": [[[[12], 6.0], [[12, 13], 9.0], [[13], -1.0]]],
    "suppress_tokens": [[4, 14, 24]],
    "begin_suppress_tokens": [list(range(10, 25))],
    "exponential_decay_length_penalty": [(2, 1.6)],
    "prefix_allowed_tokens_fn": [allowed],
    "renormalize_logits": [True],
    "remove_invalid_values": [True],
    "stopping_criteria": [transformers.StoppingCriteriaList([EndsOnMultipleOfSeven()])],
}
SAMPLING = [
    {},
    {"top_k": 0},
    {"top_k": 9, "temperature": 1.7},
    {"top_k": 0, "top_p": 0.9, "temperature": 1.4},
    {"top_k": 20, "min_p": 0.001},
    {"top_k": 0, "typical_p": 0.98},
    {"top_k": 30, "typical_p": 0.8, "eta_cutoff": 3e-3},
    {"top_k": 0, "top_p": 0.01, "eta_cutoff": 3e-4},
    {"top_h": 0.5},
]


@functools.cache
def attached_tiny(family, method, vocabulary, budget):
    model = tiny(family, vocabulary)
    return model, attach(
        model, method=method, budget=budget, force=True, progress=False, **({"bands": 8} if method == "wta" else {})
    )


@st.composite
def calls(draw):
    names = draw(st.lists(st.sampled_from(sorted(OPTIONS)), max_size=4, unique=True))
    options = {name: draw(st.sampled_from(OPTIONS[name])) for name in names}
    beams = draw(st.sampled_from([1, 2, 3, 5]))
    options |= {"num_beams": beams, "max_new_tokens": draw(st.integers(3, 12))}
    options["num_return_sequences"] = draw(st.integers(1, beams))
    if draw(st.integers(0, 3)) == 0:
        options |= {"do_sample": True, **draw(st.sampled_from(SAMPLING))}
        options["num_return_sequences"] = draw(st.integers(1, 2))
    if draw(st.booleans()):
        options |= {
            "return_dict_in_generate": True,
            "output_scores": draw(st.booleans()),
            "output_logits": draw(st.booleans()),
        }
    return options, draw(st.integers(1, 4)), draw(st.integers(0, 4)) == 0, draw(st.integers(0, 99))


def compare(model, call):
    """False where stock refuses the call, and we do too."""
    (options, size, embedded, seed), dtype = call, torch.bfloat16 if torch.is_autocast_enabled("cpu") else model.dtype
    inputs = batch(model, size, seed=seed)
    if embedded:
        inputs["inputs_embeds"] = model.get_input_embeddings()(inputs.pop("input_ids")).detach()
    try:
        torch.manual_seed(seed)
        expected = stock(model, **inputs, **options)
    except RuntimeError:
        with pytest.raises(RuntimeError):
            torch.manual_seed(seed)
            model.generate(**inputs, **options)
        return False
    torch.manual_seed(seed)
    ours = model.generate(**inputs, **options)
    assert type(ours) is type(expected)
    if torch.is_tensor(ours):
        assert ours.tolist() == expected.tolist()
        return True
    assert ours.keys() == expected.keys()
    assert ours.sequences.tolist() == expected.sequences.tolist()
    if "sequences_scores" in ours:
        torch.testing.assert_close(
            ours.sequences_scores,
            expected.sequences_scores,
            atol=1e-3 if dtype == torch.float32 else 0.02,
            rtol=1e-4,
            equal_nan=True,
        )
    if "beam_indices" in ours:
        torch.testing.assert_close(ours.beam_indices, expected.beam_indices)
    for name in {"scores", "logits"} & ours.keys():
        # Once an input is done, and among dead beams, the order of a step's rows is arbitrary.
        steps = slice(None) if options["num_beams"] == 1 else slice(1)
        close = {"atol": 1e-3, "rtol": 1e-4} if dtype == torch.float32 else {"atol": 0.3, "rtol": 0.02}
        torch.testing.assert_close(ours[name][steps], expected[name][steps], **close, equal_nan=True)
        assert len(ours[name]) == len(expected[name])
    return True


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gpt2", "t5", "marian"])
@settings(max_examples=80)
@given(call=calls())
def test_with_a_tiny_vocabulary_the_output_is_stocks(family, method, call):
    """No word is skipped here. It tests the loops, where beams end, tie and run out of words."""
    model, handle = attached_tiny(family, method, SMALL, SMALL)
    handle.stats = Stats()
    if compare(model, call):
        assert set(handle.stats.reasons) <= ON_THE_STEP | BY_OPTIONS and handle.stats.steps > 0


def test_two_forced_endings_that_tie_come_in_stocks_order():
    options = {"bad_words_ids": OPTIONS["bad_words_ids"][0], "forced_eos_token_id": [2, 5], "max_new_tokens": 6}
    options |= {"num_beams": 5, "num_return_sequences": 2}
    assert compare(attached_tiny("t5", "sign", SMALL, SMALL)[0], (options, 1, True, 52))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["llama", "marian"])
@settings(max_examples=80)
@given(call=calls())
def test_with_few_candidates_sign_still_gives_stocks_output(family, call):
    model, handle = attached_tiny(family, "sign", 3000, 300)
    handle.stats = Stats()
    if compare(model, call) and not BY_OPTIONS & set(handle.stats.reasons):
        assert set(handle.stats.reasons) <= ON_THE_STEP and handle.stats.steps > 0
        assert hashed(handle, 0.5)


@functools.cache
def attached_by_default(family):
    """The smallest head that is hashed without being told to."""
    model = tiny(family, 2**17)
    return model, attach(model)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gpt2", "t5"])
@settings(max_examples=60)
@given(call=calls())
def test_with_no_arguments_to_attach_most_words_are_skipped_and_the_output_is_stocks(family, call):
    model, handle = attached_by_default(family)
    handle.stats = Stats()
    if compare(model, call) and not BY_OPTIONS & set(handle.stats.reasons):
        assert set(handle.stats.reasons) <= ON_THE_STEP and handle.stats.steps > 0
        assert hashed(handle, 0.5) and handle.stats.mean_candidates < model.config.vocab_size / 4


@pytest.mark.parametrize("family", ["gpt2", "t5"])
@pytest.mark.parametrize("beams", [1, 3])
def test_every_returned_score_and_the_cache_are_stocks(family, beams):
    model, _ = attached_tiny(family, "wta", SMALL, SMALL)
    flags = {"return_dict_in_generate": True, "output_scores": True, "output_logits": True}
    ours, expected = both(model, **batch(model), num_beams=beams, max_new_tokens=7, repetition_penalty=1.3, **flags)
    torch.testing.assert_close((ours.scores, ours.logits), (expected.scores, expected.logits), atol=1e-4, rtol=1e-4)
    for mine, theirs in zip(ours[CACHE], expected[CACHE], strict=True):
        assert all(type(part) is type(other) for part, other in zip(mine, theirs, strict=True))
        torch.testing.assert_close(mine, theirs, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_the_cache_grows_past_its_first_allocation():
    model, _ = attached_tiny("gpt2", "sign", SMALL, SMALL)
    assert torch.equal(*both(model, **batch(model), num_beams=2, min_new_tokens=280, max_new_tokens=280))


def test_finished_inputs_leave_the_batch_and_the_prompt_is_read_once(monkeypatch):
    model, _ = attached_tiny("gpt2", "sign", SMALL, SMALL)
    # A hook would turn these shortcuts off, so the rows are counted from below.
    rows, embed = [], torch.nn.functional.embedding

    def counting(ids, weight, *args):
        rows.extend([len(ids)] * (weight is model.transformer.wte.weight))
        return embed(ids, weight, *args)

    monkeypatch.setattr(torch.nn.functional, "embedding", counting)
    model.generate(
        **batch(model, 8), num_beams=2, eos_token_id=list(range(4, 14)), max_new_tokens=30, early_stopping=True
    )
    assert rows[:2] == [8, 16] and rows[-1] < 16


@pytest.mark.parametrize("name", [T5, DISTILGPT2])
@pytest.mark.parametrize("option", OPTIONS)
def test_each_option_on_trained_models_at_default_settings(attached, name, option):
    model, _, handle = attached(name)
    for beams in (1, 3):
        assert torch.equal(
            *both(model, **sentences(name), num_beams=beams, max_new_tokens=6, **{option: OPTIONS[option][-1]})
        )
        # With these two options, beams get the full head.
        if beams == 1 and option in ("sequence_bias", "stopping_criteria"):
            assert hashed(handle, 0.9)
    assert hashed(handle, 0.9) or (
        option in ("sequence_bias", "stopping_criteria") and set(handle.stats.reasons) < BY_OPTIONS
    )


@pytest.mark.parametrize("name", [T5, DISTILGPT2])
@pytest.mark.parametrize("options", SAMPLING, ids=str)
def test_a_seed_samples_stocks_text(attached, name, options):
    model, _, handle = attached(name)
    assert torch.equal(
        *both(model, **sentences(name), do_sample=True, num_return_sequences=2, max_new_tokens=10, **options)
    )
    assert hashed(handle) != bool(options.keys() & {"typical_p", "eta_cutoff", "top_h"})


@pytest.mark.parametrize("name", [T5, DISTILGPT2])
def test_every_word_a_candidate_on_trained_models(attached, name):
    model, tokenizer, _ = attached(name)
    with attach(model, tokenizer, method="wta", threshold=0, bands=2, progress=False) as handle:
        for beams in (1, 4):
            assert torch.equal(*both(model, **sentences(name), num_beams=beams, max_new_tokens=12))
    assert (handle.stats.mean_candidates, handle.stats.full_head_steps) == (len(model.lm_head.weight), 0)


@pytest.mark.parametrize("name", [T5, DISTILGPT2])
def test_confidence_and_transition_scores_are_stocks(attached, name):
    model, _, handle = attached(name)
    ours, expected = both(
        model, **sentences(name), num_beams=4, max_new_tokens=12, return_dict_in_generate=True, output_scores=True
    )
    torch.testing.assert_close(ours.sequences_scores, expected.sequences_scores, atol=0.001, rtol=0)
    for normalise in (False, True):
        scores = [
            model.compute_transition_scores(out.sequences, out.scores, out.beam_indices, normalise)
            for out in (ours, expected)
        ]
        torch.testing.assert_close(*scores, atol=0.001, rtol=0)
    assert handle.stats.full_head_steps == 0
