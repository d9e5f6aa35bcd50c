"""Calibrated sign codes: the default index."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._output_layer import OutputLayer, fingerprint
from .._precision import building
from ..contract._checks import Shapes, at_least, whole
from ..contract._sign_codes import BITS, WIDTH_MULTIPLE, check_index, pack
from ..contract._sign_layout import SignLayout, lay_out, word_by_word
from ..indexes._balance import Balance, balance, check_training_inputs, slices
from ..indexes._index import Index
from ._search import SignSearch

# The best uniform step for a unit Gaussian at each number of bits (Max, 1960).
_STEPS = {1: 1.596, 2: 0.996, 4: 0.335}
# Rounding the query to int8 adds about this much variance, relative to the product's own.
_QUERY_ROUNDING = 1e-4
# The prior of a word that a bias of -inf masks. It is finite, so that its bound is a number.
_MASKED = -1e30

_BUDGETS = (256, 384, 512, 768, 1024, 1536, 2048)
_TRIAL_STATES = 32
# The default budget holds the words with a share above this, for most states.
_BUDGET_SHARE = 1e-4


@dataclass(frozen=True)
class SignSettings:
    """bits: kept for each coordinate, 1, 2 or 4; by default 4. budget: how many words `LSHHead.candidates` lists."""

    bits: int | None = None
    budget: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.bits is not None:
            if self.bits not in BITS:
                raise ValueError(f"bits must be 1, 2 or 4, not {self.bits!r}")
            object.__setattr__(self, "bits", int(self.bits))
        if self.budget is not None:
            object.__setattr__(self, "budget", whole("budget", self.budget))
        object.__setattr__(self, "seed", whole("seed", self.seed, 0))


class SignTensors(NamedTuple):
    centre: Tensor
    projection: Tensor
    codes: Tensor
    words: Tensor


class SignIndex(Index):
    """A few bits per coordinate of every word, from which each logit is estimated with a known error."""

    method = "sign"
    settings_type = SignSettings
    bounded = True

    @classmethod
    def build(
        cls,
        weight: Tensor,
        states: Tensor | None = None,
        bias: Tensor | None = None,
        settings: SignSettings | None = None,
    ) -> Self:
        """weight: [vocabulary, dim]; bias: [vocabulary]; states: [count, dim], a thousand or more typical queries.

        The results do not depend on the states. With them, the proof leaves far fewer words to score.
        """
        settings = settings or SignSettings()
        check_training_inputs(weight, bias, states)
        with building(weight.device):
            generator = torch.Generator().manual_seed(settings.seed)
            maps = balance(weight, states, math.ceil(weight.shape[1] / WIDTH_MULTIPLE) * WIDTH_MULTIPLE, generator)
            bits = settings.bits or BITS[-1]
            budget = settings.budget or _budget(weight, bias, states)
            chosen = dataclasses.replace(settings, bits=bits, budget=budget)
            return cls(chosen, _encode(weight, bias, maps, bits), fingerprint(weight, bias))

    def _refreshed(self, layer: OutputLayer, words: Tensor | None) -> Self:
        """An index with these maps and new codes, which takes one product."""
        weight, bias = layer.weight, layer.total_bias
        with building(weight.device):
            maps = _maps_of(self.tensors, weight.device)
            if words is None or 2 * len(words) > len(weight):
                check_training_inputs(weight, bias, None)
                return type(self)(self.settings, _encode(weight, bias, maps, self.settings.bits), "")
            weight = weight[words]
            bias = None if bias is None else bias[words]
            check_training_inputs(weight, bias, None)
            new = _encode(weight, bias, maps, self.settings.bits)
            codes = word_by_word(self.tensors.codes)
            codes.mT.flatten(0, 1)[words] = new.codes.mT.flatten(0, 1)[: len(words)]
            tensors = self.tensors._replace(codes=codes, words=self.tensors.words.index_copy(1, words, new.words))
            return type(self)(self.settings, tensors, "")

    def layout(self) -> SignLayout:
        """The index as `ops.estimate` and `ops.threshold` take it. Each call lays it out again, so keep the result."""
        with building(self.tensors.centre.device):
            return lay_out(*self.tensors)

    def _search(self, layer: OutputLayer) -> SignSearch:
        return SignSearch(layer, self.layout(), self.settings.budget)

    @property
    def shape(self) -> tuple[int, int]:
        return self.tensors.words.shape[1], self.tensors.centre.shape[0]

    @classmethod
    def _restore(cls, settings: dict[str, Any], tensors: dict[str, Tensor], fingerprint: str) -> Self:
        check_index(Shapes(), **tensors)
        at_least("budget", settings["budget"], 1)
        codes = word_by_word(tensors["codes"])
        return cls(SignSettings(**settings), SignTensors(**{**tensors, "codes": codes}), fingerprint)


def _maps_of(tensors: SignTensors, device: torch.device) -> Balance:
    state_map = tensors.projection[:-1].T.cpu().double()
    word_map = torch.linalg.solve(state_map @ state_map.T, state_map)
    parts = tensors.centre, tensors.projection[-1], state_map.float(), word_map.float()
    return Balance(*(part.to(device) for part in parts))


def _encode(weight: Tensor, bias: Tensor | None, maps: Balance, bits: int) -> SignTensors:
    codes = []
    words = []
    middle = (2**bits - 1) / 2
    for part in slices(weight):
        part = part.float()
        mapped = (part - maps.mean_word) @ maps.word_map
        power = mapped.square().mean(1).clamp(min=1e-30)
        digits = (mapped / (power.sqrt() * _STEPS[bits])[:, None]).add_(middle).round_().clamp_(0, 2 * middle)
        codes.append(pack(digits.to(torch.uint8), bits).mT)
        values = digits.sub_(middle)
        # This scale makes the estimate unbiased over the random rotation (RaBitQ; Gao and Long, 2024).
        overlap = (values * mapped).mean(1)
        scale = torch.where(overlap > 0, power / overlap, 0.0)
        error = (values.mul_(scale[:, None]).sub_(mapped).square_().mean(1) + _QUERY_ROUNDING * power).sqrt()
        words.append(torch.stack([scale, part @ maps.centre, error]))
    scale, prior, error = torch.cat(words, 1)
    projection = torch.cat([maps.state_map.T, maps.mean_word[None]])
    return SignTensors(
        maps.centre,
        projection,
        word_by_word(torch.cat(codes).mT),
        torch.stack([scale, prior if bias is None else (prior + bias).clamp(min=_MASKED), error]),
    )


def _budget(weight: Tensor, bias: Tensor | None, states: Tensor | None) -> int:
    if states is None:
        return _BUDGETS[-1]
    trial = states[:: max(1, len(states) // _TRIAL_STATES)].to(weight.device).float()
    logits = torch.cat([trial @ part.float().T for part in slices(weight)], 1)
    needed = ((logits if bias is None else logits + bias).softmax(1) > _BUDGET_SHARE).sum(1).float().quantile(0.75)
    return next((budget for budget in _BUDGETS if budget >= needed), _BUDGETS[-1])
