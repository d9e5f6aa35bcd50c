"""Quantised heads, and PEFT's adapters on the head, give the text of the same model unattached."""

import copy

import peft
import pytest
import torch
import torchao.quantization as ao
from peft.utils.hotswap import prepare_model_for_compiled_hotswap
from torchao.prototype.quantization.int4.inference_workflow import PrototypeInt4WeightOnlyConfig

from hf_integration import Stats, UnsupportedModelError, attach
from hf_integration._reasons import ROUNDS_TWICE
from hf_integration.model._quantised import read

from ..models import batch, both, hashed, stock, tiny

MODES = [{}, {"do_sample": True, "top_k": 20, "top_p": 0.9}, {"num_beams": 3}]
TORCHAO = {
    "int8": ao.Int8WeightOnlyConfig(),
    "int8 in groups": ao.Int8WeightOnlyConfig(granularity=ao.PerGroup(16)),
    "dynamic int8": ao.Int8DynamicActivationInt8WeightConfig(),
    "int4": ao.IntxWeightOnlyConfig(torch.int4, ao.PerGroup(16), ao.MappingType.ASYMMETRIC),
}
for _config in TORCHAO.values():
    _config.set_inductor_config = False
PEFT = {
    "lora": {"target_modules": ["lm_head"], "init_lora_weights": False},
    "tokens": {"target_modules": ["q_proj"], "trainable_token_indices": {"lm_head": [900, 5, 41]}},
    "saved": {"target_modules": ["q_proj"], "modules_to_save": ["lm_head"]},
}


def quantised(config, dtype=torch.float32, family="llama"):
    ao.quantize_(model := tiny(family, 1680, dtype), config, lambda _, name: name == "lm_head")
    return model


def adapted(kind, model=None, name="default", **options):
    config = peft.LoraConfig(task_type="CAUSAL_LM", **PEFT[kind], **options)
    if isinstance(model, peft.PeftModel):
        model.add_adapter(name, config)
    else:
        model = peft.get_peft_model(model or tiny(), config)
    for key, parameter in model.named_parameters():
        if "lm_head" in key and name in key and kind != "lora":
            parameter.data.normal_(std=2 if kind == "tokens" else 0.7)
    return model.eval()


def text_of(model, handle, **options):
    """Checked against stock's, and to have hashed."""
    handle.stats = Stats()
    ours, expected = both(model, **batch(model, 3), max_new_tokens=8, **options)
    assert torch.equal(ours, expected) and hashed(handle)
    return ours.tolist()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("name", TORCHAO)
def test_torchao(name, dtype):
    handle = attach(model := quantised(TORCHAO[name], dtype), force=True)
    for mode in MODES:
        text_of(model, handle, **mode)
    hidden = torch.randn(4, 32, dtype=dtype)
    differs = ~torch.isclose(handle.head.layer.full(hidden), model.lm_head(hidden).float(), 1e-5, 1e-5)
    assert differs.float().mean() < 0.01


def test_int8_digits_are_shared_and_a_new_scale_is_followed():
    handle = attach(model := quantised(TORCHAO["int8"]), force=True)
    assert read(model.lm_head).digits is model.lm_head.weight.qdata
    before = text_of(model, handle)
    model.lm_head.weight.scale.data[::2] /= 10
    assert text_of(model, handle) != before


UNREAD = {
    "torch's dynamic int8": lambda: torch.ao.quantization.quantize_dynamic(tiny("phi"), {"lm_head"}),
    "packed int4": lambda: quantised(PrototypeInt4WeightOnlyConfig(group_size=32, set_inductor_config=False)),
    "int4 on rounded states": lambda: quantised(ao.Int8DynamicActivationIntxWeightConfig()),
}


@pytest.mark.parametrize("name", UNREAD)
def test_a_quantised_head_that_we_do_not_read_gets_its_own_logits(name):
    handle = attach(model := UNREAD[name](), force=True)
    with pytest.warns(UserWarning, match="quantised in a way that we do not read"):
        for mode in MODES:
            assert torch.equal(*both(model, **batch(model, 3), max_new_tokens=8, **mode))
    assert handle.stats.full_head_steps == handle.stats.steps > 0 and handle.index is None


def test_a_head_may_be_quantised_after_attach():
    handle = attach(model := tiny(vocabulary=1680), force=True)
    ao.quantize_(model, TORCHAO["int4"], lambda _, name: name == "lm_head")
    text_of(model, handle)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("kind", PEFT)
def test_adapters_are_followed_as_they_are_switched(kind, dtype):
    model = adapted(kind, adapted(kind, tiny(dtype=dtype)), "other")
    handle = attach(model, force=True)
    first, *_ = [text_of(model, handle, **mode) for mode in MODES]
    model.set_adapter("other")
    second = text_of(model, handle)
    with model.disable_adapter():
        assert first != text_of(model, handle) != second != first
    assert text_of(model, handle) == second
    model.merge_adapter()
    text_of(model, handle)
    model.unmerge_adapter()
    text_of(model, handle)
    text_of(model.merge_and_unload(), handle)


