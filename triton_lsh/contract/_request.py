"""What a step is asked, and what it finds. Every stage and every backend reads these records by name."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ._checks import BOOL, FLOAT32, FLOATS, INT32, INT64, UINT8, Shapes, at_least

# The size of a CPU generator's state.
TWISTER_BYTES = 5056
SETTING_DTYPES = (*FLOATS, torch.float64, *INT32, *INT64)
# Settings are applied in fp32.
LARGEST_FP32 = torch.finfo(torch.float32).max
_ROUNDS_TO_ZERO = 2.0**-150


class Settings(NamedTuple):
    """The defaults change nothing. A temperature of 0 is greedy."""

    temperature: float = 1.0
    top_k: float = 0.0
    top_p: float = 1.0
    min_p: float = 0.0
    repetition: float = 1.0
    frequency: float = 0.0
    presence: float = 0.0


class RowSettings(NamedTuple):
    """Each is [rows], and takes the place of the number in `Settings`."""

    temperature: Tensor | None = None
    top_k: Tensor | None = None
    top_p: Tensor | None = None
    min_p: Tensor | None = None
    repetition: Tensor | None = None
    frequency: Tensor | None = None
    presence: Tensor | None = None


class Range(NamedTuple):
    """The values that a setting may have."""

    holds: Callable[[Any], Any]
    description: str


_FRACTION = Range(lambda value: (value >= 0) & (value <= 1), "between 0 and 1")
_FINITE = Range(lambda value: abs(value) <= LARGEST_FP32, "a finite number in fp32")
RANGES = {
    "temperature": Range(lambda value: value >= 0, "a number from 0"),
    # Engines mark a row without top_k by -1, so in a tensor every value under 1 turns it off.
    "top_k": Range(lambda value: value == value, "a whole number from 0"),
    "top_p": _FRACTION,
    "min_p": _FRACTION,
    "repetition": Range(lambda value: value > _ROUNDS_TO_ZERO, "a number above 0 in fp32"),
    "frequency": _FINITE,
    "presence": _FINITE,
}


class WordEdits(NamedTuple):
    """What turns a logit into a *score*. The first axis of each is `rows`, or 1 for all of them.

    Ids are [rows, any] int64, where those out of range are padding. Masks and `bias` are [rows, vocabulary].
    bias, bias_values: fp32, added to the logits. generated, prompt: the ids that the penalties apply to.
    wanted_ids, wanted_mask: words that are banned too, but whose logits a whole row has to hold.
    lowered_ids: the same, but it has to hold only those that reach its floor.
    """

    banned_ids: Tensor | None = None
    banned_mask: Tensor | None = None
    bias: Tensor | None = None
    bias_ids: Tensor | None = None
    bias_values: Tensor | None = None
    generated: Tensor | None = None
    prompt: Tensor | None = None
    wanted_ids: Tensor | None = None
    wanted_mask: Tensor | None = None
    lowered_ids: Tensor | None = None


class NoiseSource(NamedTuple):
    """One of three kinds, or none, in which case every row is greedy. `first_word` is the id of column 0.

    table: [rows, vocabulary] fp32. seeds, positions: [rows] int64, for `keyed_noise`.
    twisters: [rows, TWISTER_BYTES] uint8, the state of a CPU generator where each row's noise starts.
    """

    table: Tensor | None = None
    seeds: Tensor | None = None
    positions: Tensor | None = None
    twisters: Tensor | None = None
    first_word: int = 0

    @property
    def is_given(self) -> bool:
        return self.table is not None or self.seeds is not None or self.twisters is not None


class ScoreKind(enum.IntEnum):
    """What the returned scores are."""

    SCORES = 0  # Score - temperature * normaliser + offset, where the normaliser is the logits', or 0.
    LOGITS = 1  # Log-probabilities of the logits.
    DRAW = 2  # Log-probabilities of the edited and truncated distribution that the token was drawn from.


class Request(NamedTuple):
    """draws: draw a token for each row. The logits' normaliser is then at temperature 1, and otherwise at the row's.

    tokens: [rows] int64, words to report on in place of a draw.
    best: how many to list for each item, which is `beams` rows. offsets: [rows] fp32. report: a `ScoreKind`.
    accuracy: the standard deviation that the normaliser may have, or 0 for no normaliser.
    whole_row: return every exact logit. That includes the words with a share above `cut`, unless that is 0.
    certified: rule words out by the proof, and not by a statistical bound.
    rounded: round exact logits wherever the head's dtype would. Otherwise they are the sums in fp32.
    may_defer: a truncated draw may list only the words that are likely to settle it, which are far fewer. In the rare
        row where they do not, `decide` gives the token -1 and scores no word. The caller then lists every word.
    """

    draws: bool = False
    tokens: Tensor | None = None
    best: int = 0
    beams: int = 1
    offsets: Tensor | None = None
    report: int = int(ScoreKind.SCORES)
    accuracy: float = 0.0
    cut: float = 0.0
    whole_row: bool = False
    certified: bool = True
    rounded: bool = True
    may_defer: bool = False
    settings: Settings = Settings()
    per_row: RowSettings = RowSettings()
    edits: WordEdits = WordEdits()
    noise: NoiseSource = NoiseSource()

    @property
    def needs_logit_mass(self) -> bool:
        """Is the normaliser of the logits, before any edit, asked for?"""
        return bool(self.accuracy) and self.report != ScoreKind.DRAW

    def of_rows(self, rows: slice | Tensor) -> Self:
        """The same request for some of its rows. A tensor with one row stands for all of them, and stays."""

        def chosen(part: Any) -> Any:
            if isinstance(part, tuple):
                return type(part)(*map(chosen, part))
            return part[rows] if isinstance(part, Tensor) and part.shape[0] > 1 else part

        return chosen(self)


class Found(NamedTuple):
    """All are [rows] unless said. `Draw` and `Answer` document them.

    tokens: drawn or given, or else 0. scores: theirs, as reported. A token is -1, with the score -inf, where
        a row's setting is out of range, and where a draw has no word left or meets NaN.
    best_scores, best_rows, best_words: [items, best]. Where words run out, the score is -inf and the row is 0.
        The word is then -1 after a draw, and otherwise 0.
    logits: [rows, vocabulary] for a whole row, or else [rows, 0].
    """

    tokens: Tensor
    scores: Tensor
    close: Tensor
    best_scores: Tensor
    best_rows: Tensor
    best_words: Tensor
    normaliser: Tensor
    normaliser_error: Tensor
    floor: Tensor
    logits: Tensor
    scored: Tensor


def allocate_found(like: Tensor, request: Request, vocabulary: int) -> Found:
    rows = like.shape[0]
    device = like.device
    listed = (rows // request.beams, request.best)
    numbers = torch.empty(rows, dtype=torch.float32, device=device)
    places = torch.empty(listed, dtype=torch.int64, device=device)
    return Found(
        tokens=torch.empty(rows, dtype=torch.int64, device=device),
        scores=numbers,
        close=torch.empty(rows, dtype=torch.bool, device=device),
        best_scores=torch.empty(listed, dtype=torch.float32, device=device),
        best_rows=places,
        best_words=torch.empty_like(places),
        normaliser=torch.empty_like(numbers),
        normaliser_error=torch.empty_like(numbers),
        floor=torch.empty_like(numbers),
        logits=torch.empty((rows, vocabulary if request.whole_row else 0), dtype=torch.float32, device=device),
        scored=torch.empty(rows, dtype=torch.int32, device=device),
    )


def check_sizes(beams: int, vocabulary: int, best: int) -> None:
    at_least("the number of rows in an item", beams, 1)
    at_least("k", best, 0)
    if best > beams * vocabulary:
        raise ValueError(f"k={best} is more than {beams} rows of {vocabulary} words can supply")
    if beams * vocabulary >= 2**31:
        raise ValueError(f"hidden has too many rows in an item ({beams}): rows * vocabulary must be below 2**31")


def check_request(shapes: Shapes, request: Request, vocabulary: int) -> None:
    """`shapes` knows the number of rows."""
    noise = request.noise
    check_sizes(request.beams, vocabulary, request.best)
    if shapes.size("rows") % request.beams:
        raise ValueError(f"{shapes.size('rows')} rows are no whole number of items of {request.beams}")
    if request.beams > 1 and (request.draws or request.report != ScoreKind.SCORES):
        raise ValueError("an item of several rows can only be asked for its best scores")
    if (ScoreKind(request.report) != ScoreKind.SCORES or request.cut) and not request.accuracy > 0:
        raise ValueError("log-probabilities and a cut need an accuracy above 0")
    shapes.check("tokens", request.tokens, INT64, "rows")
    shapes.check("offsets", request.offsets, FLOAT32, "rows")
    for name, values in zip(RowSettings._fields, request.per_row, strict=True):
        if values is not None:
            shapes.check(name, values, SETTING_DTYPES, "rows")
    _check_edits(shapes, request.edits, vocabulary)
    shapes.check("noise", noise.table, FLOAT32, "rows", vocabulary)
    shapes.check("seeds", noise.seeds, INT64, "rows")
    shapes.check("positions", noise.positions, INT64, "rows")
    shapes.check("twisters", noise.twisters, UINT8, "rows", TWISTER_BYTES)
    kinds = sum(part is not None for part in (noise.table, noise.seeds, noise.twisters))
    if kinds > 1 or (noise.seeds is None) != (noise.positions is None):
        raise ValueError("give at most one kind of noise, and positions with seeds")


def _check_edits(shapes: Shapes, edits: WordEdits, vocabulary: int) -> None:
    for name, part in zip(WordEdits._fields, edits, strict=True):
        if part is None:
            continue
        rows: str | int = 1 if part.shape[:1] == (1,) else "rows"
        if name.endswith("mask"):
            shapes.check(name, part, BOOL, rows, vocabulary)
        elif name in ("bias", "bias_values"):
            shapes.check(name, part, FLOAT32, rows, vocabulary if name == "bias" else "bias_ids")
        else:
            shapes.check(name, part, INT64, rows, name)
    if (edits.bias_ids is None) != (edits.bias_values is None):
        raise ValueError("bias_ids and bias_values come together")
