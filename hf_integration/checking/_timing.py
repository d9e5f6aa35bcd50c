"""Time several ways of generating the same batch. `check`, `--compare` and the benchmarks all do it here."""

import math
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
import transformers
from torch import Tensor

Generate = Callable[..., Any]
# The fewest timings that get an interval.
MIN_TIMINGS = 8


class Ratio(NamedTuple):
    """A speed-up and its 95% interval, which is unbounded where there were too few timings."""

    value: float
    low: float
    high: float

    @classmethod
    def of(cls, baseline: Sequence[float], ours: Sequence[float]) -> "Ratio":
        """The ratio of the totals of paired times. The interval is by the delta method."""
        ratio = sum(baseline) / sum(ours)
        freedom = len(ours) - 1
        if len(ours) < MIN_TIMINGS:
            return cls(ratio, 0.0, math.inf)
        residuals = [theirs - ratio * own for theirs, own in zip(baseline, ours, strict=True)]
        # Student's t, within 0.005 from 7 degrees of freedom on.
        t = 1.96 + 2.4 / freedom + 3 / freedom**2
        factor = math.exp(t * statistics.stdev(residuals) * math.sqrt(len(ours)) / sum(baseline))
        return cls(ratio, ratio / factor, ratio * factor)

    def __str__(self) -> str:
        if self.high == math.inf:
            return f"{self.value:.2f} (too few timings for an interval)"
        return f"{'no gain' if self.low <= 1 <= self.high else f'{self.value:.2f}'} ({self.low:.2f}–{self.high:.2f})"


def now(device: torch.device) -> float:
    """Seconds, once the device has finished its work."""
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


class Timed(NamedTuple):
    sequences: Tensor
    seconds: float


def seeded(generate: Generate, inputs: dict[str, Any], device: torch.device, seed: int) -> Timed:
    """The caller's random state is left as it was."""
    with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
        torch.default_generator.manual_seed(seed)
        if device.type != "cpu":
            torch.get_device_module(device).set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
        start = now(device)
        output = generate(**inputs)
        return Timed(output["sequences"] if isinstance(output, Mapping) else output, now(device) - start)


class SideBySide:
    """The sides take turns at going first. `seconds` has a list for each, with a time for each batch."""

    def __init__(self, sides: Sequence[Generate], device: torch.device) -> None:
        self._sides = sides
        self._device = device
        self.seconds: list[list[float]] = [[] for _ in sides]

    def warm_up(self, inputs: dict[str, Any]) -> None:
        for side in self._sides:
            seeded(side, {**inputs, "max_new_tokens": 2, "min_new_tokens": None, "min_length": 0}, self._device, 0)

    def run(self, inputs: dict[str, Any], seed: int) -> list[Tensor]:
        """Each side's sequences, from the same seed."""
        count = len(self._sides)
        results = {}
        first = len(self.seconds[0]) % count
        for place in (*range(first, count), *range(first)):
            results[place], seconds = seeded(self._sides[place], inputs, self._device, seed)
            self.seconds[place].append(seconds)
        return [results[place] for place in range(count)]


def head_share(stock: Generate, head: torch.nn.Module, inputs: dict[str, Any], device: torch.device) -> float:
    """Of a call's time, from each entry to the head until its word is chosen.

    It has a run of its own, because waiting for a device there would slow the baseline.
    """
    entered: list[float] = []
    spent: list[float] = []

    class Chosen(transformers.StoppingCriteria):
        def __call__(self, input_ids: Tensor, scores: Any, **kwargs: Any) -> Tensor:
            spent.extend(now(device) - start for start in entered[-1:])
            entered.clear()
            return torch.zeros(len(input_ids), dtype=torch.bool, device=input_ids.device)

    criteria = transformers.StoppingCriteriaList([Chosen(), *(inputs.get("stopping_criteria") or ())])
    with head.register_forward_pre_hook(lambda *_: entered.append(now(device))):
        seconds = seeded(stock, {**inputs, "stopping_criteria": criteria}, device, 0).seconds
    return float(sum(spent) / seconds)
