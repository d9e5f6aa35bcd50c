"""Timing only: random weights with a trained model's spread of logits, for shapes that have no trained model here."""

import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from triton_lsh import LSHHead, SignIndex

from ..shared import peers, synthetic
from ..shared.harness import Plot, Run, Table, require
from ..shared.states import Steps
from ..shared.timing import race, timed, with_peak_memory

# Rows beyond this many are further inputs.
_BEAMS = 16
_GEMMA_3_270M = 262144, 640
_SHAPES = [(32000, 512), (32000, 2048), (128256, 768), (151936, 2048), (502570, 768), _GEMMA_3_270M]


def _step(head: LSHHead, steps: Steps, k: int) -> Tensor:
    return head.top_k(steps.hidden, k, steps.offsets).scores


def _shape(run: Run, vocabulary: int, dim: int) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    weight, states = synthetic.head(vocabulary, dim, run.dtype, run.device)
    build = functools.partial(SignIndex.build, weight, states)
    (index, (memory, _)), seconds = timed(lambda: with_peak_memory(build, run.device))
    head = LSHHead(weight, index)
    label = f"{vocabulary:,} × {dim:,}"
    rows = []
    every = (1, 4, 16, 64, 256) if (vocabulary, dim) == _GEMMA_3_270M else (1, 4, 16)
    for count in every:
        hidden = states[:count].view(-1, min(count, _BEAMS), dim)
        steps = Steps(hidden, torch.zeros(hidden.shape[:2], device=run.device))
        k = 2 * hidden.shape[1]
        exact = torch.nn.functional.linear(hidden[0], weight).float().log_softmax(-1).max()
        require(abs(_step(head, steps, k)[0, 0] - exact) < 0.1, "the best score")
        searches: dict[str, Any] = {**peers.dense(weight, None, run.dtype), "sign": functools.partial(_step, head)}
        calls = {name: functools.partial(lambda s, _, at=steps, k=k: s(at, k), s) for name, s in searches.items()}
        times = race(calls, run.device, 5 if count <= _BEAMS else 3)
        ours = times.pop("sign")
        dense = min(times.values(), key=lambda timing: timing.median)
        rows.append(
            {"head": label, "rows": count, "dense ms": dense, "ms": ours, "speed-up": dense.median / ours.median}
            | {"scored": int(head.top_k(hidden, k).scored.max())}
        )
    size = 100 * index.nbytes / (4 * weight.numel())
    return {"head": label, "build s": seconds, "extra MB": round(memory / 1e6), "% of the fp32 head": size}, rows


def scaling(run: Run) -> Iterator[Table]:
    builds, times = zip(*(_shape(run, *shape) for shape in run.size(_SHAPES, [(32000, 512)])), strict=True)
    title = "Timing only: a normalised step on random weights"
    plot = Plot("rows", "speed-up", "head", logarithmic=True)
    yield Table("scaling", title, [row for rows in times for row in rows], plot)
    yield Table("building", "Building a sign index", list(builds))
