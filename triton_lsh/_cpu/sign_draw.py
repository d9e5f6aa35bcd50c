"""`sign_draw` on a CPU: scan a group of rows together, then walk each. Rows too flat for that get a dense product."""

import numpy as np
import torch
from torch import Tensor

from ..ops._draw import Drawn, Rules
from ..ops._head import Head, after_product
from ..ops._sign_layout import SignLayout
from .dense import products
from .draw import Draws
from .draw.rows import UNFINISHED
from .plane_sums import ROWS
from .runtime import scratch
from .sign.frame import head_fields, scan_scratch
from .sign.scan import estimate

# A group's estimates take about this much, so that the walks find them in the last cache.
_GROUP_BYTES = 2**23
_LEAST_GROUP = 4 * ROWS


def launch(
    hidden: Tensor, rules: Rules, head: Head, layout: SignLayout, certified: bool, bits: int, *results: Tensor
) -> None:
    (fields, _kept), drawn, states = head_fields(head, layout, True, certified, bits), Drawn(*results), hidden.float()
    (rows, dim), width, columns = hidden.shape, fields["width"], fields["columns"]
    draws = Draws(rules, drawn, fields["vocabulary"])
    group = min(rows, max(_LEAST_GROUP, _GROUP_BYTES // (4 * columns) // ROWS * ROWS))
    fields |= scratch(scan_scratch(group, width, columns) | draws.scratch)
    for first in range(0, rows, group):
        places = np.arange(first, min(first + group, rows))
        frame = draws.frame(places, fields, {"hidden": states.data_ptr() + 4 * first * dim})
        estimate(frame, len(places), width, columns)
        draws.run(frame)

    if len(places := np.flatnonzero(drawn.tokens.numpy() == UNFINISHED)):
        logits = after_product(head, products(hidden[torch.from_numpy(places)], head.weight, head.bias))
        draws.run_on_logits(logits, places)
