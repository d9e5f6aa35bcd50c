"""Other libraries, processes, devices and arguments. The devices are emulated."""

import ast
import dataclasses
import functools
import inspect
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers

import hf_integration
from hf_integration import UnsupportedModelError, attach
from hf_integration.loops._caches import GrowingLayer
from hf_integration.model import _speed
from triton_lsh import Index, SignIndex
from triton_lsh.ops import _devices
from triton_lsh.sign._search import SignSearch

from .models import DISTILGPT2, Watching, batch, both, hashed, tiny, trained, trained_index


def works(model, handle, **options):
    return torch.equal(*both(model, **batch(model), max_new_tokens=5, **options)) and hashed(handle)


def test_generate_still_looks_like_a_method():
    handle = attach(model := tiny(), force=True)
    method = model.generate
    assert (method.__name__, method.__self__, method.__qualname__) == ("generate", model, "GenerationMixin.generate")
    assert "logits_processor" in inspect.signature(method).parameters
    method.__func__(model, **batch(model, 1), max_new_tokens=2)
    assert handle.stats.steps == 2


def test_a_generate_that_was_wrapped_and_put_back_or_is_wrapped_later():
    model = tiny()
    model.generate = model.generate
    handle, inner = attach(model, force=True), model.generate
    model.generate = functools.wraps(inner)(lambda **kwargs: inner(**kwargs))
    assert works(model, handle)
    second, steps = attach(model, force=True), handle.stats.steps
    assert works(model, second) and handle.stats.steps == steps


def test_two_models_with_one_head_module():
    first, second = tiny(), tiny("qwen2")
    second.lm_head = first.lm_head
    handles = attach(first, force=True), attach(second, force=True)
    assert works(first, handles[0]) and works(second, handles[1])


def test_a_call_under_way_survives_detach():
    handle = attach(model := tiny(), force=True)
    detaching = [lambda ids, scores: handle.detach() or torch.zeros(len(ids), dtype=torch.bool)]
    assert works(model, handle, stopping_criteria=detaching) and "forward" not in vars(model.lm_head)


class Packed(torch.Tensor):
    """Like a quantised tensor, it supports a product and little else."""

    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        assert func is not torch.Tensor.__getitem__
        with torch._C.DisableTorchFunctionSubclass():
            result = func(*args, **(kwargs or {}))
        return result.as_subclass(cls) if func is torch.Tensor.detach else result


def test_a_head_that_is_quantised_after_attach_goes_back_to_stock_with_the_recipe():
    handle = attach(model := tiny(), force=True)
    model.lm_head.weight = torch.nn.Parameter(model.lm_head.weight.detach().as_subclass(Packed), False)
    with pytest.warns(UserWarning, match=r"quantised.*modules_to_not_convert=\['lm_head'\]"):
        assert torch.equal(*both(model, **batch(model), max_new_tokens=3))
    assert handle.stats.full_head_steps == 6


@pytest.mark.parametrize(
    ("head", "cause"),
    [
        (torch.nn.Embedding(9, 9), "Embedding, not a Linear$"),
        (type("Odd", (torch.nn.Linear,), {"forward": abs})(9, 9), "forward of its own$"),
    ],
)
def test_a_refusal_names_its_real_cause(head, cause):
    (model := tiny()).lm_head = head
    with pytest.raises(UnsupportedModelError, match=cause):
        attach(model)


def test_the_users_own_stop_string_criterion_takes_the_place_of_the_setting(attached):
    model, tokenizer, handle = attached(DISTILGPT2)
    own = [transformers.StopStringCriteria(tokenizer, ["zzzz"])]
    options = {"stop_strings": [" is", " the", " was"], "tokenizer": tokenizer, "stopping_criteria": own}
    ours, expected = both(model, **tokenizer("Nobody knows why the", return_tensors="pt"), max_new_tokens=12, **options)
    assert torch.equal(ours, expected) and handle.stats.steps == 12


@pytest.mark.slow
def test_a_forked_worker_generates_on_several_threads():
    program = """
import multiprocessing, torch
from hf_integration import attach
from tests.hf_integration.models import batch, tiny
torch.set_num_threads(2)
handle = attach(model := tiny(vocabulary=9000), force=True, progress=False)
def write(_):
    return model.generate(**batch(model), num_beams=2, max_new_tokens=4).tolist(), handle.stats.full_head_steps
expected = write(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert pool.map_async(write, range(2)).get(120) == [expected] * 2 and write(0) == expected and not expected[1]
"""
    assert subprocess.run([sys.executable, "-c", program], timeout=300).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("default", [torch.bfloat16, torch.float64])
def test_nothing_depends_on_the_default_dtype_or_the_checkpoints_sampling(method, default):
    model, plain = tiny(), attach(tiny(), method=method, budget=1668, force=True).index
    model.generation_config.temperature, model.generation_config.top_p = 0.0, 7.0
    torch.set_default_dtype(default)
    try:
        handle = attach(model, method=method, budget=1668, force=True, **({"threshold": 0} if method == "wta" else {}))
        assert works(model, handle) and works(model, handle, num_beams=2)
        assert works(model, handle, do_sample=True, temperature=0.9, top_p=0.9, top_k=0)
    finally:
        torch.set_default_dtype(torch.float32)
    assert all(map(torch.equal, handle.index.tensors, plain.tensors))


def test_the_cache_follows_the_text_and_not_max_new_tokens():
    prompt = transformers.cache_utils.DynamicLayer()
    prompt.update(*torch.zeros(2, 1, 1, 50, 1))
    layer = GrowingLayer(prompt, 2)
    for _ in range(300):
        keys = layer.update(*torch.zeros(2, 2, 1, 1, 1))[0]
        assert keys.untyped_storage().nbytes() <= 1.1 * keys.nbytes
    handle = attach(model := tiny(), force=True)
    ends = {"eos_token_id": list(range(4, 900)), "num_beams": 2}
    assert model.generate(**batch(model), max_new_tokens=2**40, **ends).shape[1] < 30 and handle.stats.steps


