"""`LSHLogitsProcessor`, `MaskOnly`, and the processors that are restated."""

import copy
import functools
import json

import pytest
import torch
import transformers

from hf_integration import LSHLogitsProcessor, MaskOnly, attach
from hf_integration.processors import _bans

from ..models import DISTILGPT2, T5, FullProducts, batch, both, hashed, sentences, stock, tiny, trained, trained_index

MODES = [{}, {"num_beams": 3}, {"do_sample": True}, {"do_sample": True, "top_k": 0, "top_p": 0.9}]


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_a_call_that_lists_the_processor_skips_the_full_head(mode):
    model = tiny()
    options = {**batch(model), "max_new_tokens": 5, "min_new_tokens": 5, **mode}
    before = set(vars(model))
    with LSHLogitsProcessor(model, force=True) as processor, FullProducts() as products:
        torch.manual_seed(0)
        expected = model.generate(**options)
        assert products.count == 5 and processor.stats.steps == 0
        torch.manual_seed(0)
        assert torch.equal(model.generate(**options, logits_processor=[processor]), expected)
        assert products.count <= 5 + processor.stats.full_head_steps + processor.stats.widened_steps
        assert processor.stats.steps == 10 and hashed(processor)
    assert set(vars(model)) == before and not model.lm_head._forward_pre_hooks


def test_the_processor_and_a_handle_come_and_go_in_either_order():
    handle = attach(model := tiny(), force=True)
    processor = LSHLogitsProcessor(model, force=True)
    model.generate(**batch(model, 1), max_new_tokens=2)
    handle.detach()
    model.generate(**batch(model, 1), max_new_tokens=3, logits_processor=transformers.LogitsProcessorList([processor]))
    processor.close()
    assert (handle.stats.steps, processor.stats.steps) == (2, 3) and type(model) is transformers.LlamaForCausalLM
    with pytest.raises(RuntimeError, match="closed"):
        model.generate(**batch(model, 1), logits_processor=[processor], max_new_tokens=1)


def test_in_another_loop_the_processor_keeps_the_candidates_of_an_attached_model(attached):
    model, tokenizer, handle = attached(T5, "wta")
    inputs, start = sentences(T5), torch.zeros((6, 1), dtype=torch.long)
    inputs = {name: value.repeat_interleave(3, 0) for name, value in inputs.items()}
    handle.detach()
    with LSHLogitsProcessor(model, tokenizer, index=trained_index(T5, "wta"), num_beams=3) as processor:
        states = []
        with model.lm_head.register_forward_pre_hook(lambda _, args: states.append(args[0])):
            logits = model(**inputs, decoder_input_ids=start).logits[:, -1]
        scores = processor(start, logits)
    ids = handle.head.candidates(states[0].view(2, 3, -1), minimum=6).ids.repeat_interleave(3, 0)
    candidates = scores.isfinite()
    assert all(
        set(row.nonzero()[:, 0].tolist()) == set(own.tolist()) - {-1} for row, own in zip(candidates, ids, strict=True)
    )
    assert torch.equal(scores[candidates], logits[candidates]) and candidates.float().mean() < 0.2
    assert not trained(T5)[0].lm_head._forward_pre_hooks


def test_in_another_loop_sign_leaves_the_scores_as_they_are():
    with LSHLogitsProcessor(model := tiny(), force=True) as processor:
        tokens = batch(model)["input_ids"]
        logits = model(tokens).logits[:, -1]
        assert torch.equal(processor(tokens, logits.clone()), logits) and not model.lm_head._forward_pre_hooks
    assert processor.stats.full_head_steps == len(tokens)


class EveryEighth:
    calls = 0

    def __call__(self, input_ids, scores):
        self.calls += 1
        return scores.masked_fill(torch.arange(scores.shape[1]) % 8 != input_ids[:, -1:] % 8, -torch.inf)


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_a_mask_is_called_once_a_step_and_keeps_the_hashed_head(mode):
    handle = attach(model := tiny(), force=True)
    options = {**batch(model), "max_new_tokens": 6, "min_new_tokens": 6, **mode}
    ours, expected = both(model, **options, logits_processor=[MaskOnly(processor := EveryEighth())])
    assert torch.equal(ours, expected) and processor.calls == 12 and hashed(handle)


