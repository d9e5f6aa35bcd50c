"""Choose an item's candidates from the estimates, and account for the words left out."""

import torch
from torch import Tensor

from .._checks import FLOAT32, INT64, Shapes, at_least, whole
from .._compact import LEVELS, REQUIRED_LEVEL, chosen_ids, with_required
from .._registry import define
from .._sign_step import DEVIATIONS

# Levels cover 64 nats, from 56 below a row's peak.
LEVELS_PER_NAT = 32.0
RANGE_BELOW_PEAK = 56.0
# A row that trails the best one needs fewer words to compete, but still needs them for its normaliser. So its handicap
# is how far it trails, up to SLACK less than the last row's, and up to MAX_HANDICAP.
SLACK = 2.0
MAX_HANDICAP = 16.0
# Rows further behind than this are placeholders for beams to come, and get no handicap.
DEAD = 1e6


def sign_select(
    estimates: Tensor,
    peak: Tensor,
    spread: Tensor,
    error: Tensor,
    budget: int,
    offsets: Tensor | None = None,
    required: Tensor | None = None,
    mass: bool = True,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Keep up to `budget` words per item: the `required` ones, and those that may score highest in any row.

    estimates, peak, spread: from `sign_scan`. error: [vocabulary] fp32, the last row of the index's `words`.
    offsets: [items, rows] fp32, the beams' scores. required: [items, any] int64; ids out of range are skipped.
    Returns ids: [items, budget] int64, ascending and padded with -1, and three [items, rows] fp32 tensors:
    bound, which no other word's logit should exceed; rest, the log of the other words' total exp(logit); and
    rest_error, the log of that total's standard deviation. With `mass=False` the last two are -inf.
    Of more required words than `budget`, the lowest ids stay, and the bound is +inf.
    """
    return torch.ops.triton_lsh.sign_select(
        estimates, peak, spread, error, whole("budget", budget), offsets, required, mass
    )


def _outputs(
    estimates: Tensor,
    peak: Tensor,
    spread: Tensor,
    error: Tensor,
    budget: int,
    offsets: Tensor | None,
    required: Tensor | None,
    mass: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    shapes = Shapes()
    shapes.check("estimates", estimates, FLOAT32, "items", "rows", "vocabulary")
    for name, tensor in (("peak", peak), ("spread", spread), ("offsets", offsets)):
        shapes.check(name, tensor, FLOAT32, "items", "rows")
    shapes.check("error", error, FLOAT32, "vocabulary")
    shapes.check("required", required, INT64, "items", "any")
    at_least("the number of rows and of words in estimates", min(estimates.shape[1:]), 1)
    at_least("budget", budget, 1)
    ids = peak.new_empty((peak.shape[0], budget), dtype=torch.int64)
    return ids, peak.new_empty(peak.shape), peak.new_empty(peak.shape), peak.new_empty(peak.shape)


def twin(
    estimates: Tensor,
    peak: Tensor,
    spread: Tensor,
    error: Tensor,
    budget: int,
    offsets: Tensor | None,
    required: Tensor | None,
    mass: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    floor = peak - RANGE_BELOW_PEAK
    if offsets is not None:
        behind = offsets.amax(1, keepdim=True) - offsets
        behind = torch.where(behind < DEAD, behind, 0.0)
        floor = floor + behind.minimum((behind.amax(1, keepdim=True) - SLACK).clamp(0, MAX_HANDICAP))
    deviation = spread[..., None] * error
    # A word is ranked by its upper bound.
    keys = (estimates + DEVIATIONS * deviation - floor[..., None]).nan_to_num(0.0).amax(1).clamp(min=0)
    levels = with_required((keys * LEVELS_PER_NAT).clamp(max=REQUIRED_LEVEL - 1).long(), required)

    # Whole levels are taken, from the top, while they fit.
    histogram = levels.new_zeros((levels.shape[0], LEVELS)).scatter_add(1, levels, torch.ones_like(levels))
    cut = (histogram.flip(1).cumsum(1) > budget).sum(1, keepdim=True)
    edge = torch.where(cut == 0, -torch.inf, torch.where(cut >= REQUIRED_LEVEL, torch.inf, cut / LEVELS_PER_NAT))

    # Selection takes away the overestimated words. Counting those within a variance of the edge again undoes the bias.
    counted = (keys[:, None] < edge[..., None] + deviation**2) & (levels != REQUIRED_LEVEL)[:, None] & mass
    share = torch.where(counted, (estimates - peak[..., None] - deviation**2 / 2).exp(), 0.0)
    rest, rest_error = share.sum(-1).log() + peak, (share * deviation).norm(dim=-1).log() + peak
    # Required words share one level. Where they alone overflow the budget, the lowest ids stay.
    chosen = levels >= cut.clamp(max=REQUIRED_LEVEL)
    return chosen_ids(chosen & (chosen.cumsum(1) <= budget), budget), (floor + edge).contiguous(), rest, rest_error


define("sign_select", _outputs, twin, kernels=())