@pytest.mark.slow
def test_arguments_as_people_pass_them():
    model, tokenizer = trained(DISTILGPT2)
    assert attach(tiny("gpt2"), DISTILGPT2, budget=np.int64(99), bits=4.0, seed=np.int32(1)).index.settings.budget == 99
    pipeline = transformers.pipeline("text-generation", model=model, tokenizer=tokenizer, device="cpu")
    with attach(pipeline, index=trained_index(DISTILGPT2)) as handle:
        pipeline("It was late, and", do_sample=False, max_new_tokens=3)
    assert handle.stats.steps == 3 and hashed(handle, 1)
    with pytest.raises(TypeError, match="tokenizer must be"):
        attach(tiny(), 3)


def test_blip_2_calibrates_on_images():
    vision = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.Blip2Config(
        vision_config={**vision, "image_size": 16, "patch_size": 8},
        qformer_config=vision,
        text_config=tiny().config.to_dict(),
        num_query_tokens=2,
        image_token_index=9,
    )
    model = transformers.Blip2ForConditionalGeneration(config).eval()
    model.language_model = tiny()
    images = {"pixel_values": torch.randn(8, 3, 16, 16)}
    expected = model.generate(**images, max_new_tokens=4, num_beams=2)
    with attach(model, calibration=images, force=True) as handle:
        assert torch.equal(model.generate(**images, max_new_tokens=4, num_beams=2), expected) and hashed(handle)


@pytest.mark.parametrize("mode", [{}, {"num_beams": 3}, {"do_sample": True, "top_k": 9}], ids=str)
@pytest.mark.parametrize(("given", "proved"), [({}, True), ({"certified": True}, True), ({"certified": False}, False)])
def test_the_proof_is_the_default(mode, given, proved, monkeypatch):
    handle, asked, run = attach(model := tiny(), force=True, **given), [], SignSearch.run
    monkeypatch.setattr(SignSearch, "run", lambda *args: asked.append(args[2].certified) or run(*args))
    assert works(model, handle, **mode) and set(asked) == {proved}


def test_wta_cannot_be_certified():
    with pytest.raises(ValueError, match="cannot be certified"):
        attach(tiny(), method="wta", certified=True)


@pytest.mark.parametrize("method", ["sign", "wta"])
def test_a_device_without_kernels_gets_one_warning_the_full_head_and_no_index(monkeypatch, method):
    monkeypatch.setattr(_devices, "_OBSTACLES", {torch.device("cpu"): "the kernels need a GPU from sm_80 on"})
    monkeypatch.setattr(_devices, "_WARNED", set())
    with pytest.warns(UserWarning, match="from sm_80 on") as caught:
        handle = attach(model := tiny(), method=method, budget=100, force=True)
        for beams in (1, 2):
            assert torch.equal(*both(model, **batch(model), num_beams=beams, max_new_tokens=3))
    assert len(caught) == 1 and handle.stats.full_head_steps == handle.stats.steps > 0 and handle.index is None


def test_no_step_needs_fp64_which_mps_lacks(use_backend, monkeypatch):
    class NoDoubles(Watching):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            assert all(arg.dtype != torch.float64 for arg in args if torch.is_tensor(arg)), func
            return func(*args, **(kwargs or {}))

    handle = attach(model := tiny(), force=True)
    # As on any device but a CPU: no kernels.
    use_backend("twin")
    with NoDoubles():
        assert torch.equal(*both(model, **batch(model), max_new_tokens=5, num_beams=2))
        assert torch.equal(*both(model, **batch(model), max_new_tokens=5, do_sample=True, top_p=0.9, top_k=0))
    assert hashed(handle)


def test_a_third_kind_of_index_needs_no_change_here(monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class Settings:
        flavour: int = 0

    class Third(SignIndex):
        method, settings_type = "third", Settings

        @classmethod
        def build(cls, weight, states, bias=None, settings=None):
            assert settings == Settings(7)
            return super().build(weight, states, bias)

    monkeypatch.setattr(Index, "kinds", lambda: {"third": Third})
    monkeypatch.setattr(_speed, "_SMALL_HEAD", 0)
    handle = attach(model := tiny(), method="third", flavour=7)
    assert works(model, handle, num_beams=2) and type(handle.index) is Third


def test_only_public_names_of_triton_lsh_are_imported():
    imported = [
        f"{node.module}.{name.name}"
        for path in Path(hf_integration.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("triton_lsh")
        for name in node.names
    ]
    assert imported and all(name.count(".") == 1 and "._" not in name for name in imported)


@pytest.mark.slow
def test_without_numbas_compiler_there_is_the_full_head_and_one_warning():
    program = """
import warnings, torch
from hf_integration import attach
from tests.hf_integration.models import batch, both, tiny
from triton_lsh import LSHHead, SignIndex
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    handle = attach(model := tiny(), force=True)
    assert torch.equal(*both(model, **batch(model), max_new_tokens=4, do_sample=True))
    weight = torch.randn(900, 16)
    assert LSHHead(weight, SignIndex.build(weight)).sample(weight[:2]).scored.tolist() == [900, 900]
assert sum("NUMBA_DISABLE_JIT" in str(warning.message) for warning in caught) == 1
assert handle.stats.full_head_steps == handle.stats.steps == 8
"""
    subprocess.run([sys.executable, "-c", program], env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, check=True)
