"""Time whole `generate` calls, with the contenders taking turns at each batch."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import torch

from hf_integration import Handle, LSHLogitsProcessor, attach
from triton_lsh import Index

from .harness import clock, timed
from .workloads import Workload


@dataclass
class Side:
    """One contender. `setup(batch)` is entered, untimed, around each of its calls; the rest collects its results."""

    beams: int
    setup: Callable[[list[Any]], contextlib.AbstractContextManager[Any]] = contextlib.nullcontext
    generate: Callable[[dict[str, Any]], Any] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    times_body: bool = False
    seconds: float = 0.0
    body_seconds: float = 0.0
    texts: list[str] = field(default_factory=list)
    # Steps, those on the full head, those settled, and the hashed ones' candidates.
    _counts: tuple[float, ...] = (0, 0, 0, 0)

    @property
    def candidates(self) -> int | None:
        steps, full, _, candidates = self._counts
        return round(candidates / (steps - full)) if steps > full else None

    @property
    def full_head_percent(self) -> float:
        return 100 * self._counts[1] / self._counts[0]

    @property
    def settled_percent(self) -> float:
        return 100 * self._counts[2] / self._counts[0]

    def equal_to(self, other: "Side") -> float:
        return 100 * sum(map(str.__eq__, self.texts, other.texts)) / len(self.texts)

    def run(self, work: Workload, batch: list[Any]) -> None:
        inputs = work.encode(batch, **{"num_beams": self.beams, "do_sample": False, **self.options})
        generate = self.generate or (lambda inputs: work.model.generate(**inputs))
        with self.setup(batch) as handle:
            if not self.texts:
                generate(inputs | {"max_new_tokens": 2})
            before = _counts(handle)
            torch.manual_seed(len(self.texts))
            with self._timing_body(work) if self.times_body else contextlib.nullcontext():
                sequences, seconds = timed(lambda: generate(inputs))
        self.seconds += seconds
        self.texts += work.decode(sequences)
        self._counts = tuple(
            own + now - then for own, now, then in zip(self._counts, _counts(handle), before, strict=True)
        )

    @contextlib.contextmanager
    def _timing_body(self, work: Workload) -> Iterator[None]:
        """Around the body's call. A hook would turn the loop's shortcuts off."""
        model = work.model
        parts = (model.get_encoder(), model.get_decoder()) if model.config.is_encoder_decoder else (model.base_model,)

        def call(module: torch.nn.Module, *args: Any, **kwargs: Any) -> Any:
            start = clock()
            result = torch.nn.Module.__call__(module, *args, **kwargs)
            self.body_seconds += clock() - start
            return result

        with contextlib.ExitStack() as stack:
            for kind in set(map(type, parts)):
                stack.enter_context(mock.patch.object(kind, "__call__", call))
            yield


def _counts(handle: Any) -> tuple[float, ...]:
    if not isinstance(handle, Handle | LSHLogitsProcessor):
        return 0, 0, 0, 0
    stats = handle.stats
    return (
        stats.steps,
        stats.full_head_steps,
        stats.widened_steps,
        (stats.steps - stats.full_head_steps) * stats.mean_candidates,
    )


def attached(work: Workload, beams: int, index: Index | None) -> Side:
    """Without an index, our loop on the full head."""
    method = "full" if index is None else index.method
    return Side(beams, lambda _: attach(work.model, work.tokenizer, method=method, index=index))


def duel(work: Workload, sides: list[Side], inputs: list[Any], batch_size: int) -> None:
    for turn, start in enumerate(range(0, len(inputs), batch_size)):
        for side in sides[:: -1 if turn % 2 else 1]:
            side.run(work, inputs[start : start + batch_size])
