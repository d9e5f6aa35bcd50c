"""What a caller can ask of a draw, and what it gets back."""

import numbers
from typing import NamedTuple

from torch import Tensor

from .._query import Words
from ..ops._checks import Shapes, whole
from ..ops._draw import SETTING_DTYPES, SETTINGS, Drawn, Report, Rules
from ._edits import Bias, Penalties, counts_of, shift_of
from ._noise import Noise, noise_fields

# One value for every row, or a tensor [rows].
PerRow = float | Tensor
_REPORTS = {"logits": Report.LOGITS, "draw": Report.DRAW}


class Draw(NamedTuple):
    """tokens: [rows] int64.

    logprobs: [rows] fp32, the tokens' log-probabilities, or None if they were not asked for.
    top_words, top_logprobs: [rows, count], best first, if `logprobs` was a count. Words that ran out are -1.
    close: [rows] bool. The token depends on how a sort orders equal scores at the edge of top_p, or on the last bits of
        a sum there, so another sampler may draw another. It is also set where a row's best score is not finite.
    scored: [rows] int32, how many words were scored exactly. It is the vocabulary where the dense product was used.
    """

    tokens: Tensor
    logprobs: Tensor | None
    top_words: Tensor | None
    top_logprobs: Tensor | None
    close: Tensor
    scored: Tensor


class Request(NamedTuple):
    """The arguments of `LSHHead.sample`, which documents them."""

    temperature: PerRow = 1.0
    top_k: int | Tensor = 0
    top_p: PerRow = 1.0
    min_p: PerRow = 0.0
    noise: Noise = None
    logprobs: bool | int = False
    logprobs_of: str = "logits"
    banned: Words = ()
    bias: Bias = None
    penalties: Penalties | None = None

    def rules(self, like: Tensor, vocabulary: int) -> Rules:
        """Check it, for the rows and the device of `like`."""
        shapes = Shapes()
        shapes.check("hidden", like, (like.dtype,), "rows", "columns")
        given = {**self._asdict(), **(self.penalties._asdict() if self.penalties is not None else {})}
        per_row, values = zip(*(_setting(shapes, name, given) for name in SETTINGS), strict=True)
        if self.logprobs_of not in _REPORTS:
            raise ValueError(f"logprobs_of must be 'logits' or 'draw', not {self.logprobs_of!r}")
        best = 0 if isinstance(self.logprobs, bool) else whole("logprobs", self.logprobs, 0)
        if best > vocabulary:
            raise ValueError(f"logprobs={best} is more than the {vocabulary} words that there are")
        report = Report.SCORES if self.logprobs is False else _REPORTS[self.logprobs_of]

        shift, counts = shift_of(self.banned, self.bias, like, vocabulary), counts_of(self.penalties, like, vocabulary)
        # Last, so that a bad argument leaves the generator as it was.
        greedy = per_row[0] is None and values[0] == 0
        noise, seeds, positions = (None,) * 3 if greedy else noise_fields(self.noise, like, vocabulary)
        shift, noise = (part if part is None else part.contiguous() for part in (shift, noise))
        return Rules(list(per_row), list(values), shift, counts, noise, seeds, positions, 0, best, int(report))

    def answer(self, drawn: Drawn) -> Draw:
        if self.logprobs is False:
            return Draw(drawn.tokens, None, None, None, drawn.close, drawn.scored)
        logprobs = drawn.scores - drawn.normalisers
        if self.logprobs is True:
            return Draw(drawn.tokens, logprobs, None, None, drawn.close, drawn.scored)
        top = drawn.best_words, drawn.best_scores - drawn.normalisers[:, None]
        return Draw(drawn.tokens, logprobs, *top, drawn.close, drawn.scored)


def _setting(shapes: Shapes, name: str, given: dict[str, object]) -> tuple[Tensor | None, float]:
    setting = SETTINGS[name]
    value = given.get(name, setting.off)
    if isinstance(value, Tensor):
        values = value.expand(shapes.size("rows")) if value.ndim == 0 else value
        shapes.check(name, values, SETTING_DTYPES, "rows")
        return values.contiguous(), float(setting.off)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral if name == "top_k" else numbers.Real):
        raise TypeError(f"{name} must be {setting.description}, or a tensor with one for each row, not {value!r}")
    if not setting.valid(value):
        raise ValueError(f"{name} must be {setting.description}, not {value!r}")
    return None, float(value)
