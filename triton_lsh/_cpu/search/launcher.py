"""Turn a request into the kernels' record, and run its stages on groups of rows."""

from torch import Tensor

from ...ops._request import Found, Request, RowSettings, WordEdits
from ..float_products import FORMATS
from ..runtime import address_of, on_stack, on_the_team
from ..simd import ints, longs
from ..threads import team
from .items import pick_items
from .memory import COLUMNS, SCRATCH, Sizes, rows_in_a_group
from .query import centre, project, round_query
from .records import (
    BLOCK,
    UNFINISHED,
    Asked,
    Call,
    Codes,
    EditLists,
    Floats,
    Group,
    Noises,
    PerRow,
    Results,
    Rows,
    Weights,
    call_at,
    place_of_row,
)
from .rows import answer_rows
from .scan import scan

_NO_ROWS = Rows()
_NO_FLOATS = Floats()
_NO_SETTINGS = PerRow()
_NO_GROUP = Group(_NO_FLOATS, 0)
_NO_WEIGHTS = Weights()
_NO_CODES = Codes()


@on_the_team
def _run(start_team: int, threads: int, address: int) -> int:
    """Every stage, for one group. Returns the number of rows that the index has given up on."""
    call = call_at(address)
    rows, beams = call.group.rows, call.question.beams
    call.group.next = on_stack(64)
    longs(call.group.next)[0] = 0
    if call.codes.bits:
        centre(start_team, 1, rows, (call,))
        project(start_team, threads, call.codes.width // COLUMNS + 1, (call,))
        round_query(start_team, threads, rows, (call,))
        scan(start_team, threads, threads, (call,))
    for turn in range(2 if beams > 1 else 1):
        longs(call.group.next)[0] = 0
        answer_rows(start_team, threads, min(rows, threads), (call, turn == 1))
        if beams > 1:
            pick_items(start_team, threads, rows // beams, (call,))
    unfinished = 0
    for row in range(rows):
        unfinished += ints(call.out.scored)[place_of_row(call, row)] == UNFINISHED
    return unfinished


def floats_of(tensor: Tensor | None, first_row: int = 0) -> Floats:
    if tensor is None:
        return _NO_FLOATS
    offset = first_row and first_row * tensor.shape[1] * tensor.element_size()
    return Floats(tensor.data_ptr() + offset, FORMATS[tensor.dtype])


def _rows(part: Tensor | None) -> Rows:
    if part is None:
        return _NO_ROWS
    return Rows(part.data_ptr(), part.shape[1] * part.element_size() * (part.shape[0] > 1), part.shape[1])


def _is_empty(group: RowSettings | WordEdits) -> bool:
    return set(map(type, group)) == {type(None)}


class Launcher:
    """For one call. It holds whatever the kernels' addresses point to."""

    def __init__(self, request: Request, found: Found, vocabulary: int, width: int) -> None:
        question = request.question
        noise = request.noise
        blocks = -(-vocabulary // BLOCK)
        self.group_rows = min(found.tokens.shape[0], rows_in_a_group(blocks, question.beams))
        per_row, edits = _NO_SETTINGS, 0
        if not _is_empty(request.per_row):
            self._settings = [part if part is None else part.float() for part in request.per_row]
            per_row = PerRow._make(map(address_of, self._settings))
        if not _is_empty(request.edits):
            edits = SCRATCH.edits.holding(EditLists._make(map(_rows, request.edits)))
        asked = Asked(
            draws=question.draws,
            tokens=address_of(question.tokens),
            best=question.best,
            beams=question.beams,
            offsets=address_of(question.offsets),
            report=question.report,
            whole_row=question.whole_row,
            certified=question.certified,
            accuracy=question.accuracy,
            cut=question.cut,
        )
        self._call = Call(
            group=_NO_GROUP,
            head=_NO_WEIGHTS,
            codes=_NO_CODES,
            question=asked,
            settings=request.settings,
            per_row=per_row,
            edits=edits,
            noise=Noises(
                table=address_of(noise.table),
                seeds=address_of(noise.seeds),
                positions=address_of(noise.positions),
                twisters=address_of(noise.twisters),
                first_word=noise.first_word,
            ),
            out=Results._make(map(Tensor.data_ptr, found)),
            memory=SCRATCH.memory_for(Sizes(self.group_rows, team().size, blocks, width, question.best)),
            vocabulary=vocabulary,
            blocks=blocks,
        )

    def run(self, group: Group, head: Weights = _NO_WEIGHTS, codes: Codes = _NO_CODES) -> int:
        """Without codes, the group's logits are given. Returns how many of its rows are left UNFINISHED."""
        return _run(SCRATCH.call.holding(self._call._replace(group=group, head=head, codes=codes)))
