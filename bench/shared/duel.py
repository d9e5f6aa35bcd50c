"""Time whole calls, with the contenders taking turns at each batch, as `check` does."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from hf_integration import Handle, Stats, attach
from hf_integration.checking._timing import Ratio, SideBySide
from triton_lsh import Index

from .workloads import Workload

# Every ratio of whole calls rests on at least this many inputs, in at least this many batches.
INPUTS, BATCHES = 16, 8
CHAT = {"do_sample": True, "temperature": 0.7, "top_k": 50, "top_p": 0.9}


@dataclass
class Side:
    """One contender. `prepare(batch)` runs, untimed, before each batch. `handle` is anything with `stats`."""

    generate: Callable[..., Any]
    handle: Any = None
    options: dict[str, Any] = field(default_factory=dict)
    prepare: Callable[[list[Any]], Any] = lambda batch: None
    seconds: list[float] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)

    def __call__(self, **inputs: Any) -> Any:
        return self.generate(**inputs | self.options)

    @property
    def candidates(self) -> int | None:
        return None if self.handle is None else round(self.handle.stats.mean_candidates)

    @property
    def hashed_percent(self) -> int:
        stats = self.handle.stats
        return int(100 * (stats.steps - stats.full_head_steps) / max(1, stats.steps))

    def speedup_over(self, other: "Side") -> Ratio:
        return Ratio.of(other.seconds, self.seconds)

    def equal_to(self, other: "Side") -> int:
        """In percent, rounded down."""
        return 100 * sum(map(str.__eq__, self.texts, other.texts)) // len(self.texts)


def attached_twin(work: Workload, index: Index | None) -> tuple[Any, Any]:
    """A model and its handle. Without an index, it has our sampler and loops on the full head."""
    model = work.twin()
    method = "full" if index is None else index.method
    return model, attach(model, work.tokenizer, method=method, index=index)


def stock(work: Workload, **options: Any) -> Side:
    return Side(work.model.generate, None, options)


def attached(work: Workload, index: Index | None, **options: Any) -> Side:
    model, handle = attached_twin(work, index)
    return Side(model.generate, handle, options)


def duel(work: Workload, sides: list[Side], inputs: list[Any], batch_size: int, **options: Any) -> None:
    """Fills in each side's seconds and texts. Decoding is greedy unless `options` say otherwise."""
    timer = SideBySide(sides, work.model.device)
    for turn, start in enumerate(range(0, len(inputs), batch_size)):
        batch = inputs[start : start + batch_size]
        encoded = work.encode(batch, **{"do_sample": False, **options})
        for side in sides:
            side.prepare(batch)
        if not turn:
            timer.warm_up(encoded)
            for side, seconds in zip(sides, timer.seconds, strict=True):
                side.seconds, side.texts = seconds, []
                if isinstance(side.handle, Handle):
                    side.handle.stats = Stats(_said=side.handle.stats._said)
        for side, sequences in zip(sides, timer.run(encoded, turn), strict=True):
            side.texts += work.decode(sequences)


def three_ways(work: Workload, index: Index) -> list[Side]:
    return [stock(work), attached(work, None), attached(work, index)]


def outcome(theirs: Side, unhashed: Side, ours: Side) -> dict[str, Any]:
    """The columns that the tables of whole calls share."""
    return {
        "inputs": len(ours.texts),
        "speed-up": ours.speedup_over(theirs),
        "without hashing": unhashed.speedup_over(theirs),
        "equal %": ours.equal_to(theirs),
        "hashed %": ours.hashed_percent,
    }
