"""Some words' estimates, and the bounds on their logits."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..contract import _bounds
from ..contract._stages import AppliedSettings, Estimates, Rounding
from .edits import WordEdit, edited
from .mass import Weighed
from .runtime import INF

_DEVIATIONS = tl.constexpr(_bounds.DEVIATIONS)


class Estimated(NamedTuple):
    estimates: Estimates
    errors: Tensor
    duplicates: Tensor
    rounding: Rounding
    certified: float
    columns: int
    vocabulary: int


@triton.jit
def _rounding_of(words: Estimated, logits: tl.tensor, word: tl.tensor, inside: tl.tensor) -> tl.tensor:
    rounding = words.rounding.slack * tl.abs(logits)
    if words.rounding.late_slack is not None:
        rounding += tl.load(words.rounding.late_slack + word, mask=inside, other=0.0)
    return rounding


@triton.jit
def estimates_of(words: Estimated, row: tl.tensor, word: tl.tensor) -> tuple[Weighed, tl.tensor]:
    """The words' logits as they are weighed, and the bounds by which they are ruled out."""
    is_column = word < words.columns
    inside = word < words.vocabulary
    logits = tl.load(words.estimates.logits + row * words.columns + word, mask=is_column, other=0.0)
    errors = tl.load(words.errors + word, mask=is_column, other=0.0)
    duplicates = tl.load(words.duplicates + word, mask=is_column, other=0.0)
    spread = tl.load(words.estimates.spread + row)
    reach = tl.load(words.estimates.reach + row)
    deviations = spread * errors
    upper = logits + _DEVIATIONS * deviations
    upper = tl.where(inside, upper + _rounding_of(words, upper, word, inside), -INF)
    highest = logits + tl.where(words.certified != 0, reach, _DEVIATIONS * spread) * errors
    weighed = Weighed(tl.where(inside, logits, -INF), upper, deviations * deviations, duplicates)
    return weighed, highest + _rounding_of(words, highest, word, inside)


@triton.jit
def after_edits(logits: Weighed, edit: WordEdit, settings: AppliedSettings) -> Weighed:
    estimates = edited(logits.estimates, edit, settings)
    upper = edited(logits.upper, edit, settings)
    return Weighed(estimates, upper, logits.variances, logits.duplicates)
