"""`generate` on a GPU, beside stock on the same one."""

import pytest
import torch

from hf_integration import attach

from .models import batch, both, hashed, tiny

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
CHAT = {"do_sample": True, "temperature": 1.4, "top_k": 50, "top_p": 0.9}
MODES = {
    "greedy": {},
    "chat": {**CHAT, "repetition_penalty": 1.2},
    "untruncated": {"do_sample": True, "top_k": 0},
    "typical": {**CHAT, "typical_p": 0.8},
    "beams": {"num_beams": 3, "no_repeat_ngram_size": 2},
}


def inputs(model, size=2):
    return {"max_new_tokens": 8} | {name: value.cuda() for name, value in batch(model, size).items()}


@pytest.mark.parametrize("mode", MODES)
def test_a_model_moved_to_cuda(mode):
    handle = attach(model := tiny("t5"), force=True)
    assert torch.equal(*both(model.cuda(), **inputs(model), **MODES[mode])) and hashed(handle)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("mode", ["greedy", "chat"])
def test_a_model_attached_on_cuda_in_half_precision(mode, dtype):
    handle = attach(model := tiny(dtype=dtype).cuda(), force=True)
    assert torch.equal(*both(model, **inputs(model, 8), **MODES[mode])) and hashed(handle)


def test_returned_scores_after_an_optimiser_step_under_autocast():
    handle = attach(model := tiny().cuda(), force=True)
    ids = inputs(model)["input_ids"]
    model(ids, labels=ids).loss.backward()
    torch.optim.AdamW(model.parameters(), lr=0.1, fused=True).step()
    with torch.autocast("cuda", torch.bfloat16):
        ours, expected = both(model, **inputs(model), output_logits=True, return_dict_in_generate=True)
    assert torch.equal(ours.sequences, expected.sequences) and hashed(handle)
    torch.testing.assert_close(ours.logits, expected.logits, rtol=2**-7, atol=1e-3)


def test_a_draft_and_its_verifier():
    model, draft = tiny().cuda(), tiny("qwen2").cuda()
    handles = [attach(each, force=True) for each in (model, draft)]
    assert torch.equal(*both(model, **inputs(model, 1), assistant_model=draft)) and all(map(hashed, handles))


def test_a_static_cache_which_transformers_compiles_into_cuda_graphs():
    handle = attach(model := tiny().cuda(), force=True)
    assert torch.equal(*both(model, **inputs(model), cache_implementation="static", **CHAT)) and hashed(handle)
