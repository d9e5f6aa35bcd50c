"""Compiled decoding stays on the hashed head, and does not compile again from call to call."""

import functools

import pytest
import torch
import transformers

from hf_integration import attach
from hf_integration._reasons import UNTAPPED

from ..models import batch, both, hashed, tiny

pytestmark = pytest.mark.slow
MODES = [
    {},
    {"do_sample": True, "top_k": 20, "top_p": 0.8, "repetition_penalty": 1.1},
    {"do_sample": True, "top_k": 0, "top_p": 0.9},
]


def automatic(model, backend):
    config = transformers.CompileConfig(backend=backend, mode=None, fullgraph=True)
    config._compile_all_devices = True
    return {"cache_implementation": "static", "compile_config": config}


def forward(model, backend):
    model.forward = torch.compile(model.forward, backend=backend, fullgraph=True)
    return {"cache_implementation": "static"}


def whole(model, backend):
    model.compile(backend=backend, fullgraph=True)
    return {"cache_implementation": "static"}


@pytest.fixture(autouse=True)
def nothing_compiled():
    torch.compiler.reset()


@pytest.mark.parametrize("compile_", [automatic, forward, whole])
@pytest.mark.parametrize("before_attach", [False, True])
def test_it_gives_stocks_text_on_the_hashed_head(compile_, before_attach):
    model, reference, graphs = tiny("gemma2"), tiny("gemma2"), []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    inputs = {**batch(model), "max_new_tokens": 5, "min_new_tokens": 5}
    handle = None if before_attach else attach(model, force=True)
    options = compile_(model, backend)
    if before_attach:
        model.generate(**inputs, **options)
        handle = attach(model, force=True)
    model.generate(**inputs, **options)
    compiled = len(graphs)
    for mode in MODES:
        torch.manual_seed(1)
        expected = reference.generate(**inputs, **mode, cache_implementation="static")
        torch.manual_seed(1)
        assert torch.equal(model.generate(**inputs, **mode, **options), expected)
    assert len(graphs) == compiled > 0
    assert handle.stats.steps == 40 and hashed(handle, 0.9)
    with torch.no_grad():
        torch.testing.assert_close(model(**batch(model)).logits, reference(**batch(model)).logits)


def test_beams_under_a_compiled_forward():
    handle = attach(model := tiny(), force=True)
    model.forward = torch.compile(model.forward, backend="eager", dynamic=True)
    options = {**batch(model), "num_beams": 3, "max_new_tokens": 5}
    assert torch.equal(model.generate(**options), tiny().generate(**options)) and hashed(handle, 1)


def test_the_stock_loop_returns_our_logits_and_lets_a_criterion_call_the_model():
    handle = attach(model := tiny(), force=True)
    seen = []

    def criterion(input_ids, scores):
        seen.append(model(input_ids).logits[:, -1].std())
        return torch.zeros(len(input_ids), dtype=torch.bool)

    options = {**batch(model), "max_new_tokens": 3, **automatic(model, "eager")}
    assert torch.equal(*both(model, **options, stopping_criteria=[criterion])) and min(seen) > 1
    ours, expected = both(model, **options, return_dict_in_generate=True, output_logits=True)
    torch.testing.assert_close(ours.logits, expected.logits)
    assert hashed(handle, 1)


def test_generate_itself_may_be_compiled():
    handle, expected = attach(model := tiny(), force=True), tiny().generate(**batch(tiny()), max_new_tokens=3)
    assert torch.equal(torch.compile(model.generate, backend="eager")(**batch(model), max_new_tokens=3), expected)
    assert hashed(handle, 1)


@pytest.mark.parametrize("place", ["a hook", "a layer"])
def test_a_graph_break_in_the_body_keeps_hashing_and_compiles_once(place):
    model, graphs = tiny(), []
    if place == "a hook":
        model.model.layers[0].register_forward_pre_hook(lambda *_: torch._dynamo.graph_break())
    else:
        model.model.layers[0].mlp.forward = torch.compiler.disable(model.model.layers[0].mlp.forward)
    handle, options = attach(model, force=True), automatic(model, lambda graph, _: graphs.append(graph) or graph)
    options["compile_config"].fullgraph = False
    inputs = {**batch(model), "max_new_tokens": 6}
    assert torch.equal(model.generate(**inputs, **options), tiny().generate(**inputs))
    compiled = len(graphs)
    assert torch.equal(model.generate(**inputs, **options), tiny().generate(**inputs))
    assert hashed(handle, 1) and len(graphs) == compiled > 1


@pytest.mark.parametrize("unknown", ["a hook", "a patch", "a graph break"])
def test_a_body_with_code_of_the_users_compiles_once(unknown):
    model, graphs = tiny(), []
    embeddings = model.get_input_embeddings()
    if unknown == "a hook":
        embeddings.register_forward_hook(lambda _, args, out: out * 1)
    elif unknown == "a patch":
        embeddings.forward = functools.partial(lambda module, ids: module.weight[ids], embeddings)
    else:
        embeddings.forward = torch.compiler.disable(embeddings.forward)
    handle, options = attach(model, force=True), automatic(model, lambda graph, _: graphs.append(graph) or graph)
    options["compile_config"].fullgraph = unknown != "a graph break"
    inputs = {**batch(model), "max_new_tokens": 6}
    counts = []
    for _ in range(3):
        assert torch.equal(model.generate(**inputs, **options), tiny().generate(**inputs))
        counts.append(len(graphs))
    assert hashed(handle, 1) and counts[0] == counts[-1] > 0


def test_a_lens_in_a_compiled_body_gets_real_logits():
    def text(attached):
        model = tiny()
        handle = attached and attach(model, force=True)
        model.model.layers[0].mlp.register_forward_hook(lambda _, args, out: out + model.lm_head(out)[..., :32])
        tokens = model.generate(**batch(model), max_new_tokens=4, **automatic(model, "eager"))
        assert not attached or hashed(handle, 1)
        return tokens

    assert torch.equal(text(True), text(False))


def test_a_lens_outside_a_compiled_body_gets_real_logits_and_so_does_the_model():
    """A hook on the decoder itself runs after it has returned, as the model's own call of its head does."""

    def text(attached):
        model = tiny()
        handle = attached and attach(model, force=True)

        def lens(_, args, out):
            out.last_hidden_state = out.last_hidden_state + model.lm_head(out.last_hidden_state)[..., :32]

        model.model.register_forward_hook(lens)
        tokens = model.generate(**batch(model), max_new_tokens=4, **automatic(model, "eager"))
        assert not attached or handle.stats.reasons == {UNTAPPED.cause: 6}
        return tokens

    assert torch.equal(text(True), text(False))
