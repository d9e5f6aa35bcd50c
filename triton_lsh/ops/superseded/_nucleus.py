"""Where top-p truncation cuts."""

import torch
from torch import Tensor

from .._checks import FLOAT32, Shapes, at_least
from .._registry import define

# Allows for a cumulative sum in fp32.
SUM_SLACK = 2e-6
# The estimated words' total mass is taken to be right within this share of itself.
TAIL_SLACK = 0.08


def nucleus(scores: Tensor, mass: float, cut: float = 0.0) -> Tensor:
    """Top-p drops the lowest of scores: [rows, words] fp32, while their probabilities add up to at most 1 - `mass`.

    Returns [2, rows]: scores from the first upwards surely stay, and scores below the second surely go. The two differ
    where the edge falls among equal scores, whose order depends on the sort, or where it depends on the words with a
    probability under `cut`, which are taken for estimates. The CPU kernel does not sort.
    """
    return torch.ops.triton_lsh.nucleus(scores, mass, cut)


def _outputs(scores: Tensor, mass: float, cut: float) -> Tensor:
    Shapes().check("scores", scores, FLOAT32, "rows", "words")
    at_least("the number of words in scores", scores.shape[1], 1)
    if not 0 <= mass <= 1:
        raise ValueError(f"mass must be between 0 and 1, not {mass}")
    return scores.new_empty((2, scores.shape[0]))


def _twin(scores: Tensor, mass: float, cut: float) -> Tensor:
    ascending = scores.sort().values
    shares = ascending.softmax(1)
    slack = SUM_SLACK + TAIL_SLACK * shares.masked_fill(shares >= cut, 0).sum(1, True)
    dropped = torch.searchsorted(shares.cumsum(1), torch.cat([1 - mass + slack, 1 - mass - slack], 1), right=True)
    dropped = dropped.clamp(max=scores.shape[1] - 1)
    sure, maybe = ascending.gather(1, dropped).unbind(1)
    split = (dropped[:, 0] > 0) & (ascending.gather(1, (dropped[:, :1] - 1).clamp(min=0))[:, 0] == sure)
    return torch.stack([torch.where(split, sure.nextafter(torch.full_like(sure, torch.inf)), sure), maybe])


define("nucleus", _outputs, _twin, kernels=("cpu",))
