import functools

import accelerate
import numpy as np
import peft
import pytest
import torch
import torch.nn.utils.prune
import transformers

from bench.shared.data import Data
from hf_integration import UnsupportedModelError, attach

from ..models import DATA, FAMILIES, WHISPER, batch, both, hashed, needs_data, tiny


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_gives_stocks_output(family, dtype):
    handle = attach(model := tiny(family, dtype=dtype), force=True)
    options = {**batch(model), "max_new_tokens": 8, "return_dict_in_generate": True, "output_logits": True}
    ours, expected = both(model, **options)
    assert torch.equal(ours.sequences, expected.sequences)
    torch.testing.assert_close(
        torch.stack(ours.logits).amax(-1),
        torch.stack(expected.logits).amax(-1),
        atol=1e-4,
        rtol=max(1e-5, torch.finfo(dtype).eps),
    )
    if dtype == torch.float32:
        ours, expected = both(model, **options, num_beams=3, output_scores=True)
        assert torch.equal(ours.sequences, expected.sequences)
        torch.testing.assert_close(ours.sequences_scores, expected.sequences_scores, atol=0.005, rtol=0)
    else:
        # In half precision, beams that return a dict would get the full head.
        assert torch.equal(*both(model, **batch(model), max_new_tokens=8, num_beams=3))
    assert hashed(handle)


def test_half_precision_ties_go_to_the_lowest_id():
    model = tiny(dtype=torch.bfloat16)
    model.lm_head.weight.data[834:] = model.lm_head.weight.data[:834]
    handle = attach(model, force=True)
    ours, expected = both(model, **batch(model), max_new_tokens=8)
    assert torch.equal(ours, expected) and ours.max() < 834 and handle.stats.full_head_steps == 0


@pytest.mark.parametrize(
    "edit",
    [
        lambda logits: logits.index_fill(-1, torch.tensor([7]), -torch.inf),
        lambda logits: logits.clamp(min=-20),
        lambda logits: logits[..., :-1],
        lambda logits: logits.flip(-1),
    ],
)
def test_an_unknown_step_after_the_head_is_refused(edit):
    model = tiny()

    def forward(**inputs):
        output = type(model).forward(model, **inputs)
        output["logits"] = edit(output.logits)
        return output

    model.forward = functools.update_wrapper(forward, model.forward)
    with pytest.raises(UnsupportedModelError):
        attach(model)
    assert type(model) is model.__class__ and "forward" not in vars(model.lm_head)


def test_a_head_whose_forward_is_not_its_weights_is_refused():
    model = tiny()
    model.lm_head.forward = lambda hidden: hidden @ model.lm_head.weight.T * 1.1
    with pytest.raises(UnsupportedModelError, match="differ"):
        attach(model)


def test_a_lora_body_works():
    model = peft.get_peft_model(
        tiny(), peft.LoraConfig(task_type="CAUSAL_LM", target_modules=["q_proj"], init_lora_weights=False)
    ).eval()
    expected = model.generate(**batch(model), num_beams=2, max_new_tokens=6)
    handle = attach(model, force=True)
    assert torch.equal(model.generate(**batch(model), num_beams=2, max_new_tokens=6), expected)
    assert handle.stats.steps > handle.stats.full_head_steps


def test_an_offloaded_head_is_refused():
    with pytest.raises(UnsupportedModelError, match="offloaded"):
        attach(accelerate.cpu_offload(tiny(), torch.device("cpu")))


def test_a_quantised_body_with_a_float_head_works():
    model = torch.ao.quantization.quantize_dynamic(tiny(), {"model.layers.0.mlp", "model.layers.1.mlp"})
    assert "quantized" in type(model.model.layers[0].mlp.up_proj).__module__
    handle = attach(model, force=True)
    assert torch.equal(*both(model, **batch(model, 1), max_new_tokens=8))
    assert handle.stats.full_head_steps == 0


def test_a_recurrent_model_works():
    model = transformers.MambaForCausalLM(
        transformers.MambaConfig(vocab_size=500, hidden_size=16, num_hidden_layers=1, initializer_range=1.0)
    ).eval()
    handle = attach(model, force=True)
    assert torch.equal(*both(model, **batch(model, 1), max_new_tokens=5))
    assert handle.stats.steps > handle.stats.full_head_steps


