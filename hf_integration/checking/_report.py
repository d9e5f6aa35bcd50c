"""What `check` found, in words."""

from dataclasses import dataclass
from typing import NamedTuple

_WORTHWHILE = 1.05


class Difference(NamedTuple):
    input: str
    stock: str
    attached: str


class Departure(NamedTuple):
    """A reason for leaving the fast path. `steps` is 0 where it cost only the loop's shortcuts."""

    reason: str
    steps: int
    advice: str


@dataclass(frozen=True, kw_only=True)
class Report:
    """speedup: stock's time over ours, with its 95% `interval`. It is loop_speedup * hashing_speedup.

    head_share: of stock's time, in the head and in choosing from its scores.
    equal_share: of the outputs, by their text.
    """

    inputs: int
    head_share: float
    speedup: float
    equal_share: float
    differences: list[Difference]
    steps: int
    full_head_steps: int
    mean_candidates: float
    verdict: str
    interval: tuple[float, float]
    timings: int
    loop_speedup: float
    hashing_speedup: float
    departures: list[Departure]

    @property
    def limit(self) -> float:
        """What a free head would gain in stock's loop."""
        return 1 / max(1 - self.head_share, 1e-3)

    def _beyond_the_limit(self) -> str:
        if self.hashing_speedup > self.limit:
            return f"; a free head gives {self.limit:.2f}x, so the rest is noise, or a shorter time in the body"
        if self.speedup > self.limit:
            return f"; the total is past a free head's {self.limit:.2f}x through the loop's own savings, or noise"
        return ""

    def __str__(self) -> str:
        low, high = self.interval
        lines = [
            f"inputs:                 {self.inputs}",
            f"head's share of time:   {self.head_share:.0%}, so a free head would give {self.limit:.2f}x",
            f"speed-up over stock:    {self.speedup:.2f}x ({low:.2f} to {high:.2f}, from {self.timings} timings)",
            f"  from the loop:        {self.loop_speedup:.2f}x",
            f"  from hashing:         {self.hashing_speedup:.2f}x{self._beyond_the_limit()}",
            f"outputs equal to stock: {self.equal_share:.1%}",
            f"steps on the full head: {self.full_head_steps} of {self.steps}",
            f"mean candidates:        {self.mean_candidates:.0f}",
        ]
        for reason, steps, remedy in self.departures:
            lines.append(f"left the fast path{f' in {steps} steps' if steps else ''}: {reason}")
            lines += [f"  {remedy}"] if remedy else []
        for difference in self.differences:
            lines += [
                f"differs: {difference.input!r}",
                f"  stock:    {difference.stock!r}",
                f"  attached: {difference.attached!r}",
            ]
        return "\n".join([*lines, self.verdict])


def verdict(
    speedup: float, interval: tuple[float, float], head_share: float, differing: int, outputs: int, full_share: float
) -> str:
    low, high = interval
    cause = "most steps needed the full head" if full_share > 0.5 else f"the head takes {head_share:.0%} of the time"
    changed = f" {differing} of {outputs} outputs changed. Read them first." if differing else ""
    if low <= 1 <= high:
        return f"No gain that we can tell from noise: {low:.2f}x to {high:.2f}x stock's speed, and {cause}.{changed}"
    if speedup < _WORTHWHILE:
        return f"This will not help here: it ran at {speedup:.2f}x stock's speed, and {cause}.{changed}"
    if differing:
        return f"This is {speedup:.2f}x as fast, but{changed}"
    return f"This helps: the same outputs, {low:.2f} to {high:.2f} times as fast."
