"""Foreign code gets every word's score, and our sampler still truncates and draws."""

import pytest
import torch
import transformers

from hf_integration import attach
from hf_integration.steps import _single

from ..models import batch, both, stock, tiny

SAMPLING = {"do_sample": True, "max_new_tokens": 6, "min_new_tokens": 6}


def centred(tokens, scores):
    return scores - scores.nan_to_num(neginf=0).mean(-1, keepdim=True)


@pytest.fixture
def draws(monkeypatch):
    """The settings of each call of our sampler."""
    calls, real = [], _single.sample_logits

    def counted(scores, noise, **settings):
        calls.append(settings)
        return real(scores, noise=noise, **settings)

    monkeypatch.setattr(_single, "sample_logits", counted)
    return calls


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({"top_k": 20, "top_p": 0.9, "temperature": 0.7}, {"top_k": 20, "top_p": 0.9, "temperature": 0.7}),
        ({"top_k": 0, "repetition_penalty": 1.3}, {"temperature": 1}),
        ({"top_k": 0, "typical_p": 0.8}, {}),
        ({"top_k": 9, "watermarking_config": transformers.WatermarkingConfig(bias=3.0)}, {"temperature": 1}),
    ],
    ids=["chat", "untruncated", "typical", "watermark"],
)
@pytest.mark.parametrize("family", ["llama", "marian"])
def test_the_text_is_stocks(draws, family, options, settings):
    handle = attach(model := tiny(family))
    assert torch.equal(*both(model, **batch(model, 4), **SAMPLING, **options, logits_processor=[centred]))
    assert draws == [settings] * 6 and handle.stats.full_head_steps == handle.stats.steps == 24


def test_a_hook_on_the_logits_keeps_the_sampler(draws):
    attach(model := tiny())
    model.lm_head.register_forward_hook(lambda module, args, logits: logits.flip(-1))
    assert torch.equal(*both(model, **batch(model), **SAMPLING)) and len(draws) == 6


@pytest.mark.parametrize(
    "processor",
    [
        lambda tokens, scores: scores + torch.randn_like(scores),
        lambda tokens, scores: scores.round(),
        lambda tokens, scores: scores.double(),
        lambda tokens, scores: scores.bfloat16(),
    ],
    ids=["random", "ties", "fp64", "bf16"],
)
def test_the_generator_ends_where_stocks_does(processor):
    attach(model := tiny())
    options = {**batch(model, 4), **SAMPLING, "top_k": 7, "top_p": 0.8, "logits_processor": [processor]}
    torch.manual_seed(3)
    ours, state = model.generate(**options), torch.get_rng_state()
    torch.manual_seed(3)
    assert torch.equal(ours, stock(model, **options)) and torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("field", ["scores", "logits"])
def test_returned_rows_are_stocks(field):
    attach(model := tiny())
    options = {"return_dict_in_generate": True, f"output_{field}": True, "logits_processor": [centred]}
    ours, expected = both(model, **batch(model), **SAMPLING, **options)
    assert torch.equal(torch.stack(ours[field]), torch.stack(expected[field]))


@pytest.mark.parametrize("value", [torch.nan, -torch.inf])
def test_a_row_without_a_distribution_is_refused_as_stock_refuses_it(value):
    attach(model := tiny())
    with pytest.raises(RuntimeError, match="probability tensor"):
        model.generate(**batch(model), **SAMPLING, logits_processor=[lambda _, scores: scores.fill_(value)])
