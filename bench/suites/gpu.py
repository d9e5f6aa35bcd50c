"""Everything that needs a GPU, with no downloads and no data: correctness, races, graphs and speed.

With `--quick --device cpu` and TRITON_INTERPRET=1, the kernels are checked in the interpreter, at toy sizes.
"""

import functools
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
import transformers
from torch import Tensor

from hf_integration import Stats, attach
from hf_integration.checking._check import stock_generate
from hf_integration.checking._timing import Ratio, SideBySide
from triton_lsh import Edits, LSHHead, Penalties, Query, Seeds, SignIndex, WTAIndex, WTASettings, ops, sample_logits
from triton_lsh.ops._registry import OPERATIONS

from ..shared import synthetic
from ..shared.duel import INPUTS
from ..shared.harness import Run, Table, growing
from ..shared.operations import agree, naive_call, recorded, step_calls, tensors_in
from ..shared.peers import draw_on_best
from ..shared.states import Steps
from ..shared.timing import race, same_each_turn
from .modes import MODES

# No model is compiled after this many seconds, so that the whole run stays short.
_LAST_COMPILATION = 300
_SAMPLING: dict[str, Any] = {"temperature": 0.7, "top_k": 50, "top_p": 0.9}


def _attempt(row: dict[str, Any], measure: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """A report is most useful where something fails, so a failure is a result."""
    try:
        return row | measure()
    except Exception as error:
        return row | {"FAILED": f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"}


def _same(first: Tensor, second: Tensor) -> bool:
    """Sums that follow the order of atomics may differ in their last bits."""
    return torch.allclose(first, second, 1e-5, 1e-5, True) if first.is_floating_point() else torch.equal(first, second)


def _variants(sign: LSHHead, wta: LSHHead, hidden: Tensor) -> dict[str, Callable[[], Any]]:
    """A call for each path through the fused kernels. hidden: [rows, dim]."""
    (rows, _) = hidden.shape
    words = len(sign.layer.weight)
    beams = hidden[None]
    number = torch.arange(rows, device=hidden.device)
    seeds = Seeds(number, number)
    ids = number[:, None] + torch.arange(9, device=hidden.device)
    noise = torch.empty((rows, words), device=hidden.device).exponential_()
    edits = Edits(banned=ids[None])
    draws: dict[str, dict[str, Any]] = {
        "chat sampling": {**_SAMPLING, "noise": seeds},
        "greedy": {"temperature": 0},
        "untruncated": {"noise": noise},
        "untruncated, without the proof": {"noise": seeds, "certified": False},
        "top_p and min_p": {"top_p": 0.9, "min_p": 0.01, "noise": seeds},
        "log-probabilities": {**_SAMPLING, "noise": noise, "logprobs": 5},
        "a setting for each row": {"temperature": number % 3 / 2, "top_k": number % 4 * 700, "noise": seeds},
        "bans and penalties": {**_SAMPLING, "noise": seeds, "banned": ids + 9, "penalties": Penalties(ids, 1.3, 0.2)},
    }
    variants: dict[str, Callable[[], Any]] = {"wta, beams": lambda: wta.top_k(beams, 2 * rows)}
    for label, options in draws.items():
        variants[label] = functools.partial(sign.sample, hidden, **options)
        if "certified" not in options:
            variants[f"{label}, dense"] = functools.partial(sample_logits, sign.layer.full(hidden), **options)
    return variants | {
        "one row, sampled": lambda: sign.sample(hidden[:1], noise=noise[:1], **_SAMPLING),
        "one row, the best word": lambda: sign.top_k(beams[:, :1], 1, None, False),
        "beams, without the proof": lambda: sign.top_k(beams, 2 * rows, None, True, False),
        "given tokens": lambda: sign.logprobs(hidden, number),
        "a flat nucleus": lambda: sign.sample(hidden, 3.0, top_p=0.9, noise=seeds),
        "beams with bans": lambda: sign.step(beams, Query(2 * rows, cut=1e-4), None, edits),
        "whole rows": lambda: sign.step(beams, Query(20, cut=1e-4, whole_row=True), None, edits),
        "wta, one row": lambda: wta.top_k(beams[:, :1], 1, None, False),
        "wta, rows apart": lambda: wta.top_k(hidden[:, None], 1),
        "wta with bans": lambda: wta.step(beams, Query(2 * rows), None, edits),
    }


def _check(run: Run, name: str, args: tuple[Any, ...]) -> dict[str, Any]:
    operation = OPERATIONS[name]
    repeats = run.size(200, 1)
    kernel = functools.partial(operation.run_kernel, "gpu") if run.device == "cpu" else operation.run_cuda
    first = kernel(*args)
    if run.device != "cpu" and (cause := ops.missing_kernels(run.device)):
        raise AssertionError(f"its twin ran in its place, because {cause}")
    if not agree(name, first, operation.run_twin(*args)):
        raise AssertionError("it differs from its twin")
    for _ in range(repeats):
        if not all(map(_same, tensors_in(first), tensors_in(kernel(*args)))):
            raise AssertionError("it differs from itself, so it has a race")
    calls = {"kernel": same_each_turn(kernel, *args)}
    if name in ("count_hits", "compact"):
        calls["naive"] = naive_call("gpu", name, args, first)
    if run.device == "cpu":
        return {"equals its twin": True, "equal repeats": repeats}
    times = race(calls, run.device)
    naive = {"naive / kernel": times["naive"].median / times["kernel"].median} if "naive" in times else {}
    return {"equals its twin": True, "equal repeats": repeats, "ms, with its launch": times["kernel"], **naive}


def _captured(step: Callable[[], Any]) -> tuple[Callable[[], Any], Any]:
    step()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        results = step()
    return graph.replay, results


def _beside_dense(run: Run, ours: Callable[[], Any], dense: Callable[[], Any], hidden: Tensor) -> dict[str, Any]:
    """`hidden` is what both read. It gets new values, which a replayed graph has to see."""
    calls = {"ours": ours, "dense": dense}
    scored = {"": int(ours().scored.max())}
    if run.device != "cpu":
        calls["ours in a graph"], replayed = _captured(ours)
        calls["dense in a graph"] = _captured(dense)[0]
        hidden.copy_(hidden.roll(1, -1))
        calls["ours in a graph"]()
        # The scores or the tokens. The rest may differ, where only one of the two uses the dense product.
        if not _same(replayed[0], ours()[0]):
            raise AssertionError("the replayed graph differs from a plain call")
        hidden.copy_(hidden.roll(-1, -1))
        calls["ours in a graph"]()
        scored[" in a graph"] = int(replayed.scored.max())
    times = race({name: same_each_turn(call) for name, call in calls.items()}, run.device, run.size(30, 1))
    row: dict[str, Any] = {}
    for how, words in scored.items():
        ms = times[f"ours{how}"].median
        row |= {f"words scored{how}": words, f"ms{how}": ms, f"speed-up{how}": times[f"dense{how}"].median / ms}
    return row


def _time_head(run: Run, head: LSHHead, states: Tensor, rows: int, certified: bool | None) -> dict[str, Any]:
    hidden = states[None, :rows].clone()
    k = 2 * rows - 1
    normalised = rows > 1

    def ours() -> Any:
        return head.top_k(hidden, k, None, normalised, certified)

    def dense() -> Any:
        logits = torch.nn.functional.linear(hidden, head.layer.weight)
        return (logits.log_softmax(-1, dtype=torch.float32) if normalised else logits).flatten(1).topk(k)

    best = ours()
    logits = hidden[0].float() @ head.layer.weight.float().T
    # wta has no bound, and misses words on random weights.
    found = bool(best.words[0, 0] == logits[best.rows[0, 0]].argmax()) if head.index.bounded else None
    return {"best word found": found} | _beside_dense(run, ours, dense, hidden)


def _time_sampler(run: Run, head: LSHHead, states: Tensor, rows: int, certified: bool) -> dict[str, Any]:
    hidden = states[:rows].clone()
    seeds = Seeds(*torch.arange(rows, device=run.device).repeat(2, 1))

    def ours() -> Any:
        return head.sample(hidden, noise=seeds, certified=certified, **_SAMPLING)

    def dense() -> Any:
        return draw_on_best(torch.nn.functional.linear(hidden, head.layer.weight), **_SAMPLING)

    drawn = ours()
    expected = sample_logits(head.layer.full(hidden), noise=seeds, **_SAMPLING)
    row = {"the full head's tokens": bool(((drawn.tokens == expected.tokens) | drawn.close).all())}
    return row | _beside_dense(run, ours, dense, hidden)


def _time_generate(run: Run, model: Any, handle: Any, options: dict[str, Any]) -> dict[str, Any]:
    tokens = run.size(16, 3)
    handle.stats = Stats()
    options = {"max_new_tokens": tokens, "min_new_tokens": tokens, "do_sample": False, **options}
    calls = [
        {"inputs": torch.arange(10, 26, device=run.device)[None] + 16 * turn, **options}
        for turn in range(run.size(INPUTS, 1))
    ]
    sides = [functools.partial(stock_generate, model), model.generate]
    if not run.quick:
        # At its full length, because a compiled loop is specialised to it.
        SideBySide(sides, model.device).run(calls[0], 0)
    timer = SideBySide(sides, model.device)
    equal = sum(torch.equal(*timer.run(inputs, turn)) for turn, inputs in enumerate(calls))
    return {
        "speed-up": Ratio.of(*timer.seconds),
        "equal %": 100 * equal // len(calls),
        "survivors": round(handle.stats.mean_candidates),
        "on the full head": "; ".join(f"{steps}: {reason}" for reason, steps in handle.stats.reasons.items()),
    }


def _kernels(run: Run, sign: LSHHead, wta: LSHHead, states: Tensor) -> Iterator[dict[str, Any]]:
    step = Steps(states[None], -torch.rand((1, len(states)), device=run.device))
    for (method, name), args in step_calls((sign.layer.weight, None), wta, sign, step).items():
        if method == "wta" and "gpu" in OPERATIONS[name].kernels:
            yield _attempt({"operation": name, "variant": ""}, functools.partial(_check, run, name, args))
    for label, call in _variants(sign, wta, states).items():

        def check(call: Callable[[], Any] = call) -> dict[str, Any]:
            # On a CPU `sign` takes its stages one by one, and the fused step is what a GPU runs.
            with mock.patch("triton_lsh.sign._search.runs_fused", return_value=True):
                calls = recorded(call)
            name = "search" if "search" in calls else "decide"
            return {"operation": name} | _check(run, name, calls[name])

        yield _attempt({"operation": "", "variant": label}, check)


def _hashed_heads(run: Run, shapes: dict[str, Any]) -> Iterator[tuple[str, LSHHead, Tensor]]:
    for label, (_, sizes) in shapes.items():
        weight, states = synthetic.head(sizes[0], sizes[1], run.dtype, run.device)
        yield label, LSHHead(weight, SignIndex.build(weight, states)), states


def _draws(run: Run, shapes: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for label, sign, states in _hashed_heads(run, shapes):
        for count, certified in itertools.product(run.size((1, 8, 32, 128), (2,)), (False, True)):
            row = {"head": label, "rows": count, "certified": certified}
            yield _attempt(row, functools.partial(_time_sampler, run, sign, states, count, certified))


def _steps(run: Run, shapes: dict[str, Any], wta: LSHHead) -> Iterator[dict[str, Any]]:
    """`wta` is for the first of the shapes."""
    for number, (label, sign, states) in enumerate(_hashed_heads(run, shapes)):
        cases: list[tuple[LSHHead, int, bool | None]] = [
            (sign, count, certified) for count in run.size((1, 4, 16), (1, 2)) for certified in (False, True)
        ]
        cases += [(wta, count, None) for count in run.size((1, 12, 48), (2,)) if not number]
        for head, count, certified in cases:
            row = {"head": label, "method": head.index.method, "rows": count, "certified": certified}
            yield _attempt(row, functools.partial(_time_head, run, head, states, count, certified))


def _calls(run: Run, shapes: dict[str, Any], start: float) -> Iterator[dict[str, Any]]:
    compiling = transformers.CompileConfig(**run.size({}, {"backend": "eager", "mode": None}))
    compiling._compile_all_devices = True
    modes = {
        **{mode: MODES[mode] for mode in ("greedy", "chat sampling", "4 beams")},
        "greedy, compiled": {"cache_implementation": "static", "compile_config": compiling},
    }
    for label, (kind, sizes) in shapes.items():
        model = synthetic.model(kind, sizes, run.dtype, run.device)
        with attach(model, cache=False, progress=False, force=run.quick) as handle:
            for mode, options in modes.items():
                row = {"model": label, "mode": mode}
                if "compile_config" in options and time.monotonic() - start > _LAST_COMPILATION:
                    yield row | {"skipped": "no time left to compile"}
                else:
                    yield _attempt(row, functools.partial(_time_generate, run, model, handle, options))


def gpu(run: Run) -> Iterator[Table]:
    if run.device == "cpu":
        from triton import knobs

        if not (run.quick and knobs.runtime.interpret):
            raise ValueError(
                "this suite needs CUDA. Without it, run it with --quick --device cpu and TRITON_INTERPRET=1"
            )
    start = time.monotonic()
    shapes = run.size(synthetic.SHAPES, synthetic.TOY_SHAPES)
    count = run.size(12, 2)
    title = f"State to sampled token on {run.device}: random weights. The target is 2.5 in a graph, up to 32 rows"
    yield from growing("gpu-sampler", f"{title}, without the proof", _draws(run, shapes))

    label, sign, states = next(_hashed_heads(run, shapes))
    weight = sign.layer.weight
    wta = LSHHead(weight, WTAIndex.build(weight, states, None, WTASettings(bands=run.size(500, 16))))
    title = f"Triton kernels on {label}'s head, {count} rows"
    yield from growing("gpu-kernels", title, _kernels(run, sign, wta, states[:count]))
    title = f"State to top-k on {run.device}, beside the dense head: random weights"
    yield from growing("gpu-head", title, _steps(run, shapes, wta))
    title = f"generate() on {run.device}, beside stock: random weights"
    yield from growing("gpu-generate", title, _calls(run, shapes, start))
