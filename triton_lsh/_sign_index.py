"""Calibrated sign codes: the default index."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from . import ops
from ._balance import Balance, balance, check_training_inputs, slices
from ._index import Index
from ._storage import fingerprint
from .ops._checks import Shapes, at_least
from .ops._sign_scan import BITS, ERROR, WIDTH_MULTIPLE, check_index, pack

# The best uniform step for a unit Gaussian at each number of bits (Max, 1960).
_STEPS = {1: 1.596, 2: 0.996, 4: 0.335}
# Rounding the query to int8 adds about this much variance, relative to the product's own.
_QUERY_ROUNDING = 1e-4

# Narrower codes are tried only where an estimate's standard deviation would stay under this many nats. The budget
# alone is too weak a test: a model's own text can be far more predictable than its users'.
_MAX_DEVIATION = 0.25
# How much that deviation grows when these bits are halved.
_COARSENING = {4: 3.4, 2: 2.1}

_BUDGETS = (256, 384, 512, 768, 1024, 1536, 2048)
_TRIAL_STATES = 96
_TRIAL_RANK = 8
# A budget must keep the normaliser's predicted relative error under this, as a root mean square over the states.
_NORMALISER_TARGET = 3e-4


@dataclass(frozen=True)
class SignSettings:
    """bits: per coordinate, 1, 2 or 4. budget: candidates per item. What is left as None is chosen from the states."""

    bits: int | None = None
    budget: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.bits is not None and self.bits not in BITS:
            raise ValueError(f"bits must be 1, 2 or 4, not {self.bits!r}")
        if self.budget is not None:
            at_least("budget", self.budget, 1)
        at_least("seed", self.seed, 0)


class SignTensors(NamedTuple):
    centre: Tensor
    projection: Tensor
    codes: Tensor
    words: Tensor


class SignIndex(Index):
    """A few bits per coordinate of every word, from which each logit is estimated with a known error."""

    method = "sign"

    @classmethod
    @torch.no_grad()
    def build(
        cls, weight: Tensor, states: Tensor, bias: Tensor | None = None, settings: SignSettings | None = None
    ) -> Self:
        """weight: [vocabulary, dim]; bias: [vocabulary]; states: [count, dim], a thousand or more typical queries."""
        settings = settings or SignSettings()
        if states is None:
            raise TypeError("states must be a tensor of typical queries, not None")
        check_training_inputs(weight, bias, states)
        generator = torch.Generator().manual_seed(settings.seed)
        order = torch.randperm(len(states), generator=generator).to(states.device)
        # Settings are tried on states that the maps were not fitted to, where there are enough.
        trial = states[order[:_TRIAL_STATES]]
        fitting = states[order[_TRIAL_STATES:]] if len(states) > 4 * _TRIAL_STATES else states
        maps = balance(weight, fitting, math.ceil(weight.shape[1] / WIDTH_MULTIPLE) * WIDTH_MULTIPLE, generator)

        bits = settings.bits or BITS[-1]
        tensors = _encode(weight, bias, maps, bits)
        needed = _needed_budget(tensors, trial)
        while not settings.bits and bits > 1 and _deviation(tensors, trial) * _COARSENING[bits] <= _MAX_DEVIATION:
            narrower = _encode(weight, bias, maps, bits // 2)
            if (narrower_needs := _needed_budget(narrower, trial)) is None:
                break
            bits, tensors, needed = bits // 2, narrower, narrower_needs
        chosen = dataclasses.replace(settings, bits=bits, budget=settings.budget or needed or _BUDGETS[-1])
        return cls(chosen, tensors, fingerprint(weight, bias))

    @property
    def shape(self) -> tuple[int, int]:
        return self.tensors.words.shape[1], self.tensors.centre.shape[0]

    @classmethod
    def _restore(cls, settings: dict[str, Any], tensors: dict[str, Tensor], fingerprint: str) -> Self:
        check_index(Shapes(), **tensors)
        at_least("budget", settings["budget"], 1)
        return cls(SignSettings(**settings), SignTensors(**tensors), fingerprint)


def _encode(weight: Tensor, bias: Tensor | None, maps: Balance, bits: int) -> SignTensors:
    codes, words = [], []
    middle = (2**bits - 1) / 2
    for part in slices(weight):
        part = part.float()
        mapped = (part - maps.mean_word) @ maps.word_map
        power = mapped.square().mean(1).clamp(min=1e-30)
        digits = (mapped / (power.sqrt() * _STEPS[bits])[:, None]).add_(middle).round_().clamp_(0, 2 * middle)
        codes.append(pack(digits.to(torch.uint8), bits))
        values = digits.sub_(middle)
        # This scale makes the estimate unbiased over the random rotation (RaBitQ; Gao and Long, 2024).
        overlap = (values * mapped).mean(1)
        scale = torch.where(overlap > 0, power / overlap, 0.0)
        error = (values.mul_(scale[:, None]).sub_(mapped).square_().mean(1) + _QUERY_ROUNDING * power).sqrt()
        words.append(torch.stack([scale, part @ maps.centre, error]))
    scale, prior, error = torch.cat(words, 1)
    projection = torch.cat([maps.state_map.T, maps.mean_word[None]])
    return SignTensors(
        maps.centre, projection, torch.cat(codes), torch.stack([scale, prior if bias is None else prior + bias, error])
    )


def _deviation(tensors: SignTensors, states: Tensor) -> float:
    spread = ((states.float() - tensors.centre) @ tensors.projection[:-1].T).norm(dim=1)
    return float(spread.mean() * tensors.words[ERROR].mean())


def _needed_budget(tensors: SignTensors, states: Tensor) -> int | None:
    """The smallest budget with which the best few words clear the bound and the normaliser is accurate, if any."""
    clear, errors = [], []
    for part in states.split(16):
        estimates, peak, spread = ops.sign_scan(part[:, None], *tensors)
        needed_word = estimates.topk(min(_TRIAL_RANK, estimates.shape[-1])).values[..., -1]
        total = estimates.logsumexp(-1)
        tries = [ops.sign_select(estimates, peak, spread, tensors.words[ERROR], budget) for budget in _BUDGETS]
        clear.append(torch.cat([needed_word > bound for _, bound, _, _ in tries], 1))
        errors.append(torch.cat([(rest_error - total).exp() for *_, rest_error in tries], 1))
    good = (torch.cat(clear).float().mean(0) >= 0.98) & (
        torch.cat(errors).square().mean(0).sqrt() <= _NORMALISER_TARGET
    )
    return next((budget for budget, enough in zip(_BUDGETS, good.tolist(), strict=True) if enough), None)
