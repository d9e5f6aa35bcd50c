"""`search` for a composed head. Only the rescoring and the dense product differ."""

from torch import Tensor

from ..ops._composed import Parts
from ..ops._head import Head, rounding_slack
from ..ops._request import Found, Request
from ..ops._sign_layout import SignLayout
from . import dense, dense_composed
from .parts import Addresses, addresses_of
from .runtime import Record, address_of
from .search import search, weights_of


def launch(hidden: Tensor, head: Head, parts: Parts, layout: SignLayout, request: Request, *results: Tensor) -> None:
    rounded = request.question.rounded
    record = Record(Addresses)
    lowered = None if parts.down is None else dense.products(hidden.float(), parts.down, None).contiguous()
    # Factors and a low rank each add a rounding.
    roundings = 1 + (parts.factors is not None) + (parts.up is not None)
    weights = weights_of(head, hidden.shape[1], rounded)._replace(
        parts=record.holding(addresses_of(head, parts, address_of(lowered))),
        slack=roundings * rounding_slack(head, rounded),
    )

    def products(states: Tensor) -> Tensor:
        return dense_composed.products(states, head, parts, rounded)

    search(hidden, head, weights, products, layout, request, Found._make(results))
