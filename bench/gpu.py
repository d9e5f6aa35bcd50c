"""Everything that needs a GPU, with no downloads and no data: correctness, races, graphs and speed.

With `--quick --device cpu` and TRITON_INTERPRET=1, the kernels are checked in the interpreter, at toy sizes.
"""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
import transformers
from torch import Tensor

from hf_integration import Stats, attach
from triton_lsh import LSHHead, SignIndex, WTAIndex, WTASettings

from . import synthetic
from .harness import Run, Table, race, timed
from .kernels import OPERATIONS, agree, naive_call, tensors_in
from .modes import MODES
from .stages import same_each_turn, step_calls
from .states import Steps

# No model is compiled after this many seconds, so that the whole run stays short.
_LAST_COMPILATION = 300


def _attempt(row: dict[str, Any], measure: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """A report is most useful where something fails, so a failure is a result."""
    try:
        return row | measure()
    except Exception as error:
        return row | {"FAILED": f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"}


def _check(run: Run, name: str, args: tuple[Any, ...]) -> dict[str, Any]:
    operation, repeats = OPERATIONS[name], run.size(200, 1)
    kernel = functools.partial(operation.run_kernel, "gpu") if run.device == "cpu" else operation.run_cuda
    first = kernel(*args)
    if not agree(name, first, operation.run_twin(*args)):
        raise AssertionError("it differs from its twin")
    for _ in range(repeats):
        if not all(map(torch.equal, tensors_in(first), tensors_in(kernel(*args)))):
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


def _time_head(run: Run, head: LSHHead, states: Tensor, rows: int, certified: bool) -> dict[str, Any]:
    hidden, k, normalised = states[None, :rows].clone(), 2 * rows - 1, rows > 1

    def ours() -> Any:
        return head.top_k(hidden, k, None, normalised, certified)

    def dense() -> Any:
        logits = torch.nn.functional.linear(hidden, head.layer.weight)
        return (logits.log_softmax(-1, dtype=torch.float32) if normalised else logits).flatten(1).topk(k)

    calls = {"ours": ours, "dense": dense}
    row: dict[str, Any] = {}
    if run.device != "cpu":
        calls["ours in a graph"], replayed = _captured(ours)
        calls["dense in a graph"] = _captured(dense)[0]
        hidden.copy_(states[None, -rows:])
        calls["ours in a graph"]()
        if not all(map(torch.equal, replayed, ours())):
            raise AssertionError("the replayed graph differs from a plain call")
    best, logits = ours(), hidden[0].float() @ head.layer.weight.float().T
    row["best word found"] = bool(best.words[0, 0] == logits[best.rows[0, 0]].argmax())
    times = race({name: same_each_turn(call) for name, call in calls.items()}, run.device, run.size(30, 1))
    for how in ("", " in a graph") if run.device != "cpu" else ("",):
        row |= {
            f"ms{how}": times[f"ours{how}"],
            f"speed-up{how}": times[f"dense{how}"].median / times[f"ours{how}"].median,
        }
    return row | {"survivors": int(best.scored[0])}


def _time_generate(run: Run, model: Any, handle: Any, options: dict[str, Any]) -> dict[str, Any]:
    prompt, tokens = torch.arange(10, 26, device=run.device)[None], run.size(32, 3)
    options = {"max_new_tokens": tokens, "min_new_tokens": tokens, "do_sample": False, **options}
    sides = {"stock": functools.partial(type(model).generate, model), "ours": model.generate}
    seconds: dict[str, list[float]] = {name: [] for name in sides}
    outputs, handle.stats = {}, Stats()
    for _ in range(run.size(5, 1)):
        for name, generate in sides.items():
            torch.manual_seed(0)
            outputs[name], taken = timed(functools.partial(generate, prompt, **options))
            seconds[name].append(taken)
    return {
        "speed-up": min(seconds["stock"]) / min(seconds["ours"]),
        "equal": torch.equal(*outputs.values()),
        "survivors": round(handle.stats.mean_candidates),
        "on the full head": "; ".join(f"{steps}: {reason}" for reason, steps in handle.stats.reasons.items()),
    }


def gpu(run: Run) -> Iterator[Table]:
    if run.device == "cpu":
        from triton import knobs

        if not (run.quick and knobs.runtime.interpret):
            raise ValueError(
                "this suite needs CUDA. Without it, run it with --quick --device cpu and TRITON_INTERPRET=1"
            )
    start, shapes, rows = time.monotonic(), run.size(synthetic.SHAPES, synthetic.TOY_SHAPES), []
    for number, (label, (_, sizes)) in enumerate(shapes.items()):
        weight, states = synthetic.head(sizes[0], sizes[1], run.dtype, run.device)
        head = LSHHead(weight, SignIndex.build(weight, states))
        if not number:
            wta = LSHHead(weight, WTAIndex.build(weight, states, None, WTASettings(bands=run.size(500, 16))))
            count = run.size(12, 2)
            step = Steps(states[None, :count], -torch.rand((1, count), device=run.device))
            calls = step_calls((weight, None), wta, head, step)
            checks = [
                _attempt({"operation": name}, functools.partial(_check, run, name, args))
                for (_, name), args in calls.items()
            ]
            yield Table("gpu-kernels", f"Triton kernels on {label}'s head, {count} rows", checks)
        for count, certified in run.size(((1, False), (1, True), (4, False), (16, False)), ((1, True), (2, False))):
            row = {"head": label, "rows": count, "certified": certified}
            rows.append(_attempt(row, functools.partial(_time_head, run, head, states, count, certified)))
    yield Table("gpu-head", f"State to top-k on {run.device}, beside the dense head: random weights", rows)

    compiling = transformers.CompileConfig(**run.size({}, {"backend": "eager", "mode": None}))
    compiling._compile_all_devices = True
    modes = {
        **{mode: MODES[mode] for mode in ("greedy", "chat sampling", "4 beams")},
        "greedy, compiled": {"cache_implementation": "static", "compile_config": compiling},
    }
    rows = []
    for label, (kind, sizes) in shapes.items():
        model = synthetic.model(kind, sizes, run.dtype, run.device)
        with attach(model, cache=False, progress=False, **run.size({}, {"budget": 64})) as handle:
            for mode, options in modes.items():
                row = {"model": label, "mode": mode}
                if "compile_config" in options and time.monotonic() - start > _LAST_COMPILATION:
                    rows.append(row | {"skipped": "no time left to compile"})
                else:
                    rows.append(_attempt(row, functools.partial(_time_generate, run, model, handle, options)))
    yield Table("gpu-generate", f"generate() on {run.device}, beside stock: random weights", rows)
