"""Tell whether a head's weights have changed, from a keyed sum of each word's bits.

A change to one value always moves the sum. Any other change leaves it as it was with a chance of about 2**-31.
"""

import torch
from torch import Tensor

from ..contract._checks import FLOAT32, FLOATS, INT32, INT64, Shapes, at_least
from ..contract._ledger import STRIPE, Ledger, Sources, as_integers, stripes_of
from ._head import check_weights
from ._registry import define

_SLICE_ELEMENTS = 2**20


def _sums_twin(sources: Sources, keys: Tensor) -> Tensor:
    """[vocabulary] int64. The sums wrap around."""
    dim = sources.weight.shape[1]
    parts = as_integers(sources.weight).split(max(1, _SLICE_ELEMENTS // dim))
    sums = torch.cat([(part.long() * keys[:dim]).sum(1) for part in parts])
    for bias, key in zip((sources.bias, sources.late_bias), keys[dim:], strict=True):
        sums = sums if bias is None else sums + as_integers(bias).long() * key
    return sums


def _check_twin(sources: Sources, ledger: Ledger) -> Tensor:
    """Check the next word of each stripe. Returns [stripes] bool, those that had a difference."""
    turns = ledger.turns
    vocabulary = sources.weight.shape[0]
    starts = torch.arange(len(turns), device=turns.device) * STRIPE
    words = (starts + turns % STRIPE).clamp(max=vocabulary - 1)
    chosen = Sources._make(None if part is None else part[words] for part in sources)
    differs = _sums_twin(chosen, ledger.keys) != ledger.sums[words]
    turns.copy_((turns + 1) % STRIPE)
    ledger.changed.masked_fill_(differs.any(), 1)
    ledger.alarm[:1].masked_fill_(differs.any(), torch.nan)
    return differs


def _check_sources(shapes: Shapes, sources: Sources, keys: Tensor) -> None:
    check_weights(shapes, sources.weight, sources.bias)
    shapes.check("late_bias", sources.late_bias, FLOATS, "vocabulary")
    shapes.check("keys", keys, INT32, sources.weight.shape[1] + 2)


def _sums_outputs(sources: Sources, keys: Tensor) -> Tensor:
    _check_sources(Shapes(), sources, keys)
    return keys.new_empty(sources.weight.shape[0], dtype=torch.int64)


def _check_outputs(sources: Sources, ledger: Ledger) -> Tensor:
    shapes = Shapes()
    _check_sources(shapes, sources, ledger.keys)
    shapes.check("sums", ledger.sums, INT64, "vocabulary")
    shapes.check("turns", ledger.turns, INT32, stripes_of(sources.weight.shape[0]))
    shapes.check("changed", ledger.changed, INT32, 1)
    shapes.check("alarm", ledger.alarm, FLOAT32, "any")
    at_least("the size of alarm", ledger.alarm.shape[0], 1)
    return torch.empty_like(ledger.turns, dtype=torch.bool)


define("word_sums", _sums_outputs, _sums_twin)
define("check_words", _check_outputs, _check_twin, writes=("turns", "changed", "alarm"))
