"""A shortcut is taken only where nothing can observe it."""

import copy
import functools
import os

import accelerate
import peft
import pytest
import torch
import transformers
from hypothesis import given, settings
from hypothesis import strategies as st

from hf_integration import attach
from hf_integration._attach import handle_of
from hf_integration.model._trust import Body, body_of, reader_of_logits

from ..loops.test_equal_behaviour import BY_OPTIONS, calls, compare
from ..models import CACHE, batch, both, hashed, stock, tiny


def per_row_push(out):
    return out + torch.linspace(-3, 3, len(out), dtype=out.dtype)[:, None, None] * torch.arange(out.shape[-1]).cos().to(
        out.dtype
    )


class Steered(torch.nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner
        self.eval()

    def forward(self, hidden):
        return per_row_push(self.inner(hidden))


def prune_cache(module, args, kwargs, out):
    if (cache := kwargs[CACHE]) is not None and type(cache) is transformers.DynamicCache:
        layer = cache.layers[module.layer_idx]
        layer.keys, layer.values = layer.keys.roll(1, 2), layer.values * 0.9


def favour_77(module, args, out):
    (out if torch.is_tensor(out) else out.logits)[..., 77] += 9


def patched(module, after):
    forward = module.forward
    module.forward = functools.wraps(forward)(lambda *args, **kwargs: after(forward(*args, **kwargs)))


def mlp(model):
    return model.model.layers[0].mlp


IN_THE_BODY = {
    "hook": lambda model: mlp(model).register_forward_hook(lambda _, args, out: per_row_push(out)),
    "pre-hook": lambda model: mlp(model).register_forward_pre_hook(lambda _, args: per_row_push(args[0])),
    "pre-hook on the head": lambda model: model.lm_head.register_forward_pre_hook(
        lambda _, args: per_row_push(args[0])
    ),
    "patched forward": lambda model: patched(mlp(model), per_row_push),
    "wrapper": lambda model: setattr(model.model.layers[0], "mlp", Steered(mlp(model))),
    "lens": lambda model: mlp(model).register_forward_hook(lambda _, args, out: out + model.lm_head(out)[..., :32] / 9),
    "cache": lambda model: model.model.layers[0].self_attn.register_forward_hook(prune_cache, with_kwargs=True),
}
ON_THE_LOGITS = {
    "head hook": lambda model: model.lm_head.register_forward_hook(favour_77),
    "model hook": lambda model: model.register_forward_hook(favour_77),
    "patched head": lambda model: patched(model.lm_head, lambda out: out + (torch.arange(1668) == 77) * 9),
}


def attached_tiny(dtype=torch.float32):
    return (model := tiny(dtype=dtype)), attach(model, force=True, progress=False)


def gives_stocks_text(model):
    options = {**batch(model, 3), "max_new_tokens": 8}
    options["eos_token_id"] = int(stock(model, **options)[1, 8])
    return torch.equal(*both(model, **options)) and torch.equal(*both(model, **options, num_beams=3))


@pytest.mark.slow
@pytest.mark.parametrize("observer", IN_THE_BODY)
@pytest.mark.parametrize("before_attach", [False, True])
def test_an_observer_in_the_body_costs_the_shortcuts_and_not_the_hashed_head(observer, before_attach):
    model = tiny()
    steps = [lambda: attach(model, force=True), lambda: IN_THE_BODY[observer](model)]
    for step in steps[:: -1 if before_attach else 1]:
        step()
    with pytest.warns(UserWarning, match="no shortcuts") as caught:
        assert gives_stocks_text(model)
    assert hashed(handle_of(model), 1) and len(caught) == 1


@pytest.mark.parametrize("observer", ON_THE_LOGITS)
def test_an_observer_of_the_logits_gets_the_real_ones(observer):
    model, handle = attached_tiny()
    ON_THE_LOGITS[observer](model)
    with pytest.warns(UserWarning, match="full head"):
        assert gives_stocks_text(model)
    assert handle.stats.full_head_steps == handle.stats.steps > 0


def test_a_hook_that_was_there_at_attach_is_not_taken_for_part_of_the_head():
    hook = ON_THE_LOGITS["model hook"](model := tiny(dtype=torch.bfloat16))
    handle = attach(model, force=True)
    assert gives_stocks_text(model) and handle.stats.full_head_steps == handle.stats.steps
    hook.remove()
    handle.stats = type(handle.stats)()
    assert gives_stocks_text(model) and hashed(handle)


def test_a_hook_written_for_one_batch_size_does_not_stop_attach():
    mlp(model := tiny()).register_forward_hook(
        lambda _, args, out: out.view(2, -1, 32) + torch.ones(2, out.shape[1], 1)
    )
    handle = attach(model, force=True)
    assert torch.equal(*both(model, **batch(model), max_new_tokens=4)) and hashed(handle, 1)


def test_a_global_hook_sees_the_logits():
    model, handle = attached_tiny()
    with torch.nn.modules.module.register_module_forward_hook(
        lambda m, *rest: favour_77(m, *rest) if m is model else None
    ):
        assert gives_stocks_text(model) and handle.stats.full_head_steps == handle.stats.steps


def test_accelerates_and_transformers_own_hooks_cost_nothing():
    model, handle = attached_tiny()
    model(**batch(model), output_hidden_states=True)
    for module in (model, mlp(model), model.lm_head):
        accelerate.hooks.add_hook_to_module(
            module, accelerate.hooks.AlignDevicesHook("cpu", io_same_device=module is model)
        )
    assert body_of(model) == Body() and reader_of_logits(model, model.lm_head) is None
    assert gives_stocks_text(model) and hashed(handle, 1)
    accelerate.hooks.add_hook_to_module(
        mlp(model), accelerate.hooks.SequentialHook(type("Own", (accelerate.hooks.ModelHook,), {})())
    )
    assert "layers.0.mlp has the hook" in body_of(model).observer.cause


def test_rope_that_follows_the_longest_row():
    def load():
        config = copy.deepcopy(tiny().config)
        config.max_position_embeddings = 4
        config.rope_parameters = {"rope_type": "dynamic", "factor": 4.0, "rope_theta": 100.0}
        model = transformers.LlamaForCausalLM(config).eval()
        model.load_state_dict(tiny().state_dict())
        return model

    options = {**batch(tiny(), 4), "max_new_tokens": 12}
    options["eos_token_id"] = int(load().generate(**options)[0, 7])
    handle = attach(model := load(), force=True)
    assert torch.equal(model.generate(**options), load().generate(**options)) and hashed(handle, 1)


def with_adapter(model):
    config = peft.LoraConfig(task_type="CAUSAL_LM", target_modules=["q_proj"], init_lora_weights=False)
    return peft.get_peft_model(model, config).eval()


def test_an_adapter_for_each_row():
    model = with_adapter(tiny())
    options = {**batch(model), "num_beams": 3, "max_new_tokens": 6, "adapter_names": ["default", "__base__"]}
    expected = model.generate(**options)
    with attach(model, force=True) as handle:
        assert torch.equal(model.generate(**options), expected) and hashed(handle, 1)


def test_a_subclass_with_its_own_loop_or_forward_keeps_it():
    class OwnLoop(transformers.LlamaForCausalLM):
        def _sample(self, *args, **kwargs):
            return super()._sample(*args, **kwargs).flip(1)

    class OwnForward(transformers.LlamaForCausalLM):
        @functools.wraps(transformers.LlamaForCausalLM.forward)
        def forward(self, *args, **kwargs):
            out = super().forward(*args, **kwargs)
            out.logits[..., 77] += 9 * (out.logits.shape[0] == 3)
            return out

    model = tiny()
    model.__class__ = OwnLoop
    handle = attach(model, force=True)
    assert gives_stocks_text(model) and hashed(handle, 1)
    model.__class__ = OwnForward
    with pytest.warns(UserWarning, match="forward of its own, .*OwnForward.forward"):
        assert gives_stocks_text(model)


@functools.cache
def furnished(family, observer, dtype, adapter, compiled):
    handle = attach(model := tiny(family, dtype=dtype), force=True, progress=False)
    if adapter:
        with_adapter(model)
    if compiled:
        mlp(model).compile(backend="eager", dynamic=True)
    if observer is not None:
        (IN_THE_BODY | ON_THE_LOGITS)[observer](model)
    return model, handle


@pytest.mark.slow
@settings(max_examples=200 * int(os.environ["TRITON_LSH_TEST_EXAMPLES"]))
@given(
    call=calls(),
    family=st.sampled_from(["llama", "llama", "gemma2", "phi", "cohere", "marian", "t5", "gpt2"]),
    observer=st.sampled_from([None, None, None, "hook", "cache", "wrapper", "model hook", "lens"]),
    dtype=st.sampled_from([torch.float32, torch.float32, torch.bfloat16, torch.float16]),
    adapter=st.booleans(),
    compiled=st.sampled_from([False, False, False, True]),
    autocast=st.sampled_from([False, False, False, True]),
    cache=st.sampled_from([{}, {}, {"cache_implementation": "static"}, {"prefill_chunk_size": 4}]),
)
def test_models_dtypes_options_and_observers_together(
    call, family, observer, dtype, adapter, compiled, autocast, cache
):
    if family != "llama":
        observer, adapter, compiled, cache = observer if observer == "model hook" else None, False, False, {}
    model, handle = furnished(family, observer, dtype, adapter, compiled)
    options, size, embedded, seed = call
    handle.stats = type(handle.stats)()
    with torch.autocast("cpu", enabled=autocast and dtype == torch.float32 and not cache):
        if compare(model, (options | cache, size, embedded and not cache, seed)):
            assert handle.stats.steps > 0 and not any("this small" in reason for reason in handle.stats.reasons)
            names_a_hook = any("hook" in reason for reason in handle.stats.reasons)
            if observer == "model hook":
                assert handle.stats.full_head_steps == handle.stats.steps
                # Only the first reason is counted, and a call's options are looked at before its model.
                assert names_a_hook or BY_OPTIONS & set(handle.stats.reasons)
            else:
                assert not names_a_hook


@pytest.mark.slow
def test_compiling_one_model_does_not_cost_another_of_its_class_the_shortcuts():
    file = transformers.models.llama.modeling_llama
    torch.compile(mlp(tiny()), backend="eager")(torch.ones(1, 32))
    assert any(name.startswith("__compiled_fn") for name in vars(file)) and body_of(tiny()) == Body()
