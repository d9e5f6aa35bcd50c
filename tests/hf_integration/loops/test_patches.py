"""Code that wraps, replaces or calls into generation gets what it gets from stock."""

import functools
import inspect
import itertools
import types
from unittest import mock

import pytest
import torch
import transformers
from torch.utils._python_dispatch import TorchDispatchMode

from hf_integration import attach

from ..models import CACHE, batch, both, hashed, stock, tiny

MIXIN = transformers.GenerationMixin
MODES = [{}, {"do_sample": True, "top_p": 0.9}, {"num_beams": 3}, {"num_beams": 3, "do_sample": True}]


def is_stocks(model, **options):
    return torch.equal(*both(model, **batch(model, 3), max_new_tokens=7, **options))


def wrap_loops(monkeypatch, change):
    for name in ("_sample", "_beam_search"):

        def wrapper(model, input_ids, logits_processor, *args, loop=getattr(MIXIN, name), **kwargs):  # noqa: B008
            return loop(model, input_ids, change(logits_processor), *args, **kwargs)

        monkeypatch.setattr(MIXIN, name, functools.wraps(getattr(MIXIN, name))(wrapper))


def runner_up(input_ids, scores):
    return scores.scatter(1, scores.argmax(1, keepdim=True), -torch.inf)


@pytest.mark.parametrize("mode", MODES[:3], ids=str)
def test_a_wrapper_that_only_watches_stays_hashed(monkeypatch, mode):
    handle, calls = attach(model := tiny(), force=True), []
    wrap_loops(monkeypatch, lambda processors: calls.append(1) or processors)
    assert is_stocks(model, **mode, repetition_penalty=1.2) and hashed(handle, 0.9) and len(calls) == 2


@pytest.mark.parametrize("mode", MODES[::2], ids=str)
@pytest.mark.parametrize(
    "change",
    [lambda listed: listed.append(runner_up) or listed, lambda listed: transformers.LogitsProcessorList([runner_up])],
    ids=["appends", "replaces"],
)
def test_a_wrapper_that_changes_the_processors_gets_the_full_head(monkeypatch, mode, change):
    handle = attach(model := tiny(), force=True)
    wrap_loops(monkeypatch, change)
    with pytest.warns(UserWarning, match="runner_up needs every"):
        assert is_stocks(model, **mode)
    assert handle.stats.full_head_steps == handle.stats.steps > 0


def test_a_loop_that_was_written_anew_before_attach_gets_real_logits_and_is_counted(monkeypatch):
    earlier = attach(tiny(), method="full")
    monkeypatch.setattr(MIXIN, "_sample", lambda model, ids, **_: torch.cat([ids, model(ids).logits.argmin(-1)], 1))
    handle = attach(model := tiny(), force=True)
    with pytest.warns(UserWarning, match="replaced or wrapped before attach"):
        assert is_stocks(model)
    assert handle.stats.full_head_steps == handle.stats.steps == 18 and not earlier.stats.steps


def test_a_wrapper_between_two_attaches_is_counted_once(monkeypatch):
    handle = attach(model := tiny(), force=True)
    wrap_loops(monkeypatch, lambda processors: processors)
    with attach(tiny(), method="full"):
        assert is_stocks(model) and hashed(handle, 1) and handle.stats.steps == 21


@pytest.mark.parametrize("mode", MODES[1::2], ids=str)
def test_a_patched_multinomial_is_called(monkeypatch, mode):
    handle = attach(model := tiny(), force=True)
    monkeypatch.setattr(torch, "multinomial", lambda probs, num_samples: probs.topk(num_samples + 1).indices[:, 1:])
    with pytest.warns(UserWarning, match="torch.multinomial, .* is patched"):
        assert is_stocks(model, **{**mode, "top_p": 1.0})
    assert handle.stats.full_head_steps == handle.stats.steps > 0


@pytest.mark.parametrize("mode", MODES[:3], ids=str)
def test_a_criterion_that_edits_the_text(mode):
    def censor(input_ids, scores, **_):
        input_ids[:, -1].masked_fill_(input_ids[:, -1] % 3 == 0, 77)
        return input_ids[:, -1] % 11 == 1

    handle = attach(model := tiny(), force=True)
    assert is_stocks(model, **mode, stopping_criteria=[censor]) and hashed(handle, 0.9) != ("num_beams" in mode)