def test_a_summariser_with_settings_of_its_own():
    """Those of facebook/bart-large-cnn."""
    settings = {"num_beams": 4, "length_penalty": 2.0, "no_repeat_ngram_size": 3, "early_stopping": True}
    model = tiny("mbart")
    model.generation_config.update(**settings, forced_bos_token_id=0, forced_eos_token_id=2, min_length=8)
    handle = attach(model, force=True)
    assert torch.equal(*both(model, **batch(model, 1), max_length=20)) and handle.stats.full_head_steps <= 2


@needs_data
@pytest.mark.parametrize(
    ("clips", "options"),
    [
        (1, {"num_beams": 4}),
        (1, {"return_timestamps": True, "language": "en", "num_beams": 2}),
        (1, {"return_token_timestamps": True}),
        (
            8,
            {
                "return_timestamps": True,
                "logprob_threshold": -1.0,
                "no_speech_threshold": 0.6,
                "temperature": (0.0, 0.2),
            },
        ),
    ],
    ids=["language detection", "timestamps", "token timestamps", "long audio"],
)
def test_whisper(attached, clips, options):
    model, _, handle = attached(WHISPER)
    audio = Data(DATA).clips()
    audio = [audio[1], audio[7]] if clips == 1 else [np.concatenate(audio)]
    length = {"truncation": False, "padding": "longest"} if clips > 1 else {}
    extractor = transformers.AutoFeatureExtractor.from_pretrained(WHISPER)
    ours, expected = both(
        model,
        **extractor(audio, sampling_rate=16000, return_tensors="pt", return_attention_mask=True, **length),
        **options,
    )
    torch.testing.assert_close(
        *(
            {name: out[name] for name in ("sequences", "token_timestamps")} if isinstance(out, dict) else out
            for out in (ours, expected)
        )
    )
    assert hashed(handle, 0.9)


def test_whisper_with_a_stray_position_limit():
    sizes = {
        f"{side}_{name}": 2 for side in ("encoder", "decoder") for name in ("layers", "attention_heads", "ffn_dim")
    }
    ids = dict.fromkeys(("pad_token_id", "bos_token_id", "eos_token_id", "decoder_start_token_id"), 1)
    config = transformers.WhisperConfig(
        vocab_size=300, d_model=16, max_source_positions=10, max_target_positions=12, **sizes, **ids
    )
    config.max_position_embeddings, config.begin_suppress_tokens = 1024, None
    assert attach(transformers.WhisperForConditionalGeneration(config).eval()).index.shape == (300, 16)


@pytest.mark.parametrize("change", ["wrapped", "pruned", "gathered inside forward"])
def test_a_head_that_changes_into_another_kind_goes_back_to_stock(change):
    handle = attach(model := tiny(), force=True)
    head = model.lm_head
    if change == "wrapped":
        model.lm_head = torch.nn.Sequential(head, torch.nn.Tanh())
    elif change == "pruned":
        torch.nn.utils.prune.l1_unstructured(head, "weight", 0.6)
    else:
        whole, head.weight.data = head.weight.data, torch.empty(0)
        head.register_forward_pre_hook(lambda *_: setattr(head.weight, "data", whole))
        head.register_forward_hook(lambda *_: setattr(head.weight, "data", torch.empty(0)))
    assert torch.equal(*both(model, **batch(model), max_new_tokens=4)) and handle.stats.full_head_steps == 8


def test_an_edit_in_inference_mode_is_seen():
    with torch.inference_mode():
        handle = attach(model := tiny(), force=True)
        word = int(model.generate(**batch(model), max_new_tokens=1)[0, -1])
        model.lm_head.weight[word, torch.arange(32) != word % 32] *= -1
        assert torch.equal(*both(model, **batch(model), max_new_tokens=4)) and hashed(handle, 1)


def test_fp16_logits_that_overflow():
    attach(model := tiny(dtype=torch.float16), force=True, certified=True)
    model.model.norm.weight.data.mul_(7000)
    assert model(**batch(model)).logits.isposinf().any()
    assert torch.equal(*both(model, **batch(model), max_new_tokens=6))
    assert torch.equal(*both(model, **batch(model), max_new_tokens=6, num_beams=2))
