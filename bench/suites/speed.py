"""All of `generate` in one dtype, by beams and by batch size."""

import itertools
from collections.abc import Iterator

from ..shared.duel import BATCHES, INPUTS, attached, duel, outcome, stock, three_ways
from ..shared.harness import Plot, Run, Table
from ..shared.states import default_head
from ..shared.workloads import DISTILGPT2, SMOLLM, T5, WHISPER

_BEAMS = {DISTILGPT2: (1, 12), SMOLLM: (4,), T5: (12, 48), WHISPER: (12,)}


def speed(run: Run) -> Iterator[Table]:
    rows = []
    for name in run.models(*_BEAMS):
        work = run.load(name)
        sides = three_ways(work, default_head(run, work).index)
        inputs = work.sample_inputs(run.data, run.size(INPUTS, 1))[: run.data.limit]
        for beams in _BEAMS.get(name, (1, 4, 12)):
            duel(work, sides, inputs, 1, num_beams=beams, **run.size({}, {"max_new_tokens": 8}))
            rows.append({"model": work.label, "beams": beams} | outcome(*sides) | {"candidates": sides[2].candidates})
    yield Table("speed", "Speed-up of generate() over stock, one input at a time", rows)


def batches(run: Run) -> Iterator[Table]:
    rows = []
    for name in run.models(*_BEAMS):
        work = run.load(name)
        theirs, ours = sides = [stock(work), attached(work, default_head(run, work).index)]
        for beams, size in itertools.product((1, 4), run.size((1, 8, 32), (1, 8))):
            inputs = work.sample_inputs(run.data, run.size(max(INPUTS, size * BATCHES), size))
            duel(work, sides, inputs, size, num_beams=beams, max_new_tokens=run.size(16, 4))
            row = {"work": f"{work.label}, beams={beams}", "batch": size}
            rows.append(row | {"speed-up": ours.speedup_over(theirs), "equal %": ours.equal_to(theirs)})
    yield Table("batches", "Speed-up of generate() by batch size", rows, Plot("batch", "speed-up", "work"))
