"""Generating between optimiser steps, and under autocast and other ambient settings."""

import pytest
import torch
import transformers

from hf_integration import Stats, _reasons, attach
from hf_integration.calibration import _indexing
from hf_integration.model import _speed
from triton_lsh import LSHHead, OutputLayer, SignIndex

from ..models import DISTILGPT2, batch, both, hashed, tiny, trained

SAMPLED = {"do_sample": True, "top_k": 0}


def train(model, fused=False):
    model(**batch(model), labels=batch(model)["input_ids"]).loss.backward()
    torch.optim.AdamW(model.parameters(), lr=0.1, fused=fused).step()


@pytest.fixture
def refreshes(monkeypatch):
    seen, refreshed = [], SignIndex._refreshed
    monkeypatch.setattr(SignIndex, "_refreshed", lambda *args: seen.append(args) or refreshed(*args))
    monkeypatch.setattr(_speed, "_SMALL_HEAD", 0)
    return seen


@pytest.mark.parametrize("fused", [False, True])
def test_rollouts_hash_from_their_first_step_once_one_has_repaid_the_encoding(refreshes, monkeypatch, fused):
    handle = attach(model := tiny())
    monkeypatch.delattr(_indexing.Recipe, "build")
    monkeypatch.setattr("hf_integration._attachment.read_transform", None)
    for share in (0.5, 1, 1):
        train(model, fused)
        handle.stats = Stats()
        assert torch.equal(*both(model, **batch(model), max_new_tokens=20, **SAMPLED)) and hashed(handle, share)
    assert len(refreshes) == 3


def test_rollouts_too_short_to_repay_the_encoding_use_the_dense_sampler(refreshes):
    handle = attach(model := tiny())
    for _ in range(4):
        train(model)
        assert torch.equal(*both(model, **batch(model), max_new_tokens=2, **SAMPLED))
    assert not refreshes and handle.stats.reasons == {_reasons.NEW_WEIGHTS.cause: 16}
    for _ in range(8):
        model.generate(**batch(model), max_new_tokens=2)
    assert len(refreshes) == 1 and handle.stats.full_head_steps < handle.stats.steps


@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("method", ["sign", "full"])
def test_one_value_written_through_data_is_in_the_next_calls_first_step(refreshes, method, autocast):
    attach(model := tiny(), method=method)
    options = {**batch(model, 8), "max_new_tokens": 3, "output_logits": True, "return_dict_in_generate": True}
    for value in (0, 60):
        model.lm_head.weight.data[1000, 17] = value
        with torch.autocast("cpu", enabled=autocast):
            ours, expected = both(model, **options)
        assert torch.equal(ours.sequences, expected.sequences) and (ours.sequences == 1000).any() == bool(value)
        torch.testing.assert_close(ours.logits, expected.logits, atol=0.3 if autocast else 1e-3, rtol=0)


def test_a_one_token_call_reads_the_weights_once(refreshes, monkeypatch):
    handle = attach(model := tiny())
    monkeypatch.delattr(OutputLayer, "_word_sums")
    assert torch.equal(*both(model, **batch(model), max_new_tokens=1))
    assert handle.stats.reasons == {_reasons.ONE_TOKEN.cause: 2}


def test_a_draft_is_checked_once_for_a_whole_call(monkeypatch):
    handle, checks, refresh = attach(draft := tiny(), force=True), [], LSHHead.refresh
    monkeypatch.setattr(LSHHead, "refresh", lambda *args, **kwargs: checks.append(1) or refresh(*args, **kwargs))
    tiny("qwen2").generate(**batch(draft, 1), assistant_model=draft, max_new_tokens=12)
    assert len(checks) == 1 and handle.stats.steps > 5 and hashed(handle, 0.5)


def test_a_call_that_cannot_hash_refreshes_nothing(refreshes):
    attach(model := tiny(), force=True)
    train(model)
    model.generate(**batch(model), max_new_tokens=20, logits_processor=[lambda ids, scores: scores])
    assert not refreshes


@pytest.mark.slow
@pytest.mark.parametrize("mode", [{}, SAMPLED, {"do_sample": True, "top_p": 0.9}, {"num_beams": 2}], ids=str)
@pytest.mark.parametrize("family", ["llama", "marian", "gemma2"])
def test_a_call_under_autocast_hashes_and_so_does_the_next(family, mode):
    handle = attach(model := tiny(family), force=True)
    train(model)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(*both(model, **batch(model), max_new_tokens=8, **mode))
    assert torch.equal(*both(model, **batch(model), max_new_tokens=8, **mode)) and hashed(handle, 0.7)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    "ambient", [lambda: torch.autocast("cpu"), lambda: torch.device("meta")], ids=["autocast", "meta"]
)
def test_the_index_does_not_depend_on_what_surrounds_attach(ambient, dtype):
    model, plain = tiny(dtype=dtype), attach(tiny(dtype=dtype), force=True).index
    with ambient():
        handle = attach(model, force=True)
    assert all(map(torch.equal, handle.index.tensors, plain.tensors))
    assert torch.equal(*both(model, **batch(model), max_new_tokens=4)) and hashed(handle, 1)


@pytest.mark.slow
@pytest.mark.parametrize("lora", [False, True])
def test_trls_grpo_trainer_hashes_its_rollouts(lora, tmp_path):
    trl, datasets, peft = map(pytest.importorskip, ("trl", "datasets", "peft"))
    tokenizer = trained(DISTILGPT2)[1]

    def completions(attached):
        model, seen = tiny(vocabulary=len(tokenizer)), []
        handle = attached and attach(model, force=True)

        def reward(completion_ids, **_):
            seen.extend(completion_ids)
            return [float(sum(ids) % 7) for ids in completion_ids]

        sizes = {"per_device_train_batch_size": 4, "num_generations": 4, "max_completion_length": 6, "max_steps": 2}
        config = trl.GRPOConfig(
            str(tmp_path), **sizes, learning_rate=0.05, use_cpu=True, save_strategy="no", report_to=[]
        )
        transformers.set_seed(0)
        trainer = trl.GRPOTrainer(
            model,
            reward,
            config,
            datasets.Dataset.from_dict({"prompt": ["The old bridge", "Nobody knows why"]}),
            processing_class=tokenizer,
            peft_config=peft.LoraConfig(task_type="CAUSAL_LM", target_modules=["q_proj", "up_proj"]) if lora else None,
        )
        trainer.train()
        assert config.bf16 and (not attached or (hashed(handle, 0.95) and handle.stats.steps == 48))
        return seen

    assert completions(True) == completions(False)
