"""Counters of what an attached model has done."""

import threading
import warnings
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ._reasons import CLOSE, EVERY_WORD, Reason

_LOCK = threading.RLock()
_COUNTERS = frozenset({"steps", "full_head_steps", "reasons", "_candidates"})
_PENDING_STEPS = 512


@dataclass(repr=False)
class Stats:
    """A step is one use of the head for one input, whatever its number of beams.

    That is one for each new token. An input that has ended counts for as long as it stays in its batch, and a verifier
    counts each position that it checks. `reasons` splits full_head_steps by cause. widened_steps had a near tie between
    beams, which sharper normalisers resolved. Counts of hashed steps stay on their device until one of these is read.
    """

    steps: int = 0
    full_head_steps: int = 0
    widened_steps: int = 0
    reasons: dict[str, int] = field(default_factory=dict)
    _candidates: int = field(default=0, repr=False)
    _said: set[str] = field(default_factory=set, repr=False, compare=False)
    _advice: dict[str, str] = field(default_factory=dict, repr=False, compare=False)

    def __post_init__(self) -> None:
        # By (rows, limit, device): each step's `scored`, and the totals of earlier ones.
        self._pending: dict[tuple[int, int, torch.device], tuple[list[Tensor], list[Tensor]]] = {}

    def __getattribute__(self, name: str) -> Any:
        if name in _COUNTERS and self._pending:
            self._read_pending()
        return object.__getattribute__(self, name)

    def __getstate__(self) -> dict[str, Any]:
        return {"reasons": dict(self.reasons), "_pending": {}} | {
            name: value for name, value in vars(self).items() if name not in ("reasons", "_pending")
        }

    def __repr__(self) -> str:
        if not self.steps:
            return "Stats(no steps yet)"
        hashed = f"{1 - self.full_head_steps / self.steps:.1%} hashed, {self.mean_candidates:,.0f} words scored in each"
        others = "".join(f"; {steps:,} on the full head because {cause}" for cause, steps in self.reasons.items())
        return f"Stats({self.steps:,} steps, {hashed}{others})"

    @property
    def mean_candidates(self) -> float:
        """Words scored exactly per step, in the beam that had most, over the steps that did not use the full head."""
        return self._candidates / max(1, self.steps - self.full_head_steps)

    def _count_hashed(self, scored: Tensor, limit: int, redone: Tensor | None) -> None:
        """scored: [items, rows]. An item has used the full head if it scored `limit` words, or is among `redone`."""
        if redone is not None:
            self._count_full(len(redone), CLOSE)
            scored = scored[torch.ones(len(scored), dtype=torch.bool, device="cpu").index_fill_(0, redone.cpu(), False)]
        with _LOCK:
            latest, totals = self._pending.setdefault((scored.shape[1], limit, scored.device), ([], []))
            latest.append(scored)
            if len(latest) == _PENDING_STEPS:
                totals[:] = [sum(totals, _totals(latest, limit))]
                latest.clear()

    def _read_pending(self) -> None:
        with _LOCK:
            pending = self._pending
            self._pending = {}
            for (_, limit, _), (latest, totals) in pending.items():
                if latest:
                    totals.append(_totals(latest, limit))
                hashed, full, candidates = torch.stack(totals).sum(0).tolist()
                self.steps += hashed
                self._candidates += candidates
                self._count_full(full, EVERY_WORD)

    def _count_full(self, steps: int, reason: Reason) -> None:
        with _LOCK:
            # Through `vars`, which reads nothing from a device.
            counters = vars(self)
            counters["steps"] += steps
            counters["full_head_steps"] += steps
            if steps:
                counters["reasons"][reason.cause] = counters["reasons"].get(reason.cause, 0) + steps
        if steps:
            self._explain("using the full head", reason)

    def _count_widened(self, steps: int) -> None:
        with _LOCK:
            self.widened_steps += steps

    def _explain(self, effect: str, reason: Reason) -> None:
        """Warn once, if there is anything to advise."""
        with _LOCK:
            is_new = reason.cause not in self._said
            self._said.add(reason.cause)
            self._advice[reason.cause] = reason.advice
        if is_new and reason.advice:
            warnings.warn(f"triton-lsh: {effect}, because {reason.cause}. {reason.advice}.", stacklevel=2)


def _totals(steps: list[Tensor], limit: int) -> Tensor:
    """Hashed steps, steps on the full head, and the hashed ones' words."""
    most = torch.cat(steps).amax(1)
    hashed = most < limit
    return torch.stack([hashed.sum(), (~hashed).sum(), (most * hashed).sum()])
