"""An attached model is still the model that its user made."""

import copy
import gc
import inspect
import pickle
import subprocess
import sys
import threading
import weakref

import pytest
import torch
import transformers
from torch.multiprocessing.reductions import StorageWeakRef

from hf_integration import attach
from hf_integration._attach import handle_of

from ..models import batch, both, hashed, tiny


def test_its_class_is_the_users_and_none_of_their_code_runs_on_our_account():
    events = []

    class Own(transformers.LlamaForCausalLM):
        def __init_subclass__(cls):
            events.append("a subclass")

        def __del__(self):
            events.append("a finaliser")

    (model := tiny()).__class__ = Own
    model.model.layers[0].mlp.register_forward_hook(lambda *_: events.append("a hook"))
    model.register_forward_pre_hook(lambda *_: events.append("a pre-hook"))
    handle, other = attach(model, force=True), copy.deepcopy(model)
    assert type(model) is type(other) is Own and not events and handle_of(Own(model.config)) is None
    events.clear()
    other.generate(**batch(model), max_new_tokens=3)
    assert events == ["a pre-hook", "a hook"] * 3 and hashed(handle_of(other), 1) and not handle.stats.steps


def test_another_threads_hooks_run_while_attach_skips_them():
    model, seen, inside = tiny(), [], threading.Event()
    model.model.norm.register_forward_hook(lambda *_: seen.append(threading.current_thread().name))

    def forward(hidden):
        if not inside.is_set():
            inside.set()
            (other := threading.Thread(target=lambda: model(**batch(model)), name="other")).start()
            other.join()
        return hidden

    model.model.layers[0].mlp.forward = forward
    attach(model, force=True)
    assert seen == ["other"]


def test_a_hook_that_the_model_needs_does_not_stop_attach():
    model = tiny(dtype=torch.bfloat16)
    model.lm_head.float().register_forward_pre_hook(lambda _, args: args[0].float())
    handle = attach(model, force=True)
    assert torch.equal(*both(model, **batch(model), max_new_tokens=4)) and hashed(handle, 1)


@pytest.mark.slow
def test_transformers_is_as_it_was_after_the_last_model_and_a_later_patch_stays():
    program = """
import gc, pickle, transformers
from hf_integration import attach
from tests.hf_integration.models import batch, tiny
mixin = transformers.GenerationMixin
def members():
    return [dict(vars(kind)) for kind in (mixin, transformers.PreTrainedModel)]
first, second = tiny(), tiny()
before = members()
handles = [attach(model, method="full") for model in (first, second)]
saved = pickle.dumps(first)
handles[0].detach()
assert members() != before
handles[1].detach()
assert members() == before
loaded = pickle.loads(saved)
assert members() != before
del loaded
gc.collect()
assert members() == before
with attach(first, method="full"):
    ours = mixin._sample
    mixin._sample = theirs = lambda *args, **kwargs: ours(*args, **kwargs)
assert mixin._sample is theirs and first.generate(**batch(first), max_new_tokens=2).shape == (2, 8)
"""
    assert subprocess.run([sys.executable, "-c", program], timeout=300).returncode == 0


def test_its_pickle_does_not_move_as_it_generates():
    handle = attach(model := tiny(), force=True)
    model.lm_head.weight.data.neg_()
    before = pickle.dumps(model)
    for mode in ({}, {"num_beams": 2}, {"do_sample": True, "typical_p": 0.5, "top_k": 0}):
        model.generate(**batch(model), max_new_tokens=3, **mode)
    assert pickle.dumps(model) == before and hashed(handle, 0.5)


def test_its_pickle_holds_no_calibration_text():
    attach(model := tiny(), calibration=(secret := batch(model, 8, 1668)), force=True)
    saved = pickle.dumps(model)
    assert not any(row.numpy().tobytes() in saved for row in secret["input_ids"])


def test_a_class_that_is_put_on_it_later_stays_after_detach():
    class Streaming(transformers.LlamaForCausalLM):
        def generate(self, *args, **kwargs):
            return super().generate(*args, **kwargs).flip(1)

    handle = attach(model := tiny(), force=True)
    model.__class__ = Streaming
    assert torch.equal(*both(model, **batch(model), max_new_tokens=3)) and hashed(handle, 1)
    handle.detach()
    assert type(model) is Streaming


def test_a_shallow_copy_uses_its_own_settings():
    handle = attach(model := tiny(), force=True)
    other = copy.copy(model)
    other.generation_config = transformers.GenerationConfig(num_beams=3, repetition_penalty=3.0, max_new_tokens=5)
    assert torch.equal(*both(other, **batch(model))) and hashed(handle, 1)


def test_it_can_be_pickled_while_another_thread_generates():
    attach(model := tiny(), force=True)
    saved = []

    def save(input_ids, scores):
        (saver := threading.Thread(target=lambda: saved.append(pickle.dumps(model)))).start()
        saver.join()
        return torch.ones(len(input_ids), dtype=torch.bool)

    model.generate(**batch(model), stopping_criteria=[save], max_new_tokens=2)
    loaded = pickle.loads(saved[0])
    assert torch.equal(*both(loaded, **batch(model), max_new_tokens=4)) and hashed(handle_of(loaded), 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"num_beams": 2}, {"return_dict_in_generate": True}, {"prompt_lookup_num_tokens": 2}], ids=str
)
def test_deleting_it_frees_it_without_the_collector(options):
    handle = attach(model := tiny(), force=True)
    gc.collect()
    gc.disable()
    try:
        model.generate(**batch(model, 1), max_new_tokens=2, **options)
        watched = weakref.ref(model)
        del model
        assert watched() is None and handle.head.index is handle.index
    finally:
        gc.enable()


def test_moving_it_frees_the_old_weights():
    handle = attach(model := tiny(), force=True)
    model.generate(**batch(model), max_new_tokens=2)
    old = StorageWeakRef(model.lm_head.weight.untyped_storage())
    model.to(torch.bfloat16)
    assert old.expired() and torch.equal(*both(model, **batch(model), max_new_tokens=4)) and hashed(handle, 1)


def test_the_reprs_say_what_is_there():
    handle = attach(model := tiny(), force=True)
    assert "no steps yet" in repr(handle)
    model.generate(**batch(model), max_new_tokens=3, min_new_tokens=3)
    assert "attached, method='sign', SignIndex(1,668 words x 32" in repr(handle)
    assert "6 steps, 100.0% hashed" in repr(handle.stats) and "1,668 words x 32, torch.float32" in repr(handle.head)


def test_a_hook_that_inspects_or_pickles_the_body_during_a_call_finds_it_as_it_was():
    model, seen = tiny(), []
    layer, states = model.model.norm, torch.randn(2, 32)
    expected = inspect.signature(layer.forward)
    model.model.layers[0].register_forward_hook(
        lambda *_: seen.append((inspect.signature(layer.forward), pickle.loads(pickle.dumps(layer))))
    )
    handle = attach(model, force=True)
    model.generate(**batch(model), max_new_tokens=2)
    signature, copied = seen[-1]
    assert hashed(handle, 1) and signature == expected and torch.equal(copied(states), layer(states))
