"""All of `generate`, beside stock and beside our loop on the full head."""

import itertools
from collections.abc import Iterator

from .duel import Side, attached, duel
from .harness import Plot, Run, Table
from .states import default_head
from .workloads import DISTILGPT2, SMOLLM, T5, WHISPER

_BEAMS = {DISTILGPT2: (1, 12), SMOLLM: (4,), T5: (12, 48), WHISPER: (12,)}


def speed(run: Run) -> Iterator[Table]:
    rows = []
    for name in run.models(*_BEAMS):
        work = run.load(name)
        index = default_head(run, work).index
        for beams in _BEAMS.get(name, (1, 4, 12)):
            inputs = work.sample_inputs(run.data, run.size(8 if beams > 12 or work.is_speech else 12, 2))
            inputs = inputs[: run.data.limit]
            stock, full, ours = sides = [Side(beams), attached(work, beams, None), attached(work, beams, index)]
            duel(work, sides, inputs, 1)
            rows.append(
                {
                    "model": work.label,
                    "beams": beams,
                    "inputs": len(inputs),
                    "stock s": stock.seconds,
                    "our loop on the full head": stock.seconds / full.seconds,
                    "attached": stock.seconds / ours.seconds,
                    "equal %": ours.equal_to(stock),
                    "candidates": ours.candidates,
                    "steps settled %": ours.settled_percent,
                }
            )
    yield Table("speed", "Speed-up of generate() over stock, one input at a time", rows)


def batches(run: Run) -> Iterator[Table]:
    rows = []
    for name in run.models(*_BEAMS):
        work = run.load(name)
        index = default_head(run, work).index
        for beams, size in itertools.product((1, 4), run.size((1, 8, 32), (1, 8))):
            stock, ours = sides = [Side(beams), attached(work, beams, index)]
            duel(work, sides, work.sample_inputs(run.data, max(size, run.size(min(4 * size, 16), 1))), size)
            row = {"work": f"{work.label}, beams={beams}", "batch": size, "stock s": stock.seconds}
            rows.append(row | {"speed-up": stock.seconds / ours.seconds, "equal %": ours.equal_to(stock)})
    yield Table("batches", "Speed-up of generate() by batch size", rows, Plot("batch", "speed-up", "work"))