def test_an_unknown_processor_is_named_and_points_to_mask_only():
    attach(model := tiny(), force=True)
    with pytest.warns(UserWarning, match=r"test_processors\.EveryEighth needs.*MaskOnly"):
        model.generate(**batch(model), max_new_tokens=1, logits_processor=[EveryEighth()])


@pytest.mark.parametrize("mode", [{}, {"do_sample": True, "top_k": 20}], ids=str)
def test_xgrammar(attached, mode):
    xgrammar = pytest.importorskip("xgrammar")
    model, tokenizer, handle = attached(DISTILGPT2)
    schema = {"type": "object", "properties": {"city": {"type": "string", "maxLength": 12}}, "required": ["city"]}
    compiler = xgrammar.GrammarCompiler(xgrammar.TokenizerInfo.from_huggingface(tokenizer))
    grammar, texts = compiler.compile_json_schema(schema, any_whitespace=False), []
    for generate, wrap in (
        (model.generate, lambda p: p),
        (model.generate, MaskOnly),
        (functools.partial(stock, model), lambda p: p),
    ):
        torch.manual_seed(0)
        processor = wrap(xgrammar.contrib.hf.LogitsProcessor(grammar))
        out = generate(
            **tokenizer("Data:", return_tensors="pt"), max_new_tokens=30, logits_processor=[processor], **mode
        )
        texts.append(tokenizer.decode(out[0, 2:], skip_special_tokens=True))
    assert len(set(texts)) == 1 and "city" in json.loads(texts[0]) and hashed(handle, 1)


def test_a_long_list_of_allowed_words_is_a_mask(attached):
    model, _, handle = attached(DISTILGPT2)
    allowed = list(range(0, 50000, 2))
    assert torch.equal(
        *both(model, **sentences(DISTILGPT2), max_new_tokens=6, prefix_allowed_tokens_fn=lambda *_: allowed)
    )
    # The proof scores some hundreds of words, where the statistical bound scored under a hundred.
    assert hashed(handle, 1) and handle.stats.mean_candidates < len(allowed) / 25


@pytest.mark.parametrize("kind", sorted(_bans.BANNING, key=str), ids=lambda kind: kind.__name__)
def test_each_restated_ban_agrees_with_the_installed_class(kind):
    assert _bans.restated(kind) is not None


def test_a_class_that_has_changed_is_asked_in_place_of_its_restatement(monkeypatch):
    rule, example = _bans._BANS[transformers.NoRepeatNGramLogitsProcessor]
    stale = (lambda processor, tokens: rule(processor, tokens[..., 1:]), example)
    monkeypatch.setitem(_bans._BANS, transformers.NoRepeatNGramLogitsProcessor, stale)
    monkeypatch.setattr("hf_integration.processors._effects.restated", _bans.restated.__wrapped__)
    handle = attach(model := tiny(), force=True)
    assert _bans.restated.__wrapped__(transformers.NoRepeatNGramLogitsProcessor) is None
    assert torch.equal(*both(model, **batch(model), max_new_tokens=6, no_repeat_ngram_size=2)) and hashed(handle, 1)


def test_a_patched_class_of_transformers_gets_every_score(monkeypatch):
    monkeypatch.setattr(transformers.TopKLogitsWarper, "__call__", lambda _, ids, scores: scores.neg())
    attach(model := tiny(), force=True)
    with pytest.warns(UserWarning, match="TopKLogitsWarper is patched by"):
        assert torch.equal(*both(model, **batch(model), max_new_tokens=3, do_sample=True))


@pytest.mark.parametrize(
    ("processors", "options", "message"),
    [
        ([transformers.TopKLogitsWarper(3)], {}, "TopKLogitsWarper is listed while do_sample is off"),
        ([transformers.TopPLogitsWarper(0.5, -9.0)], {"do_sample": True}, "TopPLogitsWarper has a filter_value"),
        ([transformers.TopKLogitsWarper(3), MaskOnly(EveryEighth())], {}, "TopKLogitsWarper comes before .*MaskOnly"),
    ],
)
def test_a_processor_in_an_odd_place_is_named(processors, options, message):
    attach(model := tiny(), force=True)
    with pytest.warns(UserWarning, match=message):
        assert torch.equal(*both(model, **batch(model), max_new_tokens=3, logits_processor=processors, **options))


