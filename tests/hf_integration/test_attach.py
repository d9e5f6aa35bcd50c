"""Attaching, detaching, and what a model goes through in between."""

import concurrent.futures
import copy
import gc
import pickle
import random
import sys

import psutil
import pytest
import torch

from hf_integration import attach
from hf_integration._attach import handle_of
from hf_integration.calibration import _indexing

from .models import DISTILGPT2, T5, batch, both, hashed, sentences, stock, tiny, trained


def footprint(model):
    return [
        (
            type(module),
            sorted(vars(module)),
            list(module._forward_hooks),
            list(module._forward_pre_hooks),
            module.training,
        )
        for module in model.modules()
    ]


def gives_stocks_output(model, on_hashed_head=True):
    stats = handle_of(model).stats
    before = stats.full_head_steps, stats.steps
    equal = torch.equal(*both(model, **batch(model), max_new_tokens=8))
    full, steps = stats.full_head_steps - before[0], stats.steps - before[1]
    return equal and steps > 0 and full == (0 if on_hashed_head else steps)


def test_detach_restores_everything_even_after_an_exception(method):
    def fail(*_):
        raise KeyError("from the user's code")

    model = tiny()
    before, logits = footprint(model), model(**batch(model)).logits
    with pytest.raises(KeyError), attach(model, method=method, budget=100, force=True) as handle:
        try:
            model.generate(**batch(model), prefix_allowed_tokens_fn=fail)
        finally:
            assert torch.equal(model(**batch(model)).logits, logits)
    handle.detach()
    assert footprint(model) == before


def test_the_state_dict_and_saved_files_are_unchanged(attached, tmp_path):
    model = trained(T5)[0]
    model.save_pretrained(tmp_path / "before")
    names = list(model.state_dict())
    attached(T5)[0].save_pretrained(tmp_path / "after")
    assert list(model.state_dict()) == names
    for path in (tmp_path / "before").iterdir():
        assert path.read_bytes() == (tmp_path / "after" / path.name).read_bytes()


def test_calibration_is_seeded_and_leaves_the_global_random_state_alone(method):
    models = tiny("gpt2").train(), tiny("gpt2")
    states = torch.get_rng_state(), random.getstate()
    first, second = (attach(model, method=method).index for model in models)
    assert torch.equal(torch.get_rng_state(), states[0]) and random.getstate() == states[1]
    assert all(map(torch.equal, first.tensors, second.tensors)) and models[0].training


@pytest.mark.slow
def test_calibration_takes_texts_or_model_inputs():
    model, tokenizer = tiny("gpt2"), trained(DISTILGPT2)[1]
    given = (None, ["one text", "and another, longer one"], batch(model, 16), [batch(model, 16, seed=1)])
    centres = [
        attach(model, tokenizer, calibration=calibration, force=True).index.tensors.centre for calibration in given
    ]
    assert len(torch.stack(centres).unique(dim=0)) == 4 and gives_stocks_output(model)
    with pytest.raises(ValueError, match="calibration"):
        attach(model, tokenizer, calibration=[])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "lsh"}, "method"), ({"bands": 3}, "bands"), ({"method": "full", "bits": 2}, "bits")],
)
def test_wrong_settings_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attach(tiny(), **options)


def optimiser_step(model):
    model(**batch(model), labels=batch(model)["input_ids"]).loss.backward()
    torch.optim.Adam(model.parameters(), lr=0.5).step()


CHANGES = {
    "dtype": lambda model: model.to(torch.bfloat16),
    "resize": lambda model: model.resize_token_embeddings(900),
    "load_state_dict": lambda model: model.load_state_dict(
        {**model.state_dict(), "lm_head.weight": torch.randn(1668, 32)}
    ),
    "optimiser": optimiser_step,
    "one word through .data": lambda model: model.lm_head.weight.data[1234].copy_(
        model.lm_head.weight[model.generate(**batch(model), max_new_tokens=1)[0, -1]] * 3
    ),
    "late bias": lambda model: model.final_logits_bias.data[0, 77].fill_(40),
    "new head": lambda model: model.set_output_embeddings(torch.nn.Linear(32, 1668)),
}


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_head_gets_a_new_index(change):
    handle = attach(model := tiny("mbart"), force=True)
    index = handle.index
    CHANGES[change](model)
    assert gives_stocks_output(model)
    assert handle.index.fingerprint != index.fingerprint
    handle.detach()
    assert "forward" not in vars(model.get_output_embeddings())