PLACES = {
    "a layer's hook": lambda model, run: model.model.layers[0].mlp.register_forward_hook(run),
    "the body's hook": lambda model, run: model.model.register_forward_hook(run),
    "the model's pre-hook": lambda model, run: model.register_forward_pre_hook(run),
    "the head's pre-hook": lambda model, run: model.lm_head.register_forward_pre_hook(run),
    "a patched layer": lambda model, run: setattr(model.model.layers[0].mlp, "forward", lambda rows: run() or rows),
}


@pytest.mark.parametrize("mode", MODES[:3], ids=str)
@pytest.mark.parametrize("place", PLACES)
def test_foreign_code_may_call_the_head_or_the_whole_model(place, mode):
    handle, seen, inside = attach(model := tiny(), force=True), [], []

    def lens(*_):
        if not inside:
            inside.append(True)
            seen.append((model.lm_head(torch.ones(1, 1, 32)).sum(), model(torch.tensor([[5, 6]])).logits.sum()))
            inside.pop()

    PLACES[place](model, lens)
    assert is_stocks(model, **mode) and hashed(handle, 0.9)
    torch.testing.assert_close(seen[:7], seen[7:])


@pytest.mark.parametrize("mode", MODES[:3], ids=str)
def test_a_call_leaves_the_users_hooks_in_their_tables(mode):
    handle, seen = attach(model := tiny(), force=True), []
    layer = model.model.layers[0].mlp

    def hook(*_):
        seen.append(list(layer._forward_hooks.values()))

    layer.register_forward_hook(hook)
    model.generate(**batch(model), max_new_tokens=3, **mode)
    assert seen == [[hook]] * 3 and hashed(handle, 0.9)


def test_a_patched_layer_that_calls_the_head_does_not_stop_attach():
    model = tiny()
    model.model.layers[0].mlp.forward = lambda rows: model.lm_head(rows)[..., :32] / 9
    handle = attach(model, force=True)
    assert is_stocks(model) and hashed(handle, 0.9)


