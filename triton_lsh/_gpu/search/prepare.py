"""The first launch: project and round the queries, look the edited ids up by word, and clear the counters."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ...ops import _bounds, _sign_codes
from ..projection import projected
from ..runtime import INF, launched
from .records import COUNT, COUNTERS, ENTRY, SHIFT, WANTED, Rows

COLUMNS = tl.constexpr(16)
# A program fills in the slots of this many words of one row.
SLOTS = tl.constexpr(8192)
_IDS = tl.constexpr(512)
_LIMIT = tl.constexpr(float(_sign_codes.QUERY_LIMIT))
_ONLY_IN_PROMPT = tl.constexpr(_bounds.ONLY_IN_PROMPT)
# The first axis of `Queries.parts`.
SQUARES, RESIDUE, TOTAL, PARTS = map(tl.constexpr, range(4))


class Queries(NamedTuple):
    """The projected states. integers: int8 [rows, width], in the order of the codes' nibbles.

    parts: fp32 [PARTS, rows, width / COLUMNS], sums over blocks of coordinates.
    steps, constants: [rows], what one integer stands for, and the product with the mean word.
    """

    integers: Tensor
    parts: Tensor
    steps: Tensor
    constants: Tensor
    width: int


class Projecting(NamedTuple):
    """A program takes ROWS rows."""

    hidden: Tensor
    centre: Tensor
    projection: Tensor
    out: Queries
    dim: int
    ROWS: Any


class Listed(NamedTuple):
    """The lists of ids in `WordEdits`, and where they go."""

    banned: Rows | None
    biased: Rows | None
    biases: Rows | None
    generated: Rows | None
    prompt: Rows | None
    wanted: Rows | None
    lowered: Rows | None
    slots: Rows
    table: Rows


NOTHING_LISTED = Listed._make([None] * len(Listed._fields))


@triton.jit
def _project(given: Projecting, task: tl.tensor, rows: int) -> None:
    """No program sees a whole query, so each takes the step from the same first coordinates. After a random rotation
    those tell the size of all. What is clipped goes into the residue, which widens the bound, so a bad guess is safe.
    """
    out, width = given.out, given.out.width
    blocks = width // COLUMNS
    block = task % (blocks + 1)
    row = task // (blocks + 1) * given.ROWS + tl.arange(0, given.ROWS)
    lane = tl.arange(0, 2 * COLUMNS)
    column = tl.where(lane < COLUMNS, lane, block * COLUMNS + lane - COLUMNS)
    safe_row, safe_column = tl.minimum(row, rows - 1), tl.minimum(column, width)
    query = projected(given.hidden, safe_row, given.centre, given.projection, safe_column, given.dim)

    is_own = (lane >= COLUMNS)[None, :]
    real = row < rows
    step = tl.maximum(tl.sqrt(tl.sum(tl.where(is_own, 0.0, query * query), 1) / COLUMNS) * (5.5 / _LIMIT), 1e-30)
    query = tl.where(is_own, query, 0.0)
    if block == blocks:
        tl.store(out.steps + row, step, mask=real)
        tl.store(out.constants + row, tl.sum(tl.where(lane[None, :] == COLUMNS, query, 0.0), 1), mask=real)
    else:
        integers = tl.floor(query / step[:, None] + 0.5)
        integers = tl.where(integers == integers, tl.minimum(tl.maximum(integers, -_LIMIT), _LIMIT), 0.0)
        residue = query - integers * step[:, None]
        # The low nibbles' coordinates come first, then the high nibbles'.
        place = column // 8 * 4 + column % 4 + column % 8 // 4 * (width // 2)
        tl.store(
            out.integers + row[:, None] * width + place[None, :], integers.to(tl.int8), mask=is_own & real[:, None]
        )
        own = out.parts + row * blocks + block
        tl.store(own + SQUARES * rows * blocks, tl.sum(query * query, 1), mask=real)
        tl.store(own + RESIDUE * rows * blocks, tl.sum(residue * residue, 1), mask=real)
        tl.store(own + TOTAL * rows * blocks, tl.sum(integers, 1), mask=real)


class Stretch(NamedTuple):
    """A row's words from `low` up to `high`."""

    row: tl.tensor
    low: tl.tensor
    high: tl.tensor