def test_mask_only_passes_attributes_on_and_may_be_subclassed():
    class Own(MaskOnly):
        def __call__(self, input_ids, scores):
            return super().__call__(input_ids, scores).index_fill(1, torch.arange(0, 900), -torch.inf)

    handle, mask = attach(model := tiny(), force=True), Own(EveryEighth())
    assert torch.equal(*both(model, **batch(model), max_new_tokens=4, logits_processor=[mask])) and hashed(handle, 1)
    assert mask.calls == 8 == copy.deepcopy(mask).calls and not hasattr(mask, "reset")


@pytest.mark.parametrize("backend_name", ["outlines_core", "xgrammar"])
def test_outlines(attached, backend_name):
    outlines, pydantic = pytest.importorskip("outlines"), pytest.importorskip("pydantic")
    model, tokenizer, handle = attached(DISTILGPT2)
    schema = pydantic.create_model("Vote", agrees=(bool, ...))
    generator = outlines.Generator(outlines.from_transformers(model, tokenizer), schema, backend=backend_name)
    ours = generator("Data:", max_new_tokens=12)
    assert hashed(handle, 1) and "agrees" in ours
    handle.detach()
    assert ours == generator("Data:", max_new_tokens=12)


def test_a_forced_word_out_of_range_raises_as_in_stock():
    attach(model := tiny("t5"), force=True)
    with pytest.raises(IndexError):
        model.generate(**batch(model), forced_bos_token_id=5000, max_new_tokens=2)


@pytest.mark.parametrize(
    ("processor", "message"),
    [
        (lambda ids, scores: scores * 3, "changed a score"),
        (lambda ids, scores: scores.add_(torch.arange(1668) == 1500), "changed a score"),
        (transformers.TopKLogitsWarper(5), "do not depend on their scores"),
        (lambda ids, scores: scores.masked_fill(scores > 0, -torch.inf), "do not depend on their scores"),
    ],
)
def test_a_broken_promise_of_mask_only_is_an_error(processor, message):
    attach(model := tiny(), force=True)
    with pytest.raises(ValueError, match=f"MaskOnly promises.*{message}"):
        model.generate(**batch(model), max_new_tokens=2, logits_processor=[MaskOnly(processor)])


@pytest.mark.parametrize("beams", [1, 2])
@pytest.mark.parametrize("kind", [torch.Tensor.clone, torch.Tensor.numpy, torch.Tensor.tolist])
@pytest.mark.parametrize("allowed", [torch.arange(1668) % 7 == 5, torch.tensor([-1, 30, 700], dtype=torch.int32)])
def test_a_prefix_function_may_answer_with_whatever_indexes_a_row(allowed, kind, beams):
    handle = attach(model := tiny(), force=True)
    options = {"prefix_allowed_tokens_fn": lambda *_: kind(allowed), "num_beams": beams, "max_new_tokens": 4}
    assert torch.equal(*both(model, **batch(model), **options)) and hashed(handle, 0.5)


@pytest.mark.parametrize("mode", MODES[:3], ids=str)
@pytest.mark.parametrize("name", ["repetition_penalty", "encoder_repetition_penalty", "temperature", "length_penalty"])
@pytest.mark.parametrize("value", [torch.inf, 1e-44])
def test_an_extreme_setting_means_what_it_means_to_stock(name, value, mode):
    def outcome(generate):
        torch.manual_seed(0)
        try:
            return generate(**batch(model), max_new_tokens=5, **mode, **{name: value}).tolist()
        except RuntimeError as error:
            return str(error)

    attach(model := tiny(), force=True)
    expected = outcome(functools.partial(stock, model))
    # Where stock's own scores overflow, we may still find the best word.
    assert outcome(model.generate) == expected or (isinstance(expected, str) and name == "temperature")
