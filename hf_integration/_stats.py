"""Counters of what an attached model has done."""

import threading
import warnings
from dataclasses import dataclass, field

_LOCK = threading.Lock()
CHECK_FAILED = "the estimates failed their check"


@dataclass
class Stats:
    """A step is one new token for one input, whatever its number of beams.

    widened_steps needed a second, larger set of candidates. `reasons` splits full_head_steps by cause.
    """

    steps: int = 0
    full_head_steps: int = 0
    widened_steps: int = 0
    reasons: dict[str, int] = field(default_factory=dict)
    _candidates: int = field(default=0, repr=False)
    _said: set[str] = field(default_factory=set, repr=False, compare=False)

    @property
    def mean_candidates(self) -> float:
        """Words scored exactly per step, over the steps that did not use the full head."""
        return self._candidates / max(1, self.steps - self.full_head_steps)

    def _count_hashed(self, steps: int, candidates: int, widened: int) -> None:
        with _LOCK:
            self.steps += steps
            self._candidates += candidates
            self.widened_steps += widened

    def _count_full(self, steps: int, reason: str) -> None:
        with _LOCK:
            self.steps += steps
            self.full_head_steps += steps
            self.reasons[reason] = self.reasons.get(reason, 0) + steps

    def _say_once(self, message: str) -> None:
        with _LOCK:
            new = message not in self._said
            self._said.add(message)
        if new:
            warnings.warn(f"triton-lsh: {message}", stacklevel=2)
