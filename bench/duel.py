"""Time whole `generate` calls, with the contenders taking turns at each batch."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from hf_integration import Handle, attach
from triton_lsh import Index

from .harness import timed
from .workloads import Workload


@dataclass
class Side:
    """One contender. `setup(batch)` is entered, untimed, around each of its calls; the rest collects its results."""

    beams: int
    setup: Callable[[list[Any]], contextlib.AbstractContextManager[Any]] = contextlib.nullcontext
    generate: Callable[[dict[str, Any]], Any] | None = None
    seconds: float = 0.0
    texts: list[str] = field(default_factory=list)
    _steps: int = 0
    _candidates: float = 0.0

    @property
    def candidates(self) -> int | None:
        return round(self._candidates / self._steps) if self._steps else None

    def equal_to(self, other: "Side") -> float:
        return 100 * sum(map(str.__eq__, self.texts, other.texts)) / len(self.texts)

    def run(self, work: Workload, batch: list[Any]) -> None:
        inputs = work.encode(batch, num_beams=self.beams, do_sample=False)
        generate = self.generate or (lambda inputs: work.model.generate(**inputs))
        with self.setup(batch) as handle:
            if not self.texts:
                generate(inputs | {"max_new_tokens": 2})
            if isinstance(handle, Handle):
                handle.stats = type(handle.stats)()
            sequences, seconds = timed(lambda: generate(inputs))
        self.seconds += seconds
        self.texts += work.decode(sequences)
        if isinstance(handle, Handle):
            steps = handle.stats.steps - handle.stats.full_head_steps
            self._steps += steps
            self._candidates += steps * handle.stats.mean_candidates


def attached(work: Workload, beams: int, index: Index | None) -> Side:
    """Without an index, our loop on the full head."""
    method = "full" if index is None else index.method
    return Side(beams, lambda _: attach(work.model, work.tokenizer, method=method, index=index))


def duel(work: Workload, sides: list[Side], inputs: list[Any], batch_size: int) -> None:
    for turn, start in enumerate(range(0, len(inputs), batch_size)):
        for side in sides[:: -1 if turn % 2 else 1]:
            side.run(work, inputs[start : start + batch_size])