def test_a_head_that_becomes_unsupported_goes_back_to_stock():
    handle = attach(model := tiny(), force=True)
    torch.nn.utils.parametrize.register_parametrization(model.lm_head, "weight", torch.nn.Tanh())
    with pytest.warns(UserWarning, match="the model changed"):
        assert gives_stocks_output(model, on_hashed_head=False)
    assert handle.stats.full_head_steps == handle.stats.steps > 0


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_is_attached_to_its_own_weights(duplicate, monkeypatch):
    handle = attach(model := tiny(), force=True)
    twin = duplicate(model)
    with monkeypatch.context() as patch:
        patch.delattr(_indexing.Recipe, "build")
        assert gives_stocks_output(twin)
    twin.lm_head.weight.data.neg_()
    assert gives_stocks_output(twin) and handle.stats.steps == 0
    handle.detach()
    assert gives_stocks_output(twin) and handle_of(twin).stats.steps > 0


def test_a_second_attach_replaces_the_first():
    model = tiny()
    before, first, second = footprint(model), attach(model, method="wta"), attach(model, budget=400, force=True)
    first.detach()
    assert gives_stocks_output(model) and first.stats.steps == 0 < second.stats.steps
    second.detach()
    assert footprint(model) == before


@pytest.mark.slow
def test_four_threads_get_what_they_get_alone(method):
    handle = attach(model := tiny("t5"), method=method, budget=400, force=True)

    def work(seed):
        inputs = batch(model, 1 + seed % 3, seed=seed)
        return model.generate(**inputs, num_beams=1 + seed % 4, max_new_tokens=12).tolist(), model(
            **inputs, labels=inputs["input_ids"]
        ).loss.item()

    alone, steps = list(map(work, range(16))), handle.stats.steps
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(16))) == alone
    assert handle.stats.steps == 2 * steps and hashed(handle)


@pytest.mark.slow
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_states_that_are_not_finite_behave_as_in_stock(method, poison):
    attach(model := tiny(), method=method, budget=100, force=True)
    model.model.norm.register_forward_hook(lambda _, args, hidden: hidden.index_fill(-1, torch.tensor([3]), poison))
    inputs = {**batch(model), "max_new_tokens": 4}
    assert torch.equal(*both(model, **inputs))
    assert torch.equal(*both(model, **inputs, remove_invalid_values=True))
    assert torch.equal(*both(model, **inputs, num_beams=2))
    for generate in (model.generate, lambda **kwargs: stock(model, **kwargs)):
        with pytest.raises(RuntimeError, match="probability tensor"):
            generate(**inputs, do_sample=True)


@pytest.mark.slow
def test_memory_stays_flat_over_a_thousand_calls():
    attach(model := tiny("gpt2", 20000), force=True)

    def after(calls):
        for _ in range(calls):
            model.generate(**batch(model), num_beams=2, max_new_tokens=2)
        gc.collect()
        return psutil.Process().memory_info().rss, len(gc.get_objects())

    (memory, objects), (memory_later, objects_later) = after(100), after(1000)
    assert memory_later - memory < 16 * 2**20 and objects_later - objects < 500


def test_inference_mode():
    with torch.inference_mode():
        handle = attach(model := tiny("t5"), force=True)
        assert torch.equal(*both(model, **batch(model), num_beams=2, max_new_tokens=5)) and hashed(handle, 1)


def test_the_default_index_is_small_and_gibberish_costs_no_quality(attached):
    model, _, handle = attached(DISTILGPT2)
    assert handle.index.nbytes < 0.15 * model.lm_head.weight.nbytes
    assert torch.equal(*both(model, inputs=torch.randint(50000, (4, 9)), max_new_tokens=10))
    assert torch.equal(*both(model, **sentences(DISTILGPT2), num_beams=12, max_new_tokens=8))
    assert hashed(handle, 1)


def test_another_major_version_of_transformers_is_refused(monkeypatch):
    import hf_integration

    monkeypatch.setattr(sys.modules["transformers"], "__version__", "4.57.0")
    with pytest.raises(ImportError, match=r"4\.57"):
        _ = hf_integration.attach
