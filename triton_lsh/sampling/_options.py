"""What a caller can ask of a draw, and what it gets back."""

import math
import numbers
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._query import Words
from ..contract._bounds import LOGPROB_ACCURACY
from ..contract._checks import Shapes, whole
from ..contract._request import (
    LARGEST_FP32,
    RANGES,
    SETTING_DTYPES,
    Found,
    NoiseSource,
    Request,
    RowSettings,
    ScoreKind,
    Settings,
)
from ..ops._registry import is_recorded
from ._edits import Bias, Penalties, word_edits
from ._noise import Noise, noise_source

# One value for every row, or a tensor [rows].
PerRow = float | Tensor
_REPORTS = {"logits": int(ScoreKind.LOGITS), "draw": int(ScoreKind.DRAW)}


class Draw(NamedTuple):
    """tokens: [rows] int64. It is -1 where every word is banned or a score is NaN, and on a device, where a row's
        setting is out of range.

    logprobs: [rows] fp32, the tokens' log-probabilities, or None if they were not asked for.
    top_words, top_logprobs: [rows, count], best first, if `logprobs` was a count. Words that ran out are -1.
    close: [rows] bool. The token depends on how a sort orders equal scores at the edge of top_p, or on the last bits of
        a sum there, so another sampler may draw another. It is also set where a row's best score is not finite.
    scored: [rows] int32, how many words were scored exactly. It is the vocabulary where the dense product was used.
    stale: [rows] bool. The index did not fit the weights, so the dense product answered.
    """

    tokens: Tensor
    logprobs: Tensor | None
    top_words: Tensor | None
    top_logprobs: Tensor | None
    close: Tensor
    scored: Tensor
    stale: Tensor


def draw_request(
    like: Tensor,
    shapes: Shapes,
    vocabulary: int,
    certified: bool,
    /,
    temperature: PerRow = 1.0,
    top_k: int | Tensor = 0,
    top_p: PerRow = 1.0,
    min_p: PerRow = 0.0,
    noise: Noise = None,
    logprobs: bool | int = False,
    logprobs_of: str = "logits",
    banned: Words = (),
    bias: Bias = None,
    penalties: Penalties | None = None,
) -> Request:
    """Check the arguments of `LSHHead.sample`, which documents them. `like` has the rows, and `shapes` knows them."""
    given: dict[str, Any] = {"temperature": temperature, "top_k": top_k, "top_p": top_p, "min_p": min_p}
    if penalties is not None:
        if not isinstance(penalties, Penalties):
            raise TypeError(f"penalties must be Penalties, not {type(penalties).__name__}")
        given |= {name: getattr(penalties, name) for name in ("repetition", "frequency", "presence")}
    settings, per_row = split_settings(given, shapes)
    if logprobs_of not in _REPORTS:
        raise ValueError(f"logprobs_of must be 'logits' or 'draw', not {logprobs_of!r}")
    best = 0 if isinstance(logprobs, bool) else whole("logprobs", logprobs, 0)
    if best > vocabulary:
        raise ValueError(f"logprobs={best} is more than the {vocabulary} words that there are")
    edits = word_edits(banned, bias, penalties, like, vocabulary)
    is_greedy = per_row.temperature is None and settings.temperature == 0
    return Request(
        draws=True,
        best=best,
        report=int(ScoreKind.SCORES) if logprobs is False else _REPORTS[logprobs_of],
        accuracy=0.0 if logprobs is False else LOGPROB_ACCURACY,
        certified=certified,
        settings=settings,
        per_row=per_row,
        edits=edits,
        # The noise is taken last, so that a bad argument leaves the generator as it was.
        noise=NoiseSource() if is_greedy else noise_source(noise, shapes, vocabulary),
    )


def as_draw(found: Found, logprobs: bool | int, stale: Tensor) -> Draw:
    """logprobs: as `draw_request` was given it."""
    scores = None if logprobs is False else found.scores
    if isinstance(logprobs, bool):
        return Draw(found.tokens, scores, None, None, found.close, found.scored, stale)
    return Draw(found.tokens, scores, found.best_words, found.best_scores, found.close, found.scored, stale)


def split_settings(given: dict[str, Any], shapes: Shapes) -> tuple[Settings, RowSettings]:
    """The numbers and the tensors among them, checked as far as that needs no read of a device."""
    found_numbers = {}
    tensors = {}
    for name, value in given.items():
        if isinstance(value, Tensor):
            tensors[name] = _for_each_row(name, value, shapes)
        else:
            found_numbers[name] = _number(name, value)
    return Settings(**found_numbers), RowSettings(**tensors)


def _number(name: str, value: Any) -> float:
    allowed = RANGES[name]
    is_count = name == "top_k"
    is_plain = type(value) is int or (type(value) is float and not is_count)
    if not is_plain and (type(value) is bool or not isinstance(value, numbers.Integral if is_count else numbers.Real)):
        raise TypeError(f"{name} must be {allowed.description}, or a tensor with one for each row, not {value!r}")
    if not allowed.holds(value) or (is_count and value < 0):
        raise ValueError(f"{name} must be {allowed.description}, not {value!r}")
    return float(value) if value <= LARGEST_FP32 else math.inf


def _for_each_row(name: str, value: Tensor, shapes: Shapes) -> Tensor:
    values = value.expand(shapes.size("rows")) if value.ndim == 0 else value
    shapes.check(name, values, SETTING_DTYPES, "rows")
    values = values.detach().contiguous()
    if values.is_cpu and not is_recorded(values):
        read = values.to(torch.float32).numpy()
        if not (holds := RANGES[name].holds(read)).all():
            row = int(holds.argmin())
            raise ValueError(f"{name} must be {RANGES[name].description}, and in row {row} it is {read[row]}")
    return values
