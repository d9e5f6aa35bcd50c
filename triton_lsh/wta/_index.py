"""The paper's index: winner-take-all bands, cuckoo tables, a threshold and the frequent words."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from .. import ops
from .._composed_weight import ComposedWeight
from .._output_layer import OutputLayer, fingerprint
from .._precision import building
from ..contract._checks import FLOAT32, INT32, INT64, Shapes, at_least, band_fits, whole
from ..contract._sizes import REQUIRED_LEVEL
from ..indexes._balance import balance, check_training_inputs, implied_states, slices
from ..indexes._index import Index
from ._search import WTASearch, WTATensors, hit_counts, projected

_FREQUENT_MASS = 0.9
# The default threshold lets one row pass about this share of the budget, which leaves room for the other beams.
_ROW_SHARE = 1 / 4


@dataclass(frozen=True)
class WTASettings:
    """The paper's K, u, W, t and T are `window`, `hashes_per_band`, `bands`, `threshold` and `frequent`.

    budget: the most candidates per item. balance: hash balanced vectors; False is the paper's method unmodified.
    What is left as None is chosen from the states.
    """

    window: int = 8
    hashes_per_band: int = 3
    bands: int = 500
    threshold: int | None = None
    frequent: int | None = None
    budget: int | None = None
    balance: bool = True
    seed: int = 0

    def __post_init__(self) -> None:
        minima = {"window": 2, "hashes_per_band": 1, "bands": 1, "threshold": 0, "frequent": 0, "budget": 1, "seed": 0}
        for name, minimum in minima.items():
            if getattr(self, name) is not None or name not in ("threshold", "frequent", "budget"):
                object.__setattr__(self, name, whole(name, getattr(self, name), minimum))
        band_fits(self.window, self.hashes_per_band)
        if self.threshold is not None and self.threshold >= REQUIRED_LEVEL:
            raise ValueError(f"threshold must be below {REQUIRED_LEVEL}, not {self.threshold}")


def _refuse_composed(weight: object) -> None:
    if isinstance(weight, ComposedWeight):
        raise ValueError("the head is quantised or has adapters, which only a 'sign' index can serve")


class WTAIndex(Index):
    """LSH beam search as in Shi, Xu and Knight. It gives no bound on the words that it leaves out."""

    method = "wta"
    settings_type = WTASettings
    bounded = False

    def project(self, states: Tensor) -> Tensor:
        """states: [rows, dim] -> the vectors that `ops.wta_hash` takes, mapped as the words were before hashing."""
        return projected(self.tensors, states)

    @classmethod
    def build(
        cls,
        weight: Tensor,
        states: Tensor,
        bias: Tensor | None = None,
        settings: WTASettings | None = None,
        counts: Tensor | None = None,
    ) -> Self:
        """As `SignIndex.build`. counts: [vocabulary] word frequencies; by default those predicted for `states`."""
        settings = settings or WTASettings()
        if states is None:
            raise TypeError("states must be a tensor of typical queries, not None")
        _refuse_composed(weight)
        check_training_inputs(weight, bias, states)
        with building(weight.device):
            return cls._build(weight, states, bias, settings, counts)

    @classmethod
    def _build(
        cls, weight: Tensor, states: Tensor, bias: Tensor | None, settings: WTASettings, counts: Tensor | None
    ) -> Self:
        vocabulary, dim = weight.shape
        if settings.window > dim:
            raise ValueError(f"window must be at most the head's width, {dim}, not {settings.window}")
        counts = _predicted_counts(weight, bias, states) if counts is None else torch.as_tensor(counts).cpu().double()
        if counts.shape != (vocabulary,) or not (counts >= 0).all():
            raise ValueError(f"counts must hold {vocabulary} non-negative numbers; its shape is {list(counts.shape)}")

        generator = torch.Generator().manual_seed(settings.seed)
        centre = weight.new_zeros(dim, dtype=torch.float32)
        projection = weight.new_empty((0, dim), dtype=torch.float32)
        if settings.balance:
            maps = balance(weight, states, dim, generator)
            centre = maps.centre
            projection = maps.state_map.T.contiguous()
            vectors = ((part.float() - maps.mean_word) @ maps.word_map for part in slices(weight))
        else:
            vectors = (part.float() for part in slices(weight))
        # Unbalanced, a bias is hashed as one more coordinate, against a 1 in the state.
        extended = bias is not None and bool(bias.any()) and not settings.balance
        if extended and bias is not None:
            biases = bias.split([len(part) for part in slices(weight)])
            vectors = (torch.cat([v, b[:, None].float()], 1) for v, b in zip(vectors, biases, strict=True))
        draws = torch.rand(
            (settings.bands, settings.hashes_per_band, dim + extended), generator=generator, dtype=torch.float32
        )
        permutations = draws.topk(settings.window).indices.int().to(weight.device)
        spans = ops.build_spans(torch.cat([ops.wta_hash(part, permutations) for part in vectors]), settings.seed)

        ranked = counts.sort(descending=True, stable=True)
        frequent = settings.frequent
        if frequent is None:
            covering = int((ranked.values.cumsum(0) < _FREQUENT_MASS * counts.sum()).sum()) + 1
            frequent = min(covering, vocabulary // 16, (settings.budget or vocabulary) // 2)
        frequent = min(frequent, vocabulary)
        budget = settings.budget or (vocabulary if settings.threshold == 0 else frequent + max(vocabulary // 8, 64))
        frequent_ids = ranked.indices[:frequent].to(weight.device)
        index = cls(
            settings, WTATensors(centre, projection, permutations, *spans, frequent_ids), fingerprint(weight, bias)
        )

        threshold = settings.threshold
        if threshold is None:
            hits = hit_counts(index.tensors, states[:: max(1, len(states) // 32)].to(weight.device))
            rank = min(max(1, int((budget - frequent) * _ROW_SHARE)), vocabulary)
            threshold = (
                0 if budget >= vocabulary else min(int(hits.topk(rank).values[:, -1].median()), REQUIRED_LEVEL - 1)
            )
        index.settings = dataclasses.replace(
            settings, threshold=threshold, frequent=frequent, budget=max(budget, frequent)
        )
        return index

    def _refreshed(self, layer: OutputLayer, words: Tensor | None) -> Self:
        """Built again whole, with the same settings and frequent words."""
        _refuse_composed(layer.weight)
        with building(layer.weight.device):
            frequent = self.tensors.frequent_ids.cpu()
            frequent = frequent[frequent < len(layer.weight)]
            counts = torch.zeros(len(layer.weight), dtype=torch.float64)
            counts[frequent] = torch.arange(len(frequent), 0, -1, dtype=torch.float64)
            states = implied_states(layer.weight, self.tensors).to(layer.weight.device)
        settings = self.settings
        if settings.budget >= self.shape[0]:
            settings = dataclasses.replace(settings, budget=max(settings.budget, len(layer.weight)))
        return self.build(layer.weight, states, layer.total_bias, settings, counts)

    @property
    def shape(self) -> tuple[int, int]:
        return self.tensors.word_ids.shape[1], self.tensors.centre.shape[0]

    def _search(self, layer: OutputLayer) -> WTASearch:
        _refuse_composed(layer.weight)
        return WTASearch(layer, self.tensors, self.settings.threshold, self.settings.budget)

    @classmethod
    def _restore(cls, settings: dict[str, Any], tensors: dict[str, Tensor], fingerprint: str) -> Self:
        chosen = WTASettings(**settings)
        parts = WTATensors(**tensors)
        shapes = Shapes()
        at_least("budget", settings["budget"], 1)
        at_least("threshold", settings["threshold"], 0)
        shapes.check("centre", parts.centre, FLOAT32, "dim")
        shapes.check("projection", parts.projection, FLOAT32, "dim" if chosen.balance else 0, "dim")
        shapes.check("permutations", parts.permutations, INT32, chosen.bands, chosen.hashes_per_band, chosen.window)
        shapes.check("word_ids", parts.word_ids, INT32, chosen.bands, "vocabulary")
        shapes.check("table", parts.table, INT32, chosen.bands, "slots", 3)
        shapes.check("seeds", parts.seeds, INT32, chosen.bands, 2)
        shapes.check("frequent_ids", parts.frequent_ids, INT64, settings["frequent"])
        start = parts.table[..., 1]
        length = parts.table[..., 2]
        if start.min() < 0 or length.min() < 0 or (start.long() + length).max() > parts.word_ids.shape[1]:
            raise ValueError("a span in table lies outside its band")
        return cls(chosen, parts, fingerprint)


def _predicted_counts(weight: Tensor, bias: Tensor | None, states: Tensor) -> Tensor:
    counts = torch.zeros(len(weight), dtype=torch.float64, device="cpu")
    for part in states.split(128):
        logits = torch.nn.functional.linear(part.to(weight.dtype), weight).float()
        counts += (logits if bias is None else logits + bias).softmax(-1).sum(0).cpu()
    return counts