@pytest.mark.parametrize("beams", [1, 3])
def test_overridden_preparation_sees_every_row_and_a_plain_cache(beams):
    seen = []

    class Own(transformers.LlamaForCausalLM):
        def prepare_inputs_for_generation(self, input_ids, **kwargs):
            seen.append((len(input_ids), {type(layer) for layer in getattr(kwargs[CACHE], "layers", ())}))
            return super().prepare_inputs_for_generation(input_ids, **kwargs)

    (model := tiny()).__class__ = Own
    handle, ends = attach(model, force=True), int(stock(model, **batch(model, 3), max_new_tokens=2)[0, -1])
    seen.clear()
    assert is_stocks(model, num_beams=beams, eos_token_id=ends) and hashed(handle, 1)
    assert seen[: len(seen) // 2] == seen[len(seen) // 2 :]


def test_code_that_is_handed_the_outputs_gets_real_logits(monkeypatch):
    update, seen = MIXIN._update_model_kwargs_for_generation, []

    def reading(model, outputs, *args, **kwargs):
        seen.append(outputs.logits.sum())
        return update(model, outputs, *args, **kwargs)

    attach(model := tiny(), force=True)
    monkeypatch.setattr(MIXIN, "_update_model_kwargs_for_generation", reading)
    with pytest.warns(UserWarning, match="reading is handed the model's outputs"):
        assert is_stocks(model) and seen[:7] == seen[7:]


@pytest.mark.parametrize("beams", [1, 3])
@pytest.mark.parametrize("change", ["weights", "data", "hook", "late bias", "its data", "body hook", "body patch"])
def test_a_change_in_the_middle_of_a_call(beams, change, monkeypatch):
    """It comes from the clock that `max_time` reads between steps, as it might from another thread."""

    def text(attached):
        model = tiny("marian")
        handle = attached and attach(model, force=True)

        layer, pushes = model.model.decoder.layers[0].fc2, torch.arange(2.0 * beams * 32).sin().view(-1, 1, 32) * 9
        changes = {
            "weights": lambda: model.lm_head.weight.mul_(-1),
            "data": lambda: model.lm_head.weight.data.mul_(-1),
            "hook": lambda: model.lm_head.register_forward_hook(lambda _, args, logits: -logits),
            "late bias": lambda: model.final_logits_bias.mul_(-9),
            "its data": lambda: model.final_logits_bias.data.mul_(-9),
            "body hook": lambda: layer.register_forward_hook(
                lambda _, args, out: model.lm_head(out)[..., :32] + pushes
            ),
            "body patch": lambda: setattr(layer, "forward", lambda rows: rows[..., :32] + pushes),
        }

        readings = itertools.count()

        def meddle():
            if next(readings) == 2:
                changes[change]()
            return 0.0

        monkeypatch.setattr(transformers.generation.stopping_criteria, "time", types.SimpleNamespace(time=meddle))
        tokens = model.generate(**batch(model), max_new_tokens=6, num_beams=beams, max_time=9.0)
        assert next(readings) > 4
        assert not attached or hashed(handle, 0.3)
        return tokens

    assert torch.equal(text(True), text(False))


@pytest.mark.parametrize("returned", [False, True])
def test_warpers_that_a_criterion_sets_at_each_step(returned):
    handle, results = attach(model := tiny(), force=True), []
    for generate in (model.generate, functools.partial(stock, model)):
        warpers = [transformers.TemperatureLogitsWarper(0.1), transformers.TopKLogitsWarper(6)]

        def schedule(input_ids, scores, warpers=warpers):
            warpers[0].temperature, warpers[1].top_k = warpers[0].temperature * 2, warpers[1].top_k + 9
            return torch.zeros(len(input_ids), dtype=torch.bool)

        torch.manual_seed(0)
        options = {"do_sample": True, "top_k": 0, "max_new_tokens": 8}
        options |= {"output_scores": returned, "return_dict_in_generate": True}
        out = generate(**batch(model), logits_processor=warpers, stopping_criteria=[schedule], **options)
        results.append((out.sequences, out.scores))
    torch.testing.assert_close(*results, atol=1e-3, rtol=0)
    assert returned or hashed(handle)


@pytest.mark.parametrize("change", [{"min_tokens_to_keep": 40}, {"filter_value": 0.0}])
def test_a_warper_that_a_schedule_takes_beyond_our_sampler_gets_the_full_head_from_then_on(change):
    handle, results = attach(model := tiny(), force=True), []
    for generate in (model.generate, functools.partial(stock, model)):
        warpers = [transformers.TopPLogitsWarper(0.01)]

        def schedule(input_ids, scores, warpers=warpers):
            vars(warpers[0]).update(change)
            return torch.zeros(len(input_ids), dtype=torch.bool)

        torch.manual_seed(0)
        options = {"do_sample": True, "top_k": 0, "max_new_tokens": 8}
        results.append(generate(**batch(model), logits_processor=warpers, stopping_criteria=[schedule], **options))
    assert torch.equal(*results)
    assert handle.stats.full_head_steps < handle.stats.steps
    assert any("TopPLogitsWarper" in reason for reason in handle.stats.reasons)


@pytest.mark.parametrize("beams", [1, 3])
def test_a_patched_helper_of_the_models_file_sees_every_row(beams, monkeypatch):
    handle, rows = attach(model := tiny(), force=True), []
    file = transformers.models.llama.modeling_llama
    rotate = file.apply_rotary_pos_emb
    monkeypatch.setattr(
        file, "apply_rotary_pos_emb", lambda query, *rest: rows.append(len(query)) or rotate(query, *rest)
    )
    ending = int(stock(model, **batch(model, 3), max_new_tokens=2)[1, -1])
    rows.clear()
    assert is_stocks(model, num_beams=beams, eos_token_id=ending)
    assert set(rows) == {3 * beams} and hashed(handle)


class CoarseProducts(torch.overrides.TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        return result.round() if func is torch.nn.functional.linear and len(args[1]) == 1668 else result


class RunnerUp(torch.overrides.TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        return args[0].topk(2).indices[:, 1:] if func is torch.multinomial else func(*args, **(kwargs or {}))


class RunnerUpBelow(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return args[0].topk(2).indices[:, 1:] if func._opname == "multinomial" else func(*args, **(kwargs or {}))


@pytest.mark.parametrize("mode", [RunnerUp, RunnerUpBelow])
def test_a_mode_that_changes_the_draw_is_honoured(mode):
    attach(model := tiny(), force=True)
    with mode(), pytest.warns(UserWarning, match=f"full head.*{mode.__name__}"):
        assert is_stocks(model, do_sample=True)


def test_with_gradients_left_on_returned_logits_have_stocks():
    attach(model := tiny(), force=True)
    options = {**batch(model), "max_new_tokens": 3, "return_dict_in_generate": True, "output_logits": True}
    with pytest.warns(UserWarning, match="gradients are on"):
        outputs = [inspect.unwrap(MIXIN.generate)(each, **options) for each in (model, tiny())]
    torch.testing.assert_close(*(torch.stack(out.logits) for out in outputs))
    assert all(out.logits[-1].requires_grad for out in outputs)


def negating_output():
    kind = transformers.modeling_outputs.CausalLMOutputWithPast
    file = transformers.models.llama.modeling_llama
    return mock.patch.object(file, kind.__name__, lambda logits, **rest: kind(logits=-logits, **rest))


def sign_linear(linear=torch.nn.functional.linear):
    return mock.patch.object(
        torch.nn.functional, "linear", lambda rows, weight, bias: linear(rows, weight.sign(), bias)
    )


@pytest.mark.parametrize("patch", [CoarseProducts, negating_output, sign_linear])
def test_a_patch_of_what_makes_the_logits_is_named_and_gets_the_full_head(patch):
    attach(model := tiny(), force=True)
    with patch(), pytest.warns(UserWarning, match=f"full head.*{patch.__name__}|full head.*lambda"):
        assert is_stocks(model)


def test_a_patched_tensor_softmax_is_called(monkeypatch):
    handle, softmax = attach(model := tiny(), force=True), torch.Tensor.softmax
    monkeypatch.setattr(torch.Tensor, "softmax", lambda scores, *args, **kwargs: softmax(scores / 3, *args, **kwargs))
    with pytest.warns(UserWarning, match="softmax is patched"):
        assert is_stocks(model, do_sample=True, top_k=20)
    assert handle.stats.full_head_steps == handle.stats.steps > 0


def test_returned_logits_and_the_length_limit_follow_what_a_streamer_changes():
    def logits(attached):
        model, limit = tiny(), transformers.MaxLengthCriteria(30)
        if attached:
            attach(model, force=True)

        class Meddling(transformers.generation.BaseStreamer):
            def put(self, value):
                model.lm_head.weight.neg_()
                limit.max_length -= 6

            def end(self):
                pass

        options = {"stopping_criteria": [limit], "streamer": Meddling(), "max_new_tokens": 20}
        found = model.generate(**batch(model, 1), **options, output_logits=True, return_dict_in_generate=True).logits
        limit.max_length = 30
        return found, model.generate(**batch(model, 1), **options)

    torch.testing.assert_close(logits(True), logits(False), atol=1e-3, rtol=0)


def test_a_loop_that_looks_for_the_end_a_step_late_uses_the_random_state_alike(monkeypatch):
    """As on MPS."""
    utils = transformers.generation.utils
    if not hasattr(utils, "DeferredStopCheck"):
        pytest.skip("this transformers has no such loop")

    class Event:
        def __init__(self, **_):
            self.record = self.synchronize = lambda: None

    monkeypatch.setattr(utils.DeferredStopCheck, "is_supported", staticmethod(lambda *_, **__: True))
    monkeypatch.setattr(torch, "Event", Event)
    handle, results = attach(model := tiny(), force=True), []
    options = {**batch(model), "do_sample": True, "max_new_tokens": 30, "eos_token_id": list(range(4, 700))}
    for generate in (model.generate, functools.partial(stock, model)):
        torch.manual_seed(0)
        out = generate(**options, return_dict_in_generate=True, output_logits=True)
        results.append((out.sequences.tolist(), len(out.logits), generate(**options).tolist()))
    assert results[0] == results[1] and hashed(handle, 1)
