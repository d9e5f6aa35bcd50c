"""An attached model is still the model that its user made."""

import copy
import gc
import pickle
import threading
import weakref

import pytest
import torch
import transformers
from torch.multiprocessing.reductions import StorageWeakRef

from hf_integration import attach
from hf_integration._attach import handle_of

from ..models import batch, both, hashed, tiny


def test_its_class_is_what_it_was():
    handle = attach(model := tiny(), budget=100)
    assert model.__class__ is transformers.LlamaForCausalLM and type(model).__name__ == "LlamaForCausalLM"
    assert "generate" not in vars(model) and model.generate.__func__ is transformers.GenerationMixin.generate
    assert handle_of(model.__class__(model.config)) is None
    handle.detach()
    assert type(model) is transformers.LlamaForCausalLM


def test_a_class_that_is_put_on_it_later_stays_after_detach():
    class Streaming(transformers.LlamaForCausalLM):
        def generate(self, *args, **kwargs):
            return super().generate(*args, **kwargs).flip(1)

    handle = attach(model := tiny(), budget=100)
    model.__class__ = Streaming
    assert torch.equal(*both(model, **batch(model), max_new_tokens=3)) and hashed(handle, 1)
    handle.detach()
    assert type(model) is Streaming


def test_a_shallow_copy_uses_its_own_settings():
    handle = attach(model := tiny(), budget=100)
    other = copy.copy(model)
    other.generation_config = transformers.GenerationConfig(num_beams=3, repetition_penalty=3.0, max_new_tokens=5)
    assert torch.equal(*both(other, **batch(model))) and hashed(handle, 1)


def test_it_can_be_pickled_while_another_thread_generates():
    attach(model := tiny(), budget=100)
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
    handle = attach(model := tiny(), budget=100)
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
    handle = attach(model := tiny(), budget=100)
    model.generate(**batch(model), max_new_tokens=2)
    old = StorageWeakRef(model.lm_head.weight.untyped_storage())
    model.to(torch.bfloat16)
    assert old.expired() and torch.equal(*both(model, **batch(model), max_new_tokens=4)) and hashed(handle, 1)


def test_the_reprs_say_what_is_there():
    handle = attach(model := tiny(), budget=100)
    assert "no steps yet" in repr(handle)
    model.generate(**batch(model), max_new_tokens=3, min_new_tokens=3)
    assert "attached, method='sign', SignIndex(1,668 words x 32" in repr(handle)
    assert "6 steps, 100.0% hashed" in repr(handle.stats) and "1,668 words x 32, torch.float32" in repr(handle.head)
