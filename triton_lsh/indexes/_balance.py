"""Map states and words into a space where hashing sees what matters for their inner products."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._composed_layer import ComposedWeight
from ..contract._checks import FLOATS, Shapes, at_least

_SHRINKAGE = 0.05
_SLICE_ELEMENTS = 2**22
# The words' covariance is taken from about this many of them for each coordinate. Any such map keeps the products.
_WORDS_PER_COORDINATE = 24
# Without states, a head's logits are taken to spread this many nats, as a trained model's do. Only speed needs it.
_USUAL_SPREAD = 3.0


class Balance(NamedTuple):
    """(state - centre) @ state_map and (word - mean_word) @ word_map keep their inner product. All fp32."""

    centre: Tensor
    mean_word: Tensor
    state_map: Tensor
    word_map: Tensor


def slices(weight: Tensor) -> Iterable[Tensor]:
    """Whole blocks of words, few enough at a time that working copies stay small."""
    return weight.detach().split(max(1, _SLICE_ELEMENTS // weight.shape[1] // 64) * 64)


def check_training_inputs(weight: Tensor, bias: Tensor | None, states: Tensor | None) -> None:
    if isinstance(weight, ComposedWeight):
        shapes = Shapes(weight.device, vocabulary=weight.shape[0], dim=weight.shape[1])
    else:
        shapes = Shapes()
        shapes.check("weight", weight, FLOATS, "vocabulary", "dim")
    shapes.check("bias", bias, FLOATS, "vocabulary")
    shapes.check("states", states, FLOATS, "count", "dim")
    at_least("each side of weight", min(weight.shape), 1)
    if not all(part.isfinite().all() for part in slices(weight)):
        raise ValueError("weight holds NaN or infinite values")
    # -inf masks a word.
    if bias is not None and not (bias < torch.inf).all():
        raise ValueError("bias holds NaN or +inf")
    if states is not None:
        at_least("the number of states", len(states), 2)
        if not states.isfinite().all():
            raise ValueError("states holds NaN or infinite values")


def _roots(covariance: Tensor, shrinkage: float) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(covariance)
    return (values.clamp(min=0) * (1 - shrinkage) + values.mean() * shrinkage + 1e-20).sqrt(), vectors


def balance(weight: Tensor, states: Tensor | None, width: int, generator: torch.Generator) -> Balance:
    """Give both sides the same spectrum, then rotate at random into `width` >= dim coordinates.

    Without states, they are taken for white noise.
    """
    vocabulary, dim = weight.shape
    mean_word = torch.stack([part.float().sum(0) for part in slices(weight)]).sum(0) / vocabulary
    word_covariance = torch.zeros((dim, dim), dtype=torch.float64)
    sample = weight[:: max(1, vocabulary // max(2**14, _WORDS_PER_COORDINATE * dim))]
    for part in slices(sample):
        centred = part.float() - mean_word
        word_covariance += (centred.T @ centred).cpu().double() / len(sample)

    if states is None:
        variance = _USUAL_SPREAD**2 / word_covariance.trace().clamp(min=1e-20)
        centre = torch.zeros(dim, dtype=torch.float64)
        state_covariance = torch.eye(dim, dtype=torch.float64) * variance
    else:
        samples = states.detach().cpu().double()
        centre = samples.mean(0)
        state_covariance = torch.cov(samples.T).view(dim, dim)
    roots, axes = _roots(state_covariance, _SHRINKAGE)
    # The small floor keeps the maps finite where the words span fewer than `dim` directions.
    spectrum, directions = _roots((axes * roots).T @ word_covariance @ (axes * roots), 1e-4)
    rotation = torch.linalg.qr(torch.randn((width, dim), generator=generator, dtype=torch.float64)).Q.T
    state_map = (axes / roots) @ (directions * spectrum.sqrt()) @ rotation
    word_map = (axes * roots) @ (directions / spectrum.sqrt()) @ rotation
    return Balance(*(part.float().to(weight.device) for part in (centre, mean_word, state_map, word_map)))


def implied_states(weight: Tensor, tensors: Any) -> Tensor:
    """Made-up states like those that an index was built from, worked back from its `centre` and `projection`.

    Mapped states have the covariance of mapped words, so mapped words, mapped back as states, are typical ones.
    """
    count = max(1024, 2 * weight.shape[1])
    dim = weight.shape[1]
    words = weight[:: max(1, len(weight) // count)].detach().cpu().double()
    words = words - words.mean(0)
    centre = tensors.centre.cpu().double()
    # A `sign` index has the mean word as one more row, and an unbalanced index has no rows.
    projection = tensors.projection[: len(tensors.projection) - (len(tensors.projection) > dim)].cpu().double()
    if len(projection):
        words = torch.linalg.solve(projection.T @ projection, words.T).T
    return torch.cat([centre + words, centre - words]).float()
