"""Beams, with what is uncertain in their scores, and the sharper normalisers that resolve a near tie.

A beam's score is off by the errors of the normalisers along its path. Where two beams share a path, those cancel.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

# A comparison is trusted beyond this many standard deviations.
_DEVIATIONS = 4.0
# The standard deviation of a sharpened normaliser. It takes a few thousand exact words, where the product takes all.
_SHARP = 5e-6
# A correction beyond this many deviations, and rounding, comes from weights that have changed since that step.
_OTHER_WEIGHTS = 10.0
_ROUNDING = 0.02


@dataclass(slots=True, eq=False)
class Normaliser:
    """The estimate for one row at one step: states[item, row]. Its variance is 0 once it is exact."""

    states: Tensor
    item: int
    row: int
    value: float
    variance: float
    is_sharpened: bool = False


@dataclass(slots=True, eq=False)
class Beam:
    """A text, as its last word and the beam that it grew from, which was in row `origin` of the batch.

    variance: of the whole score. slope: how far the last word's score falls when `normaliser` rises.
    """

    parent: "Beam | None"
    word: int
    origin: int
    score: float
    variance: float = 0.0
    normaliser: Normaliser | None = None
    slope: float = 0.0
    ended: bool = False

    def path(self) -> Iterator["Beam"]:
        """From the last word back to the first."""
        beam = self
        while beam.parent is not None:
            yield beam
            beam = beam.parent


def to_sharpen(
    first: Beam, second: Beam, first_length_norm: float = 1.0, second_length_norm: float = 1.0
) -> list[Normaliser]:
    """The normalisers to sharpen before the two scores, each over its length norm, can be compared. Mostly none."""
    gap = abs(first.score / first_length_norm - second.score / second_length_norm)
    if not gap < _DEVIATIONS * (
        math.sqrt(first.variance) / first_length_norm + math.sqrt(second.variance) / second_length_norm
    ):
        return []
    weights: dict[Normaliser, float] = {}
    for beam, factor in ((first, 1 / first_length_norm), (second, -1 / second_length_norm)):
        for link in beam.path():
            if link.normaliser is not None and link.normaliser.variance:
                weights[link.normaliser] = weights.get(link.normaliser, 0.0) + link.slope * factor
    variance = sum(weight * weight * normaliser.variance for normaliser, weight in weights.items())
    return [normaliser for normaliser, weight in weights.items() if weight] if gap < _DEVIATIONS * variance**0.5 else []


def pairs_across(beams: Sequence[Beam], edge: int) -> Iterator[tuple[Beam, Beam]]:
    """Of beams in order, the pairs on either side of `edge` that are near enough to be worth a closer look."""
    if 0 < edge < len(beams):
        reach = 2 * _DEVIATIONS * math.sqrt(max(beam.variance for beam in beams))
        for inside in reversed(beams[:edge]):
            if not inside.score - beams[edge].score < reach:
                return
            yield from ((inside, outside) for outside in beams[edge:] if inside.score - outside.score < reach)


def sharpen(
    normalisers: Iterable[Normaliser], beams: Iterable[Beam], sharper: Callable[[Tensor, float], list[list[float]]]
) -> None:
    """Sharpen the normalisers, in one step, and correct the beams that are still in use.

    That mostly tells the beams apart. Where all of them have been sharpened before, they are computed exactly.
    """
    distinct = list(dict.fromkeys(normalisers))
    rough = [estimate for estimate in distinct if not estimate.is_sharpened and estimate.variance > _SHARP**2]
    chosen = rough or distinct
    errors = {}
    states = torch.stack([estimate.states[estimate.item, estimate.row] for estimate in chosen])
    for estimate, (value, deviation) in zip(chosen, sharper(states, _SHARP if rough else 0.0), strict=True):
        if abs(value - estimate.value) <= _OTHER_WEIGHTS * math.sqrt(estimate.variance) + _ROUNDING:
            errors[estimate] = value - estimate.value
            estimate.value = value
        estimate.variance = deviation**2
        estimate.is_sharpened = True
    for beam in set(beams):
        beam.variance = 0.0
        for link in beam.path():
            if link.normaliser is not None:
                beam.score -= link.slope * errors.get(link.normaliser, 0.0)
                beam.variance += link.slope**2 * link.normaliser.variance
