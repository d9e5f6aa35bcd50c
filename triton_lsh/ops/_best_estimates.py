"""The first half of `sign`'s stage 2: choose the *leaders*, the few words whose exact logits will set the threshold."""

import math

import torch
from torch import Tensor

from ..contract._bounds import DEVIATIONS
from ..contract._checks import Shapes, at_least
from ..contract._request import Request, ScoreKind, check_request
from ..contract._sign_layout import SignLayout
from ..contract._sizes import FAVOURED_WORDS, leaders_for, most_rescored
from ..contract._stages import AppliedSettings, Estimates
from ._estimate import check_estimates
from ._noise import gumbel_noise
from ._registry import can_read, define, run
from ._scores import applied_settings, edited

# Where the host cannot read the rows' top_k, there is room for this one.
_UNREAD_TOP_K = 256


def best_estimates(estimates: Estimates, layout: SignLayout, request: Request) -> Tensor:
    """Returns leaders: [rows, any] int64, distinct words, padded with -1. In this order, a row gets:

    - its best estimates after the edits, a few more than it needs for `top_k` or for `request.best`;
    - the best before the edits too, where it has edits and needs the logits' normaliser;
    - with top_p and no top_k, the words that are likeliest to win its draw.

    A row that needs more than a quarter of the vocabulary gets only a few, and `threshold` then passes every word.
    So does one with a `top_k` above 256 in a tensor that the host cannot read.

    On a CPU, `threshold` relies on that last group, so give it these leaders. Its Triton kernels take any distinct
    words, and better ones only make the list shorter. So the Triton kernel here selects nothing: with n places in a
    row, rounded down to a multiple of 8, place i gets the best of the words i, i + n, ...
    """
    top_k = request.per_row.top_k
    if top_k is None:
        needed = request.settings.top_k if 1 <= request.settings.top_k < layout.vocabulary else 0
    elif can_read(top_k):
        needed = int(top_k.where((top_k >= 1) & (top_k < layout.vocabulary), 0).max())
    else:
        needed = _UNREAD_TOP_K
    most = min(max(1, int(needed), request.best), most_rescored(layout.vocabulary))
    return run("best_estimates", estimates, layout, request, most)


def words_to_list(request: Request, settings: AppliedSettings) -> Tensor:
    """[rows, 1]: `request.best`, or 0 where only the words that truncation keeps are listed, which pass anyway."""
    is_truncated = (settings.top_k > 0) | (settings.top_p < 1) | (settings.min_p > 0)
    return torch.where(is_truncated & (request.report == ScoreKind.DRAW), 0, request.best)


def _outputs(estimates: Estimates, layout: SignLayout, request: Request, most: int) -> Tensor:
    shapes = Shapes()
    check_estimates(shapes, estimates, layout)
    check_request(shapes, request, layout.vocabulary)
    at_least("most", most, 1)
    width = 2 * leaders_for(most) + FAVOURED_WORDS
    return layout.errors.new_empty((estimates.logits.shape[0], width), dtype=torch.int64)


def _twin(estimates: Estimates, layout: SignLayout, request: Request, most: int) -> Tensor:
    logits = estimates.logits[:, : layout.vocabulary]
    settings = applied_settings(request, logits, layout.vocabulary)
    needed = settings.top_k.maximum(words_to_list(request, settings)).clamp(min=1)
    has_edits = settings.all_tie | any(part is not None for part in request.edits)
    needs_logits = has_edits & request.needs_logit_mass
    highest = logits + DEVIATIONS * estimates.spread[:, None] * layout.errors[: layout.vocabulary]
    keys = edited(highest, request.edits, settings) + settings.temperature * gumbel_noise(request.noise, logits)

    width = 2 * leaders_for(most) + FAVOURED_WORDS
    taken = estimates.spread.isnan()[:, None].expand_as(logits)
    groups = [logits.new_full((len(logits), width), -1, dtype=torch.int64)]
    for values, count in (
        (edited(logits, request.edits, settings), leaders_for(needed.where(needed <= most, 1))),
        (logits, needs_logits * leaders_for(min(max(1, request.best), most))),
        (keys, ((settings.top_k == 0) & (settings.top_p < 1)) * FAVOURED_WORDS),
    ):
        ranked, words = values.masked_fill(taken, -math.inf).sort(descending=True, stable=True)
        is_chosen = (torch.arange(layout.vocabulary, device=logits.device) < count) & (ranked != -math.inf)
        taken = taken | is_chosen.scatter(1, words, is_chosen)
        groups.append(words.where(is_chosen, -1)[:, :width])
    leaders = torch.cat(groups, 1)
    return leaders.gather(1, (leaders < 0).argsort(dim=1, stable=True)[:, :width])


define("best_estimates", _outputs, _twin)
