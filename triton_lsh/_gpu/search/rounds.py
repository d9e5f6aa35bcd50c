"""A round is one launch whose programs do several phases in turn: summarise, choose, gather, decide and pick.

Each program takes a ticket, which names its task, and waits until the tasks of the earlier phases have finished. Those
have earlier tickets, so their programs are running already. No wait can therefore be endless, however few programs fit
on the device at a time.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..runtime import ROWS, launched
from .choose import choose_floors
from .decide import decide_row, pick_item
from .gather import SCRATCH, gather_words, read_tile, rows_of
from .records import MEMBERS, OPEN_ROWS, TICKETS, TILE, Job, Work

# The counters lie in different cache lines.
_FINISHED, _NEXT_ROUND = tl.constexpr(32), tl.constexpr(64)


class Phases(NamedTuple):
    """Where each phase's tickets end. tiles: in a summarising task. scratch: int16 [gathering tasks, SCRATCH]."""

    summarise: int
    choose: int
    gather: int
    decide: int
    tiles: int
    scratch: Tensor | None


@triton.jit
def _wait(finished: tl.tensor, count: int) -> None:
    """No race: this acquires what the finished programs have released, and the barrier passes it to every thread."""
    seen = tl.zeros([], tl.int32)
    while seen < count:
        seen = tl.atomic_add(finished, 0, sem="acquire")
    tl.debug_barrier()


@triton.jit
def _is_due(work: Work, row: tl.tensor, SECOND: tl.constexpr) -> tl.tensor:
    return tl.load(work.is_open + row) != 0 if SECOND else row >= 0


@triton.jit
def _run_task(job: Job, ends: Phases) -> None:
    SECOND: tl.constexpr = job.source.SECOND
    tickets = job.work.counters + TICKETS + _NEXT_ROUND * SECOND
    task = tl.atomic_add(tickets, 1, sem="relaxed").to(tl.int64)
    row_blocks = tl.cdiv(job.work.rows, ROWS)
    earlier = tl.where(task < ends.gather, tl.where(task < ends.choose, ends.summarise, ends.choose), ends.gather)
    earlier = tl.where(task < ends.summarise, 0, tl.where(task < ends.decide, earlier, ends.decide))
    _wait(tickets + _FINISHED, earlier)
    number = task - earlier

    if task < ends.summarise:
        if job.source.logits is not None:
            rows = rows_of(job.work, number % row_blocks, SECOND)
            first = number // row_blocks * ends.tiles
            last = tl.minimum(first + ends.tiles, job.kept.groups * MEMBERS // TILE)
            for tile in range(first, tl.where(tl.max(rows.real.to(tl.int32)) > 0, last, first)):
                read_tile(job, tile, rows)
    elif task < ends.choose:
        if job.lists.sharing is None:  # noqa: SIM102  The outer test is settled while compiling.
            if _is_due(job.work, number, SECOND):
                choose_floors(job, number)
    elif task < ends.gather:
        if job.lists.sharing is None:
            rows = rows_of(job.work, number % row_blocks, SECOND)
            if tl.max(rows.real.to(tl.int32)) > 0:
                gather_words(job, number // row_blocks, rows, ends.scratch + number * SCRATCH)
    elif task < ends.decide:
        if _is_due(job.work, number, SECOND):
            decide_row(job, number)
    elif job.asked.SHARED and job.asked.LISTS:
        pick_item(job, number)

    # No race: the barrier orders every thread's stores before this release.
    tl.debug_barrier()
    tl.atomic_add(tickets + _FINISHED, 1, sem="release")


@launched
@triton.jit
def round_kernel(job: Job, ends: Phases) -> None:
    """From estimates, from given logits, or, as a second round, from the dense product of the rows left open."""
    if job.source.SECOND:
        if tl.load(job.work.counters + OPEN_ROWS) > 0:
            _run_task(job, ends)
    else:
        _run_task(job, ends)
