"""A step within a budget: scan, select, rescore, normalise, check, and fall back. `sign_step` needs no budget."""

import torch
from torch import Tensor

from .. import _rescore, _sign_codes
from .._checks import FLOAT32, FLOATS, Shapes, at_least
from .._head import check_weights
from .._registry import define
from . import _sign_scan, _sign_select

# An item is distrusted when a row's errors have more than this many times their predicted mean square,
MAX_SURPRISE = 4.0
# or when its normaliser's predicted relative error is above this.
MAX_NORMALISER_ERROR = 2e-3
# Keeps fp32 rounding from looking like a surprise where the predicted error is zero.
MIN_DEVIATION = 1e-3


def sign_top_k(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    centre: Tensor,
    projection: Tensor,
    codes: Tensor,
    words: Tensor,
    offsets: Tensor | None,
    k: int,
    budget: int,
    normalised: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Each item's `k` best (row, word) pairs, by logit or log-probability, plus the row's offset.

    The arguments are those of `rescore`, `sign_scan` and `sign_select`.
    Returns scores: [items, k] fp32, descending; places: [items, k] int64, row * vocabulary + word; and
    scored: [items] int32, how many words were scored exactly. That is the whole vocabulary where the check failed.
    This is plain torch on every device, and the check is read on the host. `LSHHead.top_k` is the fast way.
    """
    return torch.ops.triton_lsh.sign_top_k(
        hidden, weight, bias, centre, projection, codes, words, offsets, k, budget, normalised
    )


def plausible(logits: Tensor, ids: Tensor, estimates: Tensor, spread: Tensor, error: Tensor) -> Tensor:
    """[items] bool: do the exact logits lie as near their estimates as predicted? False for NaN."""
    words, real = ids.clamp(min=0)[:, None], (ids >= 0)[:, None]
    misses = (logits - estimates.gather(2, words.expand_as(logits))) / (
        spread[..., None] * error.take(words) + MIN_DEVIATION
    )
    surprise = torch.where(real, misses, 0.0).square().sum(-1)
    return ((surprise <= MAX_SURPRISE * real.sum(-1)) & spread.isfinite()).all(1)


def dense_top_k(logits: Tensor, offsets: Tensor | None, k: int, normalised: bool) -> tuple[Tensor, Tensor]:
    scores = logits.log_softmax(-1, dtype=torch.float32) if normalised else logits.float()
    best = (scores if offsets is None else scores + offsets[..., None]).flatten(1).topk(k)
    return best.values, best.indices


def _check_sizes(rows: int, vocabulary: int, k: int, budget: int) -> None:
    at_least("k", k, 1)
    at_least("budget", budget, 1)
    if k > rows * min(budget, vocabulary):
        raise ValueError(f"k={k} is more than {rows} rows of {min(budget, vocabulary)} words can supply")
    if rows * vocabulary >= 2**31:
        raise ValueError(f"hidden has too many rows in an item ({rows}): rows * vocabulary must be below 2**31")


def _outputs(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    centre: Tensor,
    projection: Tensor,
    codes: Tensor,
    words: Tensor,
    offsets: Tensor | None,
    k: int,
    budget: int,
    normalised: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    shapes = Shapes()
    check_weights(shapes, weight, bias)
    shapes.check("hidden", hidden, FLOATS, "items", "rows", "dim")
    _sign_codes.check_index(shapes, centre, projection, codes, words)
    shapes.check("offsets", offsets, FLOAT32, "items", "rows")
    items, rows, _ = hidden.shape
    _check_sizes(rows, weight.shape[0], k, budget)
    return words.new_empty((items, k)), words.new_empty((items, k), dtype=torch.int64), codes.new_empty(items)


def _twin(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    centre: Tensor,
    projection: Tensor,
    codes: Tensor,
    words: Tensor,
    offsets: Tensor | None,
    k: int,
    budget: int,
    normalised: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    vocabulary, error = weight.shape[0], words[_sign_codes.SAVED_ERROR]
    estimates, peak, spread = _sign_scan.twin(hidden, centre, projection, codes, words)
    ids, bound, rest, rest_error = _sign_select.twin(estimates, peak, spread, error, budget, offsets, None, normalised)
    logits = _rescore.twin(hidden, weight, ids, bias)
    total = torch.logaddexp(logits.logsumexp(-1), rest) if normalised else torch.zeros_like(rest)
    gain = torch.zeros_like(rest) if offsets is None else offsets
    scores, columns = dense_top_k(logits - total[..., None], gain, k, normalised=False)
    places = columns // budget * vocabulary + ids.gather(1, columns % budget)
    trusted = (
        plausible(logits, ids, estimates, spread, error)
        & ((rest_error - total).exp() <= MAX_NORMALISER_ERROR).all(1)
        & (scores[:, -1] > (bound - total + gain).amax(1))
    )
    scored = torch.where(trusted, (ids >= 0).sum(1), vocabulary).int()
    if not trusted.all():
        exact = torch.nn.functional.linear(
            hidden[~trusted].float(), weight.float(), None if bias is None else bias.float()
        )
        scores[~trusted], places[~trusted] = dense_top_k(exact, gain[~trusted], k, normalised)
    return scores, places, scored


define("sign_top_k", _outputs, _twin, kernels=())
