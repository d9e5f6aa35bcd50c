"""Whatever our loop does not cover still gives stock's output."""

import pytest
import torch
import transformers

from hf_integration import attach

from ..models import CACHE, DISTILGPT2, batch, both, hashed, stock, tiny


class PrefersEvenWords(transformers.RepetitionPenaltyLogitsProcessor):
    def __call__(self, input_ids, scores):
        return scores + (torch.arange(scores.shape[1]) % 2 == 0) * 50


def test_a_custom_generate_is_left_alone():
    def own_loop(model, input_ids, **kwargs):
        return model(input_ids).logits.argmin(-1)

    handle = attach(model := tiny(), force=True)
    assert torch.equal(*both(model, **batch(model, 1), custom_generate=own_loop)) and not handle.stats.steps


@pytest.mark.parametrize(
    "options",
    [
        {"logits_processor": [PrefersEvenWords(1.5)]},
        {"logits_processor": [PrefersEvenWords(1.5)], "num_beams": 2},
        {"guidance_scale": 2.0},
        {"do_sample": True, "top_h": 0.6},
        {"do_sample": True, "top_k": 20, "typical_p": 0.8},
        {"do_sample": True, "num_beams": 2},
        {"stopping_criteria": [lambda ids, _: ids[:, -1] % 7 == 0], "num_beams": 2},
        {"watermarking_config": transformers.WatermarkingConfig(bias=9.0)},
    ],
    ids=lambda options: "+".join(options),
)
def test_on_the_full_head(options):
    handle = attach(model := tiny(), force=True)
    with pytest.warns(UserWarning, match="full head, because"):
        assert torch.equal(*both(model, **batch(model, 1), max_new_tokens=6, **options))
    assert handle.stats.full_head_steps == handle.stats.steps == sum(handle.stats.reasons.values()) > 0


@pytest.mark.parametrize("family", ["llama", "marian"])
@pytest.mark.parametrize(
    "mode",
    [
        {},
        {"num_beams": 3, "no_repeat_ngram_size": 2},
        {"do_sample": True, "top_k": 0},
    ],
    ids=str,
)
@pytest.mark.parametrize("options", [{"cache_implementation": "static"}, {"use_cache": False}], ids=str)
def test_our_loop_serves_other_caches(family, mode, options):
    handle = attach(model := tiny(family), force=True)
    torch.manual_seed(0)
    expected = stock(model, **batch(model), max_new_tokens=6, **mode, **options)
    torch.manual_seed(0)
    assert torch.equal(model.generate(**batch(model), max_new_tokens=6, **mode, **options), expected) and hashed(handle)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gemma2", "mbart"])
@pytest.mark.parametrize("beams", [1, 3])
def test_hidden_states_and_attentions_are_stocks(family, beams):
    handle = attach(model := tiny(family), force=True)
    flags = {"return_dict_in_generate": True, "output_hidden_states": True, "output_attentions": True}
    ours, expected = both(model, **batch(model), max_new_tokens=3, num_beams=beams, **flags)
    assert ours.keys() == expected.keys() and hashed(handle, 1)
    torch.testing.assert_close(*({name: out[name] for name in out if name != CACHE} for out in (ours, expected)))


def test_a_users_cache():
    handle = attach(model := tiny(), force=True)
    first = model.generate(**batch(model, 1), max_new_tokens=3, return_dict_in_generate=True)
    continued = model.generate(first.sequences, **{CACHE: first[CACHE]}, max_new_tokens=3)
    assert torch.equal(continued, stock(model, **batch(model, 1), max_new_tokens=6)) and hashed(handle, 1)


def test_positional_arguments_and_a_generation_config():
    attach(model := tiny(), force=True)
    ids, config = batch(model, 1)["input_ids"], transformers.GenerationConfig(num_beams=2, max_new_tokens=4)
    assert torch.equal(model.generate(ids, config), stock(model, inputs=ids, generation_config=config))


def test_streamers_and_stop_strings(attached):
    model, tokenizer, handle = attached(DISTILGPT2)
    inputs = tokenizer("The capital of France is", return_tensors="pt")
    options = {"max_new_tokens": 30, "stop_strings": [" of"], "tokenizer": tokenizer}
    pieces = []
    for generate in (model.generate, lambda **kwargs: stock(model, **kwargs)):
        generate(**inputs, **options, streamer=(streamer := transformers.TextIteratorStreamer(tokenizer, timeout=5)))
        pieces.append(list(streamer))
    assert pieces[0] == pieces[1] and "".join(pieces[0]).endswith(" of")
    assert torch.equal(*both(model, **inputs, **options, num_beams=3))
    assert handle.stats.full_head_steps == 0
    with pytest.raises(ValueError, match="streamer"):
        model.generate(**inputs, num_beams=2, streamer=streamer)
    with pytest.raises(ValueError, match="tokenizer"):
        model.generate(**inputs, stop_strings=["a"])


def test_a_pipeline_uses_the_hashed_head(attached):
    model, tokenizer, handle = attached(DISTILGPT2)
    pipeline = transformers.pipeline("text-generation", model=model, tokenizer=tokenizer, device="cpu")
    ours = pipeline("It was late, and", do_sample=False, max_new_tokens=8)
    assert (handle.stats.steps, handle.stats.full_head_steps) == (8, 0)
    handle.detach()
    assert ours == pipeline("It was late, and", do_sample=False, max_new_tokens=8)


def test_an_attached_draft_model_leaves_greedy_output_as_it_was(method):
    model, draft = tiny("llama"), tiny("qwen2")
    handle = attach(draft, method=method, budget=100, force=True)
    inputs = {**batch(model, 1), "max_new_tokens": 10}
    assert torch.equal(model.generate(**inputs, assistant_model=draft), model.generate(**inputs))
    assert handle.stats.full_head_steps < handle.stats.steps


def test_a_small_vocabulary_uses_the_full_head():
    handle = attach(model := tiny())
    with pytest.warns(UserWarning, match="faster for a vocabulary this small"):
        assert torch.equal(*both(model, **batch(model), num_beams=2, max_new_tokens=5))
    assert handle.stats.full_head_steps == handle.stats.steps


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"num_beams": 2}, {"num_beams": 2, "repetition_penalty": 0.8}, {"do_sample": True, "repetition_penalty": 1.2}],
    ids=str,
)
def test_generate_through_the_triton_kernels_matches_the_cpu_path(use_backend, method, options):
    handle = attach(
        model := tiny("t5"), method=method, budget=300, force=True, **({"bands": 24} if method == "wta" else {})
    )
    torch.manual_seed(0)
    expected = model.generate(**batch(model), max_new_tokens=3, **options)
    use_backend("triton")
    torch.manual_seed(0)
    assert torch.equal(model.generate(**batch(model), max_new_tokens=3, **options), expected)
    assert hashed(handle, 1)
