"""Speculative decoding: the verifier and the draft both hash, and a seed gives stock's tokens."""

import copy

import pytest
import torch
import transformers

from hf_integration import attach

from ..models import batch, hashed, tiny

TRUNCATED = [
    {},
    {"repetition_penalty": 1.3, "no_repeat_ngram_size": 3, "min_new_tokens": 5},
    {"do_sample": True},
    {"do_sample": True, "temperature": 0.7, "top_k": 50, "top_p": 0.9, "repetition_penalty": 1.2},
    {"do_sample": True, "top_k": 0, "top_p": 0.7},
    {"do_sample": True, "top_k": 0, "min_p": 0.05},
]
UNTRUNCATED = [{"do_sample": True, "top_k": 0}, {"do_sample": True, "top_k": 0, "temperature": 0.8}]


def pair(dtype=torch.float32):
    """A draft that mostly agrees."""
    model = tiny(vocabulary=6000)
    draft = copy.deepcopy(model)
    draft.lm_head.weight.data += torch.randn(6000, 32, generator=torch.Generator().manual_seed(0)) / 8
    return model.to(dtype), draft.to(dtype)


def texts(model, **options):
    found = []
    for seed in range(3):
        torch.manual_seed(seed)
        found.append(model.generate(**batch(model, 1, seed=seed), max_new_tokens=14, **options).tolist())
    return found, torch.get_rng_state().tolist()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("options", TRUNCATED + UNTRUNCATED, ids=str)
def test_a_draft_model(options, dtype):
    model, draft = pair(dtype)
    expected = texts(model, assistant_model=draft, **options)
    verifier, drafter = attach(model, force=True), attach(draft, force=True)
    assert texts(model, assistant_model=draft, **options) == expected
    share = 0.3 if options.get("top_k") == 0 else 0.9
    assert hashed(drafter, share) and (options in UNTRUNCATED or hashed(verifier, share))


@pytest.mark.slow
@pytest.mark.parametrize("options", TRUNCATED[:4], ids=str)
@pytest.mark.parametrize("way", [{"prompt_lookup_num_tokens": 3}, {"assistant_early_exit": 1}], ids=str)
def test_drafts_without_a_second_model(way, options):
    model = tiny()
    expected = texts(model, **way, **options)
    handle = attach(model, force=True)
    assert texts(model, **way, **options) == expected and hashed(handle, 0.9)


def test_an_encoder_decoder_verifier():
    model, draft = tiny("marian"), tiny("marian")
    expected = texts(model, assistant_model=draft)
    handles = attach(model, force=True), attach(draft, force=True)
    assert texts(model, assistant_model=draft) == expected and all(hashed(handle, 0.9) for handle in handles)


@pytest.mark.slow
@pytest.mark.parametrize("options", [TRUNCATED[0], TRUNCATED[3]], ids=str)
def test_multi_token_prediction_layers_get_the_full_head(options, monkeypatch):
    layers = pytest.importorskip("transformers.modeling_layers")
    sizes = {"hidden_size": 32, "intermediate_size": 48, "moe_intermediate_size": 16, "num_hidden_layers": 2}
    sizes |= {"num_attention_heads": 4, "num_key_value_heads": 2, "n_routed_experts": 4, "num_experts_per_tok": 2}
    config = transformers.Glm4MoeConfig(vocab_size=1668, **sizes, num_mtp_layers=2, initializer_range=0.3)
    model = transformers.Glm4MoeForCausalLM(config).eval()
    predictor = layers.MtpModel(model, 2).eval()
    for name, parameter in predictor.layers.named_parameters():
        parameter.data.normal_("norm" in name, 0.3)
    monkeypatch.setattr(layers.MtpModel, "from_pretrained", lambda *_, **__: predictor)
    expected = texts(model, use_mtp=True, **options)
    handle = attach(model, force=True)
    assert texts(model, use_mtp=True, **options) == expected
    [cause] = handle.stats.reasons
    assert "is handed the main model's outputs" in cause and handle.stats.full_head_steps == handle.stats.steps > 0


def test_returned_scores_are_the_full_heads():
    model, draft = pair()
    options = {**batch(model, 1), "assistant_model": draft, "return_dict_in_generate": True, "output_scores": True}
    expected = model.generate(**options, max_new_tokens=6)
    attach(model, force=True), attach(draft, force=True)
    torch.testing.assert_close(model.generate(**options, max_new_tokens=6).scores, expected.scores, atol=1e-3, rtol=0)
