"""Stage 1 of `sign`: estimate every logit from the 4-bit codes."""

import torch
from torch import Tensor

from ..contract._checks import FLOAT32, FLOATS, Shapes
from ..contract._sign_codes import BLOCK_WORDS, QUERY_LIMIT
from ..contract._sign_layout import SignLayout, check_layout, digits_of
from ..contract._sizes import GROUPS_IN_16_BITS, LANE_LIMIT, LONGEST_QUERY
from ..contract._stages import Estimates
from ._head import squash
from ._registry import define, run


def estimate(hidden: Tensor, layout: SignLayout, scale: float = 1.0, cap: float = 0.0) -> Estimates:
    """hidden: [rows, dim]. layout: a `SignIndex`'s. scale and cap are the head's, where a cap of 0 is none."""
    return Estimates(*run("estimate", hidden, layout, float(scale), float(cap)))


def check_estimates(shapes: Shapes, estimates: Estimates, layout: SignLayout) -> None:
    check_layout(shapes, layout)
    shapes.check("logits", estimates.logits, FLOAT32, "rows", layout.errors.shape[0])
    shapes.check("peaks", estimates.peaks, FLOAT32, "rows", layout.block_errors.shape[0])
    shapes.check("spread", estimates.spread, FLOAT32, "rows")
    shapes.check("reach", estimates.reach, FLOAT32, "rows")


def _outputs(hidden: Tensor, layout: SignLayout, scale: float, cap: float) -> Estimates:
    shapes = Shapes()
    check_layout(shapes, layout)
    shapes.check("hidden", hidden, FLOATS, "rows", "dim")
    if not (scale > 0 and cap >= 0):
        raise ValueError(f"scale must be positive and cap not negative, not {scale} and {cap}")
    rows = hidden.shape[0]
    sizes = (rows, layout.errors.shape[0]), (rows, layout.block_errors.shape[0]), (rows,), (rows,)
    return Estimates(*(layout.errors.new_empty(size) for size in sizes))


def _rounding_step(query: Tensor) -> Tensor:
    """[rows, 1]: the finest step at which a query fits in int8, and its products in AVX2's sums."""
    halves = query.unflatten(1, (-1, 2, 4)).transpose(1, 2).flatten(1)
    runs = torch.nn.functional.pad(halves, (0, -query.shape[1] % (4 * GROUPS_IN_16_BITS)))
    lanes = runs.unflatten(1, (-1, GROUPS_IN_16_BITS, 2, 2))
    fullest = (lanes.abs().sum((2, 4)) + lanes.sum((2, 4)).abs()).flatten(1).amax(1, True) / 2
    return torch.maximum(query.abs().amax(1, True) / QUERY_LIMIT, fullest / LANE_LIMIT).clamp(min=1e-30)


def _twin(hidden: Tensor, layout: SignLayout, scale: float, cap: float) -> Estimates:
    # The projection's last row is the mean word, whose product is a constant for the row.
    projected = (hidden.float() - layout.centre) @ layout.projection.T
    query = projected[:, :-1]
    constant = projected[:, -1:]
    step = _rounding_step(query)
    integers = (query / step).round()
    products = torch.cat([integers @ (2.0 * digits_of(part) - 15).T for part in layout.codes.split(4096)], 1)
    logits = squash(products * step * layout.scales + layout.priors + constant, scale, cap)
    logits = logits.masked_fill(layout.priors == -torch.inf, -torch.inf)

    # By Cauchy-Schwarz, the word's rounding moves a product by at most |query| * |the word's error|, and the query's
    # by at most |the query's error| * |the coded word|.
    length = query.norm(dim=1)
    residue = (query - integers * step).norm(dim=1) * layout.ratio
    spread = (length.hypot(residue) * scale).where(length.square() + constant[:, 0].abs() < LONGEST_QUERY, torch.nan)
    reach = (length + residue) * query.shape[1] ** 0.5 * scale
    return Estimates(logits, logits.unflatten(1, (-1, BLOCK_WORDS)).amax(2), spread, reach)


define("estimate", _outputs, _twin)
