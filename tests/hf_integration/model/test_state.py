"""Models that keep state, mask their words or edit their own logits, and what a pickle gives away."""

import pickle

import pytest
import torch
import torchao.quantization as ao
import transformers

from hf_integration import attach
from hf_integration._attach import handle_of

from ..models import batch, both, hashed, stock, tiny

MODES = [{}, {"do_sample": True, "top_k": 20}, {"num_beams": 3}]


def test_attach_puts_back_what_a_model_keeps_between_calls():
    model = tiny()
    body, forward = model.model, type(model.model).forward

    class Remembering(type(body)):
        def forward(self, *args, **kwargs):
            self.offsets = self.latest = torch.rand(1)
            self.calls += 1
            self.register_buffer("table", self.table * 2)
            return forward(self, *args, **kwargs)

    body.__class__, body.offsets = Remembering, "the picture's"
    body.register_buffer("calls", torch.zeros(1))
    body.register_buffer("table", table := torch.ones(3))
    state = torch.get_rng_state()
    attach(model, force=True)
    assert body.offsets == "the picture's" and not hasattr(body, "latest")
    assert body.calls == 0 and body.table is table and torch.equal(torch.get_rng_state(), state)


def test_a_forward_that_is_not_transformers_own_gets_real_logits():
    class Masking(transformers.PreTrainedModel, transformers.GenerationMixin):
        def __init__(self, inner):
            super().__init__(inner.config)
            self.model, self.lm_head = inner.model, inner.lm_head

        _supports_sdpa = True

        def forward(self, input_ids, attention_mask=None, allowed=None, **_):
            logits = self.lm_head(self.model(input_ids, attention_mask, use_cache=False).last_hidden_state)
            logits = logits if allowed is None else logits.masked_fill(~allowed, -torch.inf)
            return transformers.modeling_outputs.CausalLMOutputWithPast(logits=logits)

    attach(model := Masking(tiny()).eval(), force=True)
    options = {"allowed": (torch.arange(1668) % 10 == 0)[None, None], "use_cache": False, "max_new_tokens": 5}
    with pytest.warns(UserWarning, match="a forward of its own"):
        ours, expected = both(model, **batch(model), **options)
    assert torch.equal(ours, expected) and not (ours[:, 6:] % 10).any()


@pytest.mark.parametrize("mode", MODES)
def test_words_that_the_bias_masks_are_never_written(mode):
    model = tiny("phi")
    model.lm_head.bias.data[900:] = -torch.inf
    handle = attach(model, force=True)
    ours, expected = both(model, **batch(model), max_new_tokens=8, **mode)
    assert torch.equal(ours, expected) and ours.max() < 900 and hashed(handle)


def test_a_call_enters_no_torch_mode_that_ctrl_c_could_break(monkeypatch):
    handle, entered = attach(model := tiny(), force=True), []
    push = torch.overrides._push_on_torch_function_stack
    for owner in (torch.overrides, torch._C):
        monkeypatch.setattr(owner, "_push_on_torch_function_stack", lambda mode: entered.append(mode) or push(mode))
    model.generate(**batch(model), max_new_tokens=3)
    assert hashed(handle) and not entered


def in_bf16():
    return tiny(dtype=torch.bfloat16)


def with_rounded_states():
    config = ao.Int8DynamicActivationInt8WeightConfig(granularity=ao.PerTensor(), set_inductor_config=False)
    ao.quantize_(model := tiny(), config, lambda _, name: name.endswith("mlp.up_proj"))
    return model


@pytest.mark.parametrize("make", [in_bf16, with_rounded_states])
@pytest.mark.parametrize("beams", [1, 3])
def test_a_body_that_rounds_coarsely_sees_the_batch_that_stock_gives_it(make, beams, monkeypatch):
    handle, shapes = attach(model := make(), force=True), []
    options = {**batch(model, 4), "max_new_tokens": 6, "num_beams": beams}
    options["eos_token_id"] = stock(model, **options)[0, 7].item()
    embed = torch.embedding
    monkeypatch.setattr(torch, "embedding", lambda weight, ids, *rest: shapes.append(ids) or embed(weight, ids, *rest))
    ours = model.generate(**options)
    our_batches, shapes[:] = list(shapes), []
    assert torch.equal(ours, stock(model, **options)) and hashed(handle, 0.5)
    assert [ids.shape for ids in our_batches] == [ids.shape for ids in shapes]


def test_a_pickle_holds_no_codes_of_weights_that_were_replaced():
    model = tiny()
    old_scales = attach(model, force=True).index.tensors.words[0].numpy().tobytes()
    model.lm_head.weight.data.normal_()
    saved = pickle.dumps(model)
    assert old_scales not in saved
    copy = pickle.loads(saved)
    assert torch.equal(*both(copy, **batch(copy), max_new_tokens=4)) and hashed(handle_of(copy))
