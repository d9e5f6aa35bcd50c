"""Continuous batching, beside the same engine unattached."""

import threading
import time

import pytest
import torch
import transformers

from hf_integration import _private, attach
from hf_integration._entry import suspended
from hf_integration._reasons import CLOSE, UNTAPPED
from hf_integration.loops._batching import _Batching

from ..models import hashed, tiny

pytestmark = pytest.mark.skipif(
    _private.changed(_private.BATCHING_CONTRACTS) is not None, reason="this transformers has another batching engine"
)
PROMPTS = [list(range(10 + 7 * row, 14 + 8 * row)) for row in range(6)]
SAMPLED = {"do_sample": True, "temperature": 1.4, "top_k": 50, "top_p": 0.9}


def engine(**options):
    return transformers.ContinuousBatchingConfig(
        num_blocks=32, page_size=32, max_batch_tokens=64, auto_switch_to_flash=False, **options
    )


def generation(**options):
    return transformers.GenerationConfig(max_new_tokens=8, eos_token_id=2, pad_token_id=1, **options)


def session(model, settings, config, requests):
    """Every request is queued before the engine starts, so both sides batch them alike. They leave one by one."""
    manager = model.init_continuous_batching(generation(**settings), config)
    for number, (prompt, own) in enumerate(zip(PROMPTS, requests, strict=True)):
        manager.add_request(prompt, request_id=str(number), max_new_tokens=4 + number, **own)
    torch.manual_seed(0)
    manager.start()
    try:
        results = sorted((manager.get_result(timeout=120) for _ in PROMPTS), key=lambda result: result.request_id)
    finally:
        manager.stop()
        manager.destroy()
    assert not any(result.error for result in results)
    return [result.generated_tokens for result in results], [value for result in results for value in result.logprobs]


def assert_as_stock(model, settings, requests=({},) * 6, **options):
    ours = session(model, settings, engine(**options), requests)
    with suspended(model):
        expected = session(model, settings, engine(**options), requests)
    assert ours[0] == expected[0] and ours[1] == pytest.approx(expected[1], abs=1e-3)
    assert bool(ours[1]) == options.get("return_logprobs", False)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("logprobs", [False, True])
@pytest.mark.parametrize(
    "settings",
    [{"do_sample": False}, SAMPLED, {"do_sample": True, "top_k": 0}, {"do_sample": True, "top_k": 0, "top_p": 0.8}],
    ids=str,
)
def test_requests_that_join_and_leave_get_stocks_tokens(settings, logprobs, dtype):
    handle = attach(model := tiny(vocabulary=9000, dtype=dtype), force=True)
    assert_as_stock(model, settings, return_logprobs=logprobs, max_requests_per_batch=4)
    assert handle.stats.steps == sum(range(4, 10)) and hashed(handle, 0.3 if logprobs else 0.85)


@pytest.mark.slow
def test_settings_for_each_request():
    handle = attach(model := tiny(), force=True)
    requests = [{"temperature": 0.5 + row / 2, "top_k": 3 + 40 * row, "top_p": 1 - row / 10} for row in range(6)]
    assert_as_stock(model, SAMPLED, requests, per_request_processors=True, return_logprobs=True)
    assert hashed(handle, 0.9)


@pytest.mark.slow
@pytest.mark.parametrize("replays", [False, True])
def test_a_close_draw_is_repeated_with_and_without_graphs(replays, monkeypatch):
    """A replayed graph writes to the tensors that it was captured with, and sets no attribute. So does the stand-in."""
    step, start, captured, replayed = _Batching.step, _Batching.__init__, {}, []

    def starting(batching, *args):
        start(batching, *args)
        batching._replays = True

    def replaying(batching, model, batch, *args):
        rows, attributes = len(batch["logits_indices"]), dict(vars(batching))
        replayed.append(rows in captured)
        vars(batching).update(captured.setdefault(rows, attributes))
        step(batching, model, batch, *args)
        vars(batching).update(attributes)

    if replays:
        monkeypatch.setattr(_Batching, "__init__", starting)
        monkeypatch.setattr(_Batching, "step", replaying)
    model = tiny(dtype=torch.bfloat16)
    model.lm_head.weight.data[:] = model.lm_head.weight.data[torch.arange(1668) % 139]
    handle = attach(model, force=True)
    # A sort that keeps the other end of a tie than our sampler does, as torch's may.
    sort = torch.sort
    monkeypatch.setattr(
        torch, "sort", lambda x, descending, **_: [part.flip(-1) for part in sort(x, descending=True, stable=True)]
    )
    settings = {"do_sample": True, "top_k": 0, "top_p": 0.5}
    assert_as_stock(model, settings)
    assert handle.stats.reasons[CLOSE.cause] > 0 and any(replayed) == replays
    captured.clear()
    monkeypatch.setattr("hf_integration.loops._batching.unless_close", lambda drawn: drawn.tokens)
    with pytest.raises(AssertionError):
        assert_as_stock(model, settings)


@pytest.mark.slow
def test_a_step_that_the_tap_misses_is_drawn_as_stock_draws_it(monkeypatch):
    handle = attach(model := tiny(), force=True)
    monkeypatch.setattr("hf_integration.model._tap.Tap.accepts", lambda tap: False)
    assert_as_stock(model, SAMPLED, return_logprobs=True)
    assert handle.stats.reasons == {UNTAPPED.cause: handle.stats.steps}


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("graphs", [False, True])
@pytest.mark.parametrize("ahead", [False, True])
@pytest.mark.parametrize("settings", [{"do_sample": False}, SAMPLED], ids=["greedy", "sampled"])
def test_on_cuda(settings, ahead, graphs):
    handle = attach(model := tiny().cuda(), force=True)
    assert_as_stock(model, settings, return_logprobs=True, use_cuda_graph=graphs, use_async_batching=ahead)
    assert hashed(handle, 0.5)


