"""The part of `threshold`'s twin that weighs words by their estimates.

A word's mass is exp(score / temperature), relative to the best leader's. Results are [rows, 1].
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..contract._bounds import (
    CUTS,
    DEEPEST_STEP,
    LEAST_MASS,
    ROUGH_DEVIATIONS,
    SPARE_STEP,
    TOP_P_MARGIN,
    TOP_P_SLACK,
    normaliser_variance,
)
from ..contract._sizes import FAVOURED_WORDS
from ..contract._stages import AppliedSettings


class Weighing(NamedTuple):
    """Rows of scores or of logits, [rows, vocabulary], and what it takes to weigh them.

    exact: the leaders', and -inf for other words. highest, lowest: an estimate's statistical bounds.
    deviations: the estimates' standard deviations. duplicates: the layout's. slack: the head's rounding.
    """

    exact: Tensor
    estimates: Tensor
    highest: Tensor
    lowest: Tensor
    temperature: Tensor
    deviations: Tensor
    duplicates: Tensor
    is_leader: Tensor
    slack: float


def _masses(words: Weighing, scores: Tensor) -> Tensor:
    return ((scores - words.exact.amax(1, True)) / words.temperature).clamp(max=0).exp()


def _with_duplicates(words: Weighing) -> Tensor:
    """Words that share a vector share their error too, so each counts as heavy as all of them together."""
    return words.highest + words.temperature * words.duplicates


def weigh(words: Weighing, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """The chosen words' estimated mass, and its standard deviation."""
    masses = _masses(words, words.estimates).where(chosen, 0.0)
    mass = masses.sum(1, True)
    # Exact logits are rounded, and estimates are not.
    variances = words.deviations.square() + (words.slack * words.exact.amax(1, True)).square() / 3
    scatter = (masses * variances).sum(1, True).double() / words.temperature.double().square()
    heaviest = _masses(words, _with_duplicates(words).where(chosen, -math.inf).amax(1, True))
    deviation = normaliser_variance(mass, scatter, heaviest).sqrt().float()
    return mass.where(mass > LEAST_MASS, 0.0), deviation.where(mass > LEAST_MASS, 0.0)


def _range(words: Weighing, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the most that the chosen words can weigh, where the leaders among them count exactly."""
    known = _masses(words, words.exact).where(chosen, 0.0).sum(1, True)
    mass, deviation = weigh(words, chosen & ~words.is_leader)
    return known + (mass - ROUGH_DEVIATIONS * deviation).clamp(min=0), known + mass + ROUGH_DEVIATIONS * deviation


def total_range(words: Weighing) -> tuple[Tensor, Tensor]:
    return _range(words, torch.ones_like(words.is_leader))


def pass_heavy_words(
    words: Weighing, mask: Tensor, accuracy: Tensor | float, share: Tensor | float
) -> tuple[Tensor, Tensor]:
    """Add words to the mask until the others' mass has a deviation of at most `accuracy` of the total.

    share: of the total. Words that may have as much always pass. Also returns the score from which all have passed.
    """
    total = _masses(words, words.exact).sum(1, True) + weigh(words, ~words.is_leader)[0]
    cut = words.exact.amax(1, True) + words.temperature * (share * total).log()
    for _ in range(CUTS):
        mask = mask | (_with_duplicates(words) >= cut)
        excess = weigh(words, ~mask)[1] / (accuracy * total)
        cut = cut - words.temperature * (excess.log() + SPARE_STEP).clamp(max=DEEPEST_STEP).where(excess > 1, 0.0)
    return mask | (excess > 1), cut


def likely_winner(scores: Tensor, kth: Tensor, noise: Tensor, settings: AppliedSettings) -> tuple[Tensor, Tensor]:
    """The score and the key of the winner among the leaders whose `scores` are at least `kth`.

    Both are -inf for a row without top_k, and where top_p or min_p may well drop that winner.
    """
    key, winner = (scores + noise).where(scores >= kth, -math.inf).max(1, True)
    score = scores.gather(1, winner)
    masses = ((scores - scores.amax(1, True)) / settings.temperature).exp()
    winner_mass = masses.gather(1, winner)
    before = masses.where(scores >= score, 0.0).sum(1, True) - winner_mass
    total = masses.where(scores > kth, 0.0).sum(1, True)
    is_kept = (before <= (settings.top_p - TOP_P_MARGIN) * total) | (settings.top_p == 1)
    is_likely = (settings.top_k > 0) & is_kept & (winner_mass >= settings.min_p * (1 + TOP_P_MARGIN))
    return score.where(is_likely, -math.inf), key.where(is_likely, -math.inf)


def try_top_p(words: Weighing, leaders: Tensor, noise: Tensor, top_p: Tensor) -> tuple[Tensor, Tensor]:
    """Draw among the leaders. top_p keeps a word if it and the words below it have more than 1 - top_p of the mass.

    noise: in the units of the scores. Returns the key of the first leader that is surely kept, and the highest score
    that is dropped before it. The key is NaN where the estimates cannot tell the winner.
    """
    keys = words.exact + noise
    least, most = total_range(words)
    key = torch.full_like(top_p, math.nan)
    dropped = torch.full_like(top_p, -math.inf)
    is_open = top_p < 1
    for word in keys.topk(min(leaders.shape[1], keys.shape[1])).indices.T[..., None]:
        score = words.exact.gather(1, word)
        below, _ = _range(words, words.exact.where(words.is_leader, words.highest) < score)
        _, up_to = _range(words, words.exact.where(words.is_leader, words.lowest) <= score)
        is_kept = (below + _masses(words, score) > (1 - top_p + TOP_P_SLACK) * most) & (score > dropped)
        is_dropped = (up_to <= (1 - top_p - TOP_P_SLACK) * least) | (score <= dropped)
        key = keys.gather(1, word).where(is_open & is_kept, key)
        is_open = is_open & ~is_kept & is_dropped
        dropped = dropped.maximum(score.where(is_open, -math.inf))
        # Later turns would change nothing. A device is not asked, since the host would have to wait for it.
        if is_open.is_cpu and not is_open.any():
            break
    # The leaders hold the FAVOURED_WORDS words with the highest keys. If fewer could win, no other word could.
    rivals = (words.is_leader & (words.highest + noise >= key)).sum(1, True)
    return key.where(rivals < FAVOURED_WORDS, math.nan), dropped
