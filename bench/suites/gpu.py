"""Everything that needs a GPU, with no downloads and no data: correctness, races, graphs and speed.

With `--quick --device cpu` and TRITON_INTERPRET=1, the kernels are checked in the interpreter, at toy sizes.
"""

import functools
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
import transformers
from torch import Tensor

from hf_integration import Stats, attach
from hf_integration.checking._check import stock_generate
from hf_integration.checking._timing import Ratio, SideBySide
from triton_lsh import Edits, LSHHead, Penalties, Query, Seeds, SignIndex, WTAIndex, WTASettings, ops, sample_logits
from triton_lsh.ops._devices import cpu_backend
from triton_lsh.ops._registry import OPERATIONS

from ..shared import synthetic
from ..shared.duel import INPUTS
from ..shared.harness import Run, Table, growing, require
from ..shared.operations import Calls, agree, bytes_moved, naive_call, operation, recorded, tensors_in
from ..shared.peers import draw_on_best
from ..shared.timing import race, same_each_turn
from .modes import MODES

# No model is compiled after this many seconds, so that the whole run stays short.
_LAST_COMPILATION = 300
_SAMPLING: dict[str, Any] = {"temperature": 0.7, "top_k": 50, "top_p": 0.9}
_LEGEND = {
    "variant": "the kind of step whose arguments the operation gets",
    "operation": "one of `triton_lsh.ops`, or what it is compared with",
    "equals its twin": "its results are those of its specification in plain torch",
    "equal repeats": "how many further calls gave the same results, which a race would spoil",
    "head": "the model whose shape the random head has",
    "model": "the model whose shape the random weights have",
    "method": "the kind of index",
    "mode": "the options of `generate()`",
    "rows": "the states in one step",
    "certified": "True rules words out by the proof, and False by the statistical bound",
    "MB": "the least that it must read and write",
    "GB/s": "those bytes over its time, which on a GPU is the time in a graph",
    "naive / kernel": "how many times as long the paper's naive kernel takes",
    "the full head's tokens": "the draws are those from every word's logit",
    "best word found": "the best word is that of the dense product. `wta` does not promise it",
    "words scored": "the most words that any row scored exactly. All of them means that the dense product was faster",
    "ms": "the median time of a plain call, with the host's launches, and with the caches evicted before it",
    "speed-up": "the time of the dense head in torch's own operations, or of stock `generate()`, over ours",
    "words scored in a graph": "as *words scored*, in a replayed CUDA graph",
    "ms in a graph": "as *ms*, for a replayed CUDA graph, which leaves out the host's launches",
    "speed-up in a graph": "as *speed-up*, with both in CUDA graphs",
    "equal %": "the share of calls whose text is stock's",
    "survivors": "the mean number of words scored exactly in a step",
    "on the full head": "the steps that did not hash, and why",
    "skipped": "why it did not run",
    "FAILED": "the error",
}


