"""`search` on a CPU: scan the index once for a group of rows, then walk down each row as far as its answer needs.

A row that is too flat for that, or that finds the index stale, gets the dense product.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...ops._head import Head, after_product, dropped_bits, rounding_slack
from ...ops._request import Found, Request
from ...ops._sign_layout import SignLayout
from .. import dense
from ..plane_sums import CAN_LOOK_UP
from ..strip_products import can_use_tiles
from .launcher import Launcher, floats_of
from .records import UNFINISHED, Codes, Group, Weights

# A scan of 1 or 2 bits pays where the vocabulary has words * exp(growth * deviation) words for each one wanted, since
# the survivors grow so with the top bit's deviation. These were fitted on trained heads of 32,000 to 250,000 words.
_BREAK_EVEN = {1: (200, 1.4), 2: (12, 0.7)}
# A draw ranks all of top_k's words only where its winner is in doubt. On average it ranks this share of them.
_SHARE_OF_TOP_K, _USUAL_TOP_K = 0.15, 50
# Beyond this width a plane's sums would not fit in 16 bits.
_WIDEST_PLANE = 2**14
# From this many rows, a tile of AMX is full enough to beat vector instructions.
_ROWS_FOR_TILES = 6


def _needs_mass(request: Request) -> bool:
    numbers, given = request.settings, request.per_row
    top_p = numbers.top_p if given.top_p is None else given.top_p
    top_k = numbers.top_k if given.top_k is None else given.top_k
    return bool(request.question.accuracy) or bool(torch.as_tensor((top_p < 1) & (top_k < 1)).any())


def bits_to_scan(head: Head, layout: SignLayout, request: Request) -> int:
    """Fewer are read sooner, and leave more words to be refined one by one. The proof and the mass need all four."""
    question = request.question
    vocabulary = head.weight.shape[0]
    has_planes = CAN_LOOK_UP and layout.sign_deviation and layout.projection.shape[0] <= _WIDEST_PLANE
    if question.certified or not has_planes or _needs_mass(request):
        return 4
    top_k = request.settings.top_k if request.per_row.top_k is None else _USUAL_TOP_K
    wanted = max(1, question.best / question.beams, int(top_k * _SHARE_OF_TOP_K))
    for bits, (words, growth) in _BREAK_EVEN.items():
        if vocabulary >= wanted * words * math.exp(min(growth * layout.sign_deviation * head.scale, 50)):
            return bits
    return 4


def weights_of(head: Head, dim: int, rounded: bool) -> Weights:
    dropped, late_dropped = dropped_bits(head, rounded)
    return Weights(
        weight=floats_of(head.weight),
        bias=floats_of(head.bias),
        late_bias=floats_of(head.late_bias),
        dim=dim,
        dropped_bits=dropped,
        late_dropped_bits=late_dropped,
        scale=head.scale,
        cap=head.cap,
        slack=rounding_slack(head, rounded),
    )


def _codes_of(layout: SignLayout, bits: int, rows: int) -> Codes:
    return Codes(
        centre=layout.centre.data_ptr(),
        projection=layout.projection.data_ptr(),
        codes=layout.codes.data_ptr(),
        planes=layout.planes.data_ptr(),
        terms=layout.terms.data_ptr(),
        ratios=layout.ratios.data_ptr(),
        width=layout.projection.shape[0] - 1,
        bits=bits,
        tiles=rows >= _ROWS_FOR_TILES and can_use_tiles(),
    )


def search(
    hidden: Tensor,
    head: Head,
    weights: Weights,
    products: Callable[[Tensor], Tensor],
    layout: SignLayout,
    request: Request,
    found: Found,
) -> None:
    """products: every word's, for the states that the index gives up on."""
    rows = hidden.shape[0]
    vocabulary = head.weight.shape[0]
    launcher = Launcher(request, found, vocabulary, layout.projection.shape[0] - 1)
    if request.question.dense:
        found.stale.zero_()
        found.scored.fill_(UNFINISHED)
    else:
        codes = _codes_of(layout, bits_to_scan(head, layout, request), rows)
        unfinished = 0
        for first in range(0, rows, launcher.group_rows):
            group = Group(floats_of(hidden, first), min(launcher.group_rows, rows - first), first)
            unfinished += launcher.run(group, weights, codes)
        if not unfinished:
            return
    for places in (found.scored == UNFINISHED).nonzero()[:, 0].contiguous().split(launcher.group_rows):
        logits = after_product(head, products(hidden[places]))
        launcher.run(Group(floats_of(logits), len(places), places=places.data_ptr(), size=vocabulary))


def launch(hidden: Tensor, head: Head, layout: SignLayout, request: Request, *results: Tensor) -> None:
    rounded = request.question.rounded

    def products(states: Tensor) -> Tensor:
        return dense.products(states, head.weight, head.bias, rounded)

    search(hidden, head, weights_of(head, hidden.shape[1], rounded), products, layout, request, Found._make(results))