@triton.jit
def _enter(
    listed: Listed, ids: Rows, values: tl.tensor, place: Stretch, taken: tl.tensor, COLUMN: tl.constexpr
) -> tl.tensor:
    """Add `values`, or if that is None the biases, to the entries of `ids`. Returns the last slot that is taken.

    No race: the words of `place` are this program's alone, and barriers keep its four stages apart.
    """
    if ids is not None:
        slots = listed.slots.data + place.row * listed.slots.stride
        table = listed.table.data + place.row * listed.table.stride
        BITS: tl.constexpr = slots.dtype.element_ty.primitive_bitwidth
        for first in range(0, ids.length, _IDS):
            at = first + tl.arange(0, _IDS)
            word = tl.load(ids.data + place.row * ids.stride + at, mask=at < ids.length, other=-1)
            mine = (word >= place.low) & (word < place.high)
            is_new = tl.load(slots + word, mask=mine, other=1) == 0
            tl.debug_barrier()
            # Atomics have 32 bits, so a narrower slot counts its claims in its own part of them. The first one wins.
            cell = word // (32 // BITS)
            shift = (word % (32 // BITS) * BITS).to(tl.int32)
            claims = tl.atomic_add(slots.to(tl.pointer_type(tl.int32)) + cell, 1 << shift, mask=is_new, sem="relaxed")
            wins = is_new & ((claims >> shift) & 0xFFFF == 0)
            tl.debug_barrier()
            tl.store(slots + word, taken + 1 + at, mask=wins)
            for column in tl.static_range(ENTRY):
                tl.store(table + (taken + 1 + at) * ENTRY + column, 0.0, mask=wins)
            tl.debug_barrier()
            if values is None:
                added = tl.load(listed.biases.data + place.row * listed.biases.stride + at, mask=mine)
            else:
                added = tl.zeros([_IDS], tl.float32) + values
            slot = tl.load(slots + word, mask=mine, other=0).to(tl.int32)
            tl.atomic_add(table + slot * ENTRY + COLUMN, added, mask=mine, sem="relaxed")
        taken += ids.length
    return taken


@triton.jit
def _fill_slots(listed: Listed, task: tl.tensor) -> None:
    spans = tl.cdiv(listed.slots.length, SLOTS)
    row = task // spans
    low = task % spans * SLOTS
    word = low + tl.arange(0, SLOTS)
    tl.store(listed.slots.data + row * listed.slots.stride + word, 0, mask=word < listed.slots.stride)
    tl.debug_barrier()
    place = Stretch(row, low, tl.minimum(low + SLOTS, listed.slots.length))
    taken = _enter(listed, listed.banned, -INF, place, tl.zeros([], tl.int32), SHIFT)
    taken = _enter(listed, listed.biased, None, place, taken, SHIFT)
    taken = _enter(listed, listed.generated, 1.0, place, taken, COUNT)
    taken = _enter(listed, listed.prompt, _ONLY_IN_PROMPT, place, taken, COUNT)
    taken = _enter(listed, listed.wanted, 1.0, place, taken, WANTED)
    _enter(listed, listed.lowered, 1.0, place, taken, WANTED)


@launched
@triton.jit(do_not_specialize=["rows", "projecting"])
def prepare_kernel(given: Projecting, listed: Listed, counters: tl.tensor, rows: int, projecting: int) -> None:
    """The first `projecting` programs project, and the others fill slots. Either kind may be absent."""
    program = tl.program_id(0).to(tl.int64)
    if program == 0:
        tl.store(counters + tl.arange(0, COUNTERS), 0)
    if given is not None:  # noqa: SIM102  The outer test is settled while compiling.
        if program < projecting:
            _project(given, program, rows)
    if listed.slots is not None:  # noqa: SIM102
        if program >= projecting:
            _fill_slots(listed, program - projecting)
