"""Run, time and grade searches for a step's best continuations."""

import functools
from typing import Any

import torch
from torch import Tensor

from triton_lsh import LSHHead

from . import peers
from .harness import Run
from .peers import Search
from .states import Steps
from .timing import Timing, race
from .workloads import Workload


def hashed(head: LSHHead) -> Search:
    return lambda steps, k: head.top_k(steps.hidden, k, steps.offsets)[1:3]


def _pairs(found: tuple[Tensor, Tensor]) -> Tensor:
    """One number for each (row, word)."""
    return found[0] << 32 | found[1]


def search_all(search: Search, steps: Steps, limit: int | None = None) -> Tensor:
    """One step at a time, as they are timed: a dynamic quantiser's scale depends on the whole batch."""
    parts = zip(steps.hidden[:limit].split(1), steps.offsets[:limit].split(1), strict=True)
    return torch.cat([_pairs(search(Steps(*part), 2 * steps.hidden.shape[1])) for part in parts])


def exact_places(work: Workload, steps: Steps) -> Tensor:
    search = peers.dense(*work.weights, torch.float32)["h @ E.T"]
    rows = steps.hidden.shape[1]
    parts = zip(*(part.split(max(1, 128 // rows)) for part in steps), strict=True)
    return torch.cat([_pairs(search(Steps(*part), 2 * rows)) for part in parts])


def recalls(found: Tensor, exact: Tensor) -> dict[str, float]:
    present = (exact[: len(found), :, None] == found[:, None]).any(-1).double()
    return {
        "best-word recall %": 100 * float(present[:, 0].mean()),
        "continuation recall %": 100 * float(present.mean()),
    }


def race_searches(run: Run, contenders: dict[str, dict[str, Search]], steps: Steps) -> dict[str, tuple[str, Timing]]:
    """For each contender, its fastest variant and that variant's time."""
    turns = run.size(9, 5)
    inputs = [steps.at(turn) for turn in range(turns + 1)]

    def call(search: Search, turn: int) -> Any:
        return search(inputs[turn], 2 * steps.hidden.shape[1])

    calls = {
        f"{name}/{variant}": functools.partial(call, search)
        for name, variants in contenders.items()
        for variant, search in variants.items()
    }
    times = race(calls, run.device, turns)
    return {
        name: min(((variant, times[f"{name}/{variant}"]) for variant in variants), key=lambda pair: pair[1].median)
        for name, variants in contenders.items()
    }