def _attempt(row: dict[str, Any], measure: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """A report is most useful where something fails, so a failure is a result."""
    try:
        return row | measure()
    except Exception as error:
        return row | {"FAILED": f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"}


def _same(first: Tensor, second: Tensor) -> bool:
    """Sums that follow the order of atomics may differ in their last bits."""
    return torch.allclose(first, second, 1e-5, 1e-5, True) if first.is_floating_point() else torch.equal(first, second)


def _variants(sign: LSHHead, wta: LSHHead, hidden: Tensor, quick: bool) -> dict[str, Callable[[], Any]]:
    """A call for each path through the kernels. hidden: [rows, dim]."""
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
    for label, options in itertools.islice(draws.items(), 1 if quick else None):
        variants[label] = functools.partial(sign.sample, hidden, **options)
        if "certified" not in options:
            variants[f"{label}, dense"] = functools.partial(sample_logits, sign.layer.full(hidden), **options)
    others: dict[str, Callable[[], Any]] = {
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
    return variants if quick else variants | others


def _check(run: Run, name: str, args: tuple[Any, ...]) -> dict[str, Any]:
    kernel, repeats = functools.partial(operation(name), *args), run.size(200, 1)
    first = kernel()
    if cause := ops.missing_kernels(run.device):
        raise AssertionError(f"its twin ran in its place, because {cause}")
    if not agree(name, args, first, OPERATIONS[name].run_twin(*args)):
        raise AssertionError("it differs from its twin")
    for _ in range(repeats):
        if not all(map(_same, tensors_in(first), tensors_in(kernel()))):
            raise AssertionError("it differs from itself, so it has a race")
    return {"equals its twin": True, "equal repeats": repeats}


def _hashed_calls(step: Callable[[], Any]) -> Calls:
    """A recorded step goes by an earlier call's choice between hashing and the dense product, so record it first."""
    return {label: call for label, call in recorded(step).items() if "gpu" in OPERATIONS[call[0]].kernels}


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
    for variant, step in _variants(sign, wta, states, run.quick).items():
        for label, call in _hashed_calls(step).items():
            yield _attempt({"variant": variant, "operation": label}, functools.partial(_check, run, *call))


def _time_alone(run: Run, call: Callable[[], Any], moved: int, naive: Any = None) -> dict[str, Any]:
    calls = {"ms": same_each_turn(call)}
    if run.device != "cpu":
        calls["ms in a graph"] = same_each_turn(_captured(call)[0])
        calls |= {"naive": naive} if naive else {}
    times = {name: timing.median for name, timing in race(calls, run.device, run.size(30, 1)).items()}
    compared = {"naive / kernel": times.pop("naive") / times["ms"]} if "naive" in times else {}
    return times | {"MB": moved / 1e6, "GB/s": moved / times.get("ms in a graph", times["ms"]) / 1e6} | compared


def _stages(run: Run, head: LSHHead, hidden: Tensor) -> Iterator[dict[str, Any]]:
    """Each stage of a sampled step alone, then all of them in turn, and the dense product with our sampler."""
    seeds = Seeds(*torch.arange(len(hidden), device=run.device).repeat(2, 1))
    calls = _hashed_calls(lambda: head.sample(hidden, noise=seeds, **_SAMPLING))
    kernels = {label: functools.partial(operation(name), *args) for label, (name, args) in calls.items()}
    row, total = {"method": head.index.method, "rows": len(hidden)}, 0
    for label, (name, args) in calls.items():
        results = kernels[label]()
        total += (moved := bytes_moved(name, args, results))
        has_naive = head.index.method == "wta" and name in ("count_hits", "compact") and len(hidden) == 1
        naive = naive_call("gpu", name, args, results) if has_naive else None
        yield _attempt(row | {"operation": label}, functools.partial(_time_alone, run, kernels[label], moved, naive))

    logits = head.layer.dense(hidden)
    others = {
        "the whole step": (lambda: [kernel() for kernel in kernels.values()], total),
        "dense: the product": (lambda: head.layer.dense(hidden), head.layer.weight.nbytes + logits.nbytes),
        "dense: decide": (lambda: sample_logits(logits, noise=seeds, **_SAMPLING), logits.nbytes),
    }
    for label, (call, moved) in others.items():
        yield _attempt(row | {"operation": label}, functools.partial(_time_alone, run, call, moved))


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
    if run.device == "cpu" and not (run.quick and cpu_backend() == "gpu"):
        raise ValueError("this suite needs CUDA. Without it, run it with --quick --device cpu and TRITON_INTERPRET=1")
    start = time.monotonic()
    shapes = run.size(synthetic.SHAPES, synthetic.TOY_SHAPES)
    label, sign, states = next(_hashed_heads(run, shapes))
    weight = sign.layer.weight
    wta = LSHHead(weight, WTAIndex.build(weight, states, None, WTASettings(bands=run.size(500, 16))))

    count = run.size(12, 2)
    title = f"Every Triton kernel beside its twin, on {label}'s head, {count} rows"
    for table in growing("gpu-kernels", title, _kernels(run, sign, wta, states[:count]), _LEGEND):
        yield table
    require(not any("FAILED" in row for row in table.rows), "a kernel failed its check")

    sizes = itertools.product((sign, wta), run.size((1, 8, 32), (1,)))
    stages = (row for head, count in sizes for row in _stages(run, head, states[:count]))
    tables = {
        "gpu-stages": (f"The stages of a sampled step on {label}'s head", stages),
        "gpu-sampler": ("State to sampled token, beside the dense head", _draws(run, shapes)),
        "gpu-head": ("State to top-k, beside the dense head", _steps(run, shapes, wta)),
        "gpu-generate": ("generate(), beside stock", _calls(run, shapes, start)),
    }
    for name, (title, rows) in tables.items():
        yield from growing(name, f"{title}, on {run.device}: random weights", rows, _LEGEND)
