"""Timing only: random weights and a fixed number of candidates, for shapes that have no trained model here."""

import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import psutil
import torch
from torch import Tensor

from triton_lsh import LSHHead, SignIndex, SignSettings, ops

from . import peers
from .harness import Plot, Run, Table, race, require, timed
from .states import Steps

_CANDIDATES = 1024
# Rows beyond this many are further inputs, each with its own candidates.
_BEAMS = 16
_GEMMA_3_270M = 262144, 640
_SHAPES = [
    *((vocabulary, 768) for vocabulary in (32000, 65536, 128256, 250002, 502570)),
    *((32000, dim) for dim in (512, 2048, 4096)),
    _GEMMA_3_270M,
]


def _with_peak_memory(function: Callable[[], Any], device: str) -> tuple[Any, int]:
    """The result, and the most extra bytes in use meanwhile: resident, sampled every 5 ms, plus allocated on a GPU."""
    process, done = psutil.Process(), threading.Event()

    def in_use() -> int:
        return int(process.memory_info().rss + (torch.cuda.memory_allocated(device) if "cuda" in device else 0))

    def watch() -> None:
        while not done.wait(0.005):
            samples.append(in_use())

    samples, watcher = [in_use()], threading.Thread(target=watch)
    watcher.start()
    try:
        return function(), max(samples) - samples[0]
    finally:
        done.set()
        watcher.join()


def _step(head: LSHHead, steps: Steps, k: int) -> Tensor:
    """The check's result is ignored: random weights give flat scores, which would always fail it."""
    found = head.candidates(steps.hidden, budget=_CANDIDATES)
    return ops.normalise(found.logits, found.rest).flatten(1).topk(k).values


def _shape(run: Run, vocabulary: int, dim: int) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    torch.manual_seed(0)
    weight = torch.empty((vocabulary, dim), device=run.device, dtype=run.dtype).normal_(std=2 / dim**0.5)
    states = torch.randn((max(1280, dim * 3 // 2), dim), device=run.device, dtype=run.dtype)
    build = functools.partial(SignIndex.build, weight, states, None, SignSettings(bits=4, budget=_CANDIDATES))
    (index, memory), seconds = timed(lambda: _with_peak_memory(build, run.device))
    head, label, rows = LSHHead(weight, index), f"{vocabulary:,} × {dim:,}", []
    every = (1, 4, 16, 64, 256, 512) if (vocabulary, dim) == _GEMMA_3_270M else (1, 16)
    for count in every:
        hidden = states[:count].view(-1, min(count, _BEAMS), dim)
        steps, k = Steps(hidden, torch.zeros(hidden.shape[:2], device=run.device)), 2 * hidden.shape[1]
        exact = torch.nn.functional.linear(hidden[0], weight).float().log_softmax(-1).max()
        require(abs(_step(head, steps, k)[0, 0] - exact) < 0.1, "the best score")
        searches: dict[str, Any] = {**peers.dense(weight, None, run.dtype), "sign": functools.partial(_step, head)}
        calls = {name: functools.partial(lambda s, _, at=steps, k=k: s(at, k), s) for name, s in searches.items()}
        times = race(calls, run.device, 5 if count <= _BEAMS else 3)
        ours, dense = times.pop("sign"), min(times.values(), key=lambda timing: timing.median)
        rows.append(
            {"head": label, "rows": count, "dense ms": dense, "ms": ours, "speed-up": dense.median / ours.median}
        )
    size = 100 * index.nbytes / (4 * weight.numel())
    return {"head": label, "build s": seconds, "extra MB": round(memory / 1e6), "% of the fp32 head": size}, rows


def scaling(run: Run) -> Iterator[Table]:
    builds, times = zip(*(_shape(run, *shape) for shape in run.size(_SHAPES, [(32000, 512)])), strict=True)
    title = f"Timing only: random weights, {_CANDIDATES:,} candidates for every {_BEAMS} rows"
    plot = Plot("rows", "speed-up", "head", logarithmic=True)
    yield Table("scaling", title, [row for rows in times for row in rows], plot)
    yield Table("building", "Building a sign index", list(builds))
