"""What the stages of a search share. A tensor is given by its address, or by 0 where there is none."""

from typing import Any, NamedTuple

from ...ops._request import Settings
from ..float_products import BF16, FP16
from ..runtime import inlined, kernel, record_at
from ..simd import first_lane, floats, load, longs, shorts, unsigned_shorts

# Sums over the mass and sweeps go by blocks of this many words, whose flags are the bits of one int64.
BLOCK = 64
# Lists of words have room for this many more, from which the products fetch ahead.
SPARE = 16
# What `scored` holds for a row that the index has given up on.
UNFINISHED = -1
# A floor that every finite score reaches.
LOWEST = -3.4e38


class Floats(NamedTuple):
    """A tensor in one of `FORMATS`."""

    data: int = 0
    format: int = 0


class Weights(NamedTuple):
    """An `ops._head.Head`. Rounding drops `dropped_bits` bits, or `late_dropped_bits` from the late bias on.

    parts: the address of a composed head's `parts.Addresses`.
    """

    weight: Floats = Floats()
    bias: Floats = Floats()
    late_bias: Floats = Floats()
    dim: int = 0
    dropped_bits: int = 0
    late_dropped_bits: int = 0
    scale: float = 1.0
    cap: float = 0.0
    slack: float = 0.0
    parts: int = 0


class Codes(NamedTuple):
    """A `SignLayout`. bits: how many of each digit are scanned, or 0 where the logits are given. tiles: use AMX."""

    centre: int = 0
    projection: int = 0
    codes: int = 0
    planes: int = 0
    terms: int = 0
    ratios: int = 0
    width: int = 0
    bits: int = 0
    tiles: int = 0


class Asked(NamedTuple):
    """A `Question`."""

    draws: int
    tokens: int
    best: int
    beams: int
    offsets: int
    report: int
    whole_row: int
    certified: int
    accuracy: float
    cut: float


class PerRow(NamedTuple):
    """`RowSettings`, in fp32."""

    temperature: int = 0
    top_k: int = 0
    top_p: int = 0
    min_p: int = 0
    repetition: int = 0
    frequency: int = 0
    presence: int = 0


class Rows(NamedTuple):
    """A tensor [rows or 1, length]. Its stride, in bytes, is 0 where all rows share it."""

    data: int = 0
    stride: int = 0
    length: int = 0


class EditLists(NamedTuple):
    """`WordEdits`."""

    banned_ids: Rows
    banned_mask: Rows
    bias: Rows
    bias_ids: Rows
    bias_values: Rows
    generated: Rows
    prompt: Rows
    wanted_ids: Rows
    wanted_mask: Rows
    lowered_ids: Rows


class Noises(NamedTuple):
    """A `NoiseSource`."""

    table: int
    seeds: int
    positions: int
    twisters: int
    first_word: int


class Results(NamedTuple):
    """A `Found`."""

    tokens: int
    scores: int
    close: int
    best_scores: int
    best_rows: int
    best_words: int
    normaliser: int
    normaliser_error: int
    floor: int
    logits: int
    scored: int
    stale: int


class RowMemory(NamedTuple):
    """Scratch memory for each row of a group.

    logits: fp32, each word's estimate, or its logit once its bit in `exact` is set. peaks: each block's highest bound.
    offers: the keys of the row's best words, for its item.
    """

    states: int
    centred: int
    projected: int
    queries: int
    tables: int
    facts: int
    logits: int
    exact: int
    peaks: int
    offers: int


class ThreadMemory(NamedTuple):
    """Scratch memory for each thread. `Walk` says what most of it holds."""

    strip: int
    sums: int
    peaks: int
    listed: int
    touched: int
    luck: int
    shift: int
    counts: int
    words: int
    keys: int
    above: int
    leaders: int
    stream: int


class Memory(NamedTuple):
    """Where each part starts for the first row or thread, and the bytes from one's to the next one's."""

    rows: RowMemory
    row_strides: RowMemory
    threads: ThreadMemory
    thread_stride: int


class Group(NamedTuple):
    """The rows that are worked on together. They are the caller's from `first` on, unless `places` lists them.

    given: their states, or else their logits, of `size` for each row. ids, sharing: as in `search_logits`.
    next: the address of a count of the tasks that a stage's threads have taken.
    """

    given: Floats
    rows: int
    first: int = 0
    places: int = 0
    size: int = 0
    ids: int = 0
    sharing: int = 1
    next: int = 0


class Call(NamedTuple):
    """edits: the address of an `EditLists`. memory: that of a `Memory`. blocks: how many hold the vocabulary."""

    head: Weights
    codes: Codes
    question: Asked
    settings: Settings
    per_row: PerRow
    edits: int
    noise: Noises
    out: Results
    memory: int
    group: Group
    vocabulary: int
    blocks: int


class Facts(NamedTuple):
    """Of a row's query. A sum s over the codes stands for the product (2 * s - zero) * step, and `constant` is added.

    Times a word's error, `spread` is its estimate's deviation, `bound` the most that it errs by, and `scan_bound` that
    for the scan's estimate, which may be from fewer bits.
    """

    step: float
    zero: float
    scan_step: float
    scan_zero: float
    constant: float
    spread: float
    bound: float
    scan_bound: float


call_at, edit_lists_at, memory_at, facts_at = map(record_at, (Call, EditLists, Memory, Facts))


@inlined
def place_of_row(call: Any, row: int) -> int:
    return longs(call.group.places)[row] if call.group.places else call.group.first + row


@inlined
def load_floats(tensor: Any, at: int, count: int) -> Any:
    """Up to `count` values of a `Floats`, then zeros."""
    if tensor.format == BF16:
        return load(unsigned_shorts(tensor.data), at, count)
    if tensor.format == FP16:
        return load(shorts(tensor.data), at, count)
    return load(floats(tensor.data), at, count)


@kernel
def float_at(tensor: Any, at: int) -> Any:
    return first_lane(load_floats(tensor, at, 1))