def test_two_adapters_at_once_over_a_quantised_head():
    model = quantised(TORCHAO["int8"])
    model.lm_head = peft.tuners.lora.Linear(
        model.lm_head, "one", config := peft.LoraConfig(init_lora_weights=False), r=4, lora_alpha=8
    )
    model.lm_head.update_layer("two", 3, 3, config)
    handle = attach(model.eval(), force=True)
    before = text_of(model, handle)
    model.lm_head.set_adapter(["one", "two"])
    assert text_of(model, handle) != before


def test_an_adapter_that_is_trained_between_calls_under_autocast():
    handle = attach(model := adapted("lora"), force=True)
    before = text_of(model, handle)
    model.get_output_embeddings().lora_B["default"].weight.data.mul_(-3)
    assert text_of(model, handle) != before
    with torch.autocast("cpu"):
        handle.stats = Stats()
        ours, expected = both(model, **batch(model, 16), max_new_tokens=1)
    assert (ours == expected)[:, -1].sum() >= 15 and hashed(handle)


def test_an_adapter_that_is_switched_off_in_the_middle_of_a_call():
    handle = attach(model := adapted("lora"), force=True)
    head = model.get_output_embeddings()

    def switch(tokens, scores):
        head.enable_adapters(tokens.shape[1] not in (8, 9, 10))
        return torch.zeros(len(tokens), dtype=torch.bool)

    assert torch.equal(*both(model, **batch(model), max_new_tokens=8, stopping_criteria=[switch]))
    assert handle.stats.steps > handle.stats.full_head_steps


@pytest.mark.parametrize("change", ["hook", "dropout", "an adapter for each row"])
def test_what_we_cannot_follow_gets_the_full_head(change):
    handle, options = attach(model := adapted("lora", lora_dropout=0.5), force=True), {}
    if change == "hook":
        model.get_output_embeddings().lora_B["default"].register_forward_hook(lambda _, args, output: output * 9)
    elif change == "dropout":
        model.get_output_embeddings().train()
    else:
        options = {"adapter_names": ["default", "__base__"]}
    assert torch.equal(*both(model, **batch(model), max_new_tokens=4, **options))
    assert handle.stats.full_head_steps == handle.stats.steps == 8


def test_a_copy_hashes_too():
    attach(model := quantised(TORCHAO["dynamic int8"]), force=True)
    twin = copy.deepcopy(model)
    assert torch.equal(twin.generate(**batch(model), max_new_tokens=4), stock(model, **batch(model), max_new_tokens=4))


@pytest.mark.parametrize(
    ("make", "options", "cause"),
    [
        (lambda: adapted("lora", use_dora=True), {}, "Dora"),
        (lambda: adapted("lora"), {"method": "wta"}, "'wta' cannot index"),
    ],
)
def test_what_we_cannot_reproduce_is_refused_with_the_reason(make, options, cause):
    with pytest.raises(UnsupportedModelError, match=cause):
        attach(make(), **options)


def lora_in_bf16():
    config = peft.LoraConfig(**PEFT["lora"], lora_alpha=400)
    return peft.get_peft_model(tiny(dtype=torch.bfloat16), config, autocast_adapter_dtype=False).eval()


def lora_on_rounded_states():
    model = adapted("lora")
    ao.quantize_(model, TORCHAO["dynamic int8"], lambda _, name: name.endswith("lm_head.base_layer"))
    return model


def asymmetric_states():
    mapping = ao.MappingType.ASYMMETRIC
    config = ao.Int8DynamicActivationInt8WeightConfig(act_mapping_type=mapping, set_inductor_config=False)
    return quantised(config, torch.bfloat16)


def test_an_adapter_in_bf16_rounds_as_peft_does():
    handle = attach(model := lora_in_bf16(), force=True)
    assert torch.equal(*both(model, **batch(model, 32), max_new_tokens=8)) and hashed(handle)


@pytest.mark.parametrize("make", [lora_on_rounded_states, asymmetric_states])
def test_a_head_that_we_would_imitate_wrongly_gets_its_own_logits(make):
    handle = attach(model := make(), force=True)
    with pytest.warns(UserWarning, match="we do not reproduce"):
        for mode in MODES:
            assert torch.equal(*both(model, **batch(model, 16), max_new_tokens=8, **mode))
    assert handle.stats.full_head_steps == handle.stats.steps > 0


def test_a_scaling_that_is_a_tensor_is_followed():
    prepare_model_for_compiled_hotswap(model := adapted("lora"))
    handle = attach(model, force=True)
    before = text_of(model, handle)
    model.get_output_embeddings().scaling["default"].fill_(9.0)
    assert text_of(model, handle) != before


def test_a_half_precision_bias_after_a_prompt_is_rounded_as_torch_rounds_it():
    model = tiny("phi", dtype=torch.bfloat16)
    model.lm_head.bias.data.normal_()
    handle = attach(model, force=True)
    options = {"max_new_tokens": 3, "output_logits": True, "return_dict_in_generate": True}
    ours, expected = both(model, **batch(model, 16), **options)
    assert torch.equal(ours.logits[0], expected.logits[0]) and torch.equal(ours.sequences, expected.sequences)
    handle.stats = Stats()
    model.generate(**batch(model, 16), max_new_tokens=3, min_new_tokens=3)
    assert handle.stats.reasons == {ROUNDS_TWICE.cause: 16} and handle.stats.steps == 48