@pytest.mark.slow
def test_generate_batch():
    handle = attach(model := tiny(), force=True)

    def texts():
        torch.manual_seed(0)
        found = model.generate_batch(PROMPTS, generation(do_sample=False), continuous_batching_config=engine())
        return [result.generated_tokens for result in found.values()]

    ours = texts()
    assert hashed(handle, 1)
    handle.detach()
    assert ours == texts() and "forward" not in vars(model.lm_head)


@pytest.mark.slow
def test_a_compiled_step_is_one_graph():
    handle, graphs = attach(model := tiny(), force=True), []

    def backend(graph, inputs):
        graphs.append(str(graph.graph))
        return graph

    config = transformers.CompileConfig(backend=backend, mode=None, fullgraph=False, dynamic=True)
    assert_as_stock(model, SAMPLED, decode_compile_config=config, varlen_compile_config=config)
    assert hashed(handle, 1) and any("triton_lsh.estimate" in graph and "exponential_" in graph for graph in graphs)


@pytest.mark.slow
def test_a_kept_manager_follows_new_weights_a_hook_and_detach():
    handle, reference = attach(model := tiny(), force=True), tiny()

    def tokens(model):
        options = {"continuous_batching_config": engine(), "persistent_manager": True}
        found = model.generate_batch(PROMPTS[:2], generation(do_sample=False), **options)
        return [result.generated_tokens for result in found.values()]

    assert tokens(model) == tokens(reference)
    for each in (model, reference):
        each.lm_head.weight.data.neg_()
    assert tokens(model) == tokens(reference) and hashed(handle, 1)
    for each in (model, reference):
        each.lm_head.register_forward_hook(lambda _, args, logits: logits.flip(-1))
    with pytest.warns(UserWarning, match="forward hook"):
        assert tokens(model) == tokens(reference) and handle.stats.full_head_steps > 0
    handle.detach()
    steps = handle.stats.steps
    assert tokens(model) == tokens(reference) and handle.stats.steps == steps


@pytest.mark.slow
def test_another_processor_gets_the_full_head_and_is_counted():
    handle = attach(model := tiny(), force=True)
    with pytest.warns(UserWarning, match="TypicalLogitsWarper"):
        assert_as_stock(model, {"do_sample": True, "typical_p": 0.5})
    assert handle.stats.full_head_steps == handle.stats.steps > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "odd",
    [{"top_p": -0.5}, {"top_p": 7.0}, {"temperature": torch.inf}, {"temperature": -1.0}, {"temperature": 1e-10}],
    ids=str,
)
def test_a_requests_odd_setting_means_what_it_means_to_stock(odd):
    handle = attach(model := tiny(), force=True)
    assert_as_stock(model, SAMPLED, [odd, *[{}] * 5], per_request_processors=True)
    assert handle.stats.full_head_steps < handle.stats.steps


def mistakes_after_a_pause(model, change, reference, **options):
    """`change` gives the model the head that `reference` has. Counts the later tokens that are not that head's best."""
    manager = model.init_continuous_batching(generation(do_sample=False), engine(**options))
    manager.add_request(PROMPTS[0], streaming=True, max_new_tokens=40, eos_token_id=-1)
    began, deliver = threading.Event(), manager.output_router.deliver_batch

    def deliver_and_wait(outputs):
        """The engine waits after its first token, so that the pause cannot come late."""
        deliver(outputs)
        if not began.is_set():
            began.set()
            while not manager.background_thread_status.is_pause_requested():
                time.sleep(0.001)

    manager.output_router.deliver_batch = deliver_and_wait
    manager.start()
    try:
        assert began.wait(120)
        with manager.pause():
            change()
            [request] = manager.batch_processor.scheduler.active_requests.values()
            so_far = len(request.generated_tokens)
        while not (result := manager.get_result(timeout=120)).is_finished():
            assert not result.error
    finally:
        manager.stop()
        manager.destroy()
    with torch.no_grad():
        logits = reference(torch.tensor([PROMPTS[0] + result.generated_tokens[:-1]])).logits[0, -40:]
    gaps = logits.amax(1) - logits.gather(1, torch.tensor(result.generated_tokens)[:, None])[:, 0]
    return int((gaps[so_far:] > 1e-3).sum())


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [False, True])
def test_one_value_written_in_a_pause_is_in_the_next_token(compiled, monkeypatch):
    monkeypatch.setattr("hf_integration.model._speed._SMALL_HEAD", 0)
    config = transformers.CompileConfig(backend="aot_eager", mode=None, fullgraph=False, dynamic=True)
    options = {"decode_compile_config": config} if compiled else {}
    handle, reference = attach(model := tiny()), tiny()
    reference.lm_head.weight.data[1000, 17] = 60
    assert not mistakes_after_a_pause(
        model, lambda: model.lm_head.weight.data[1000, 17].fill_(60), reference, **options
    )
    assert hashed(handle, 0.8)


@pytest.mark.slow
def test_an_optimiser_on_another_thread_fails_no_request(monkeypatch):
    monkeypatch.setattr("hf_integration.model._speed._SMALL_HEAD", 0)
    handle, done = attach(model := tiny()), threading.Event()

    def train():
        while not done.wait(0.002):
            with torch.no_grad():
                model.lm_head.weight.add_(1e-4)

    (trainer := threading.Thread(target=train)).start()
    try:
        assert all(session(model, SAMPLED, engine(), [{}] * 6)[0])
    finally:
        done.set()
        trainer.join()
    before = handle.stats.steps - handle.stats.full_head_steps
    assert_as_stock(model, SAMPLED)
    assert handle.stats.steps - handle.stats.full_head_steps > before
