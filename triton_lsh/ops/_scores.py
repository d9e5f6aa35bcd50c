"""What the twins share: a row's settings as they apply, and the edits that turn its logits into scores."""

import math

import torch
from torch import Tensor

from ..contract._bounds import LOWEST_TEMPERATURE
from ..contract._request import RANGES, Request, Settings, WordEdits
from ..contract._stages import AppliedSettings


def applied_settings(request: Request, like: Tensor, vocabulary: int) -> AppliedSettings:
    """`like` has the rows."""
    given = {}
    is_valid = like.new_ones((like.shape[0], 1), dtype=torch.bool)
    for name, number, per_row in zip(Settings._fields, request.settings, request.per_row, strict=True):
        values = like.new_full((like.shape[0],), number, dtype=torch.float32) if per_row is None else per_row.float()
        given[name] = values[:, None]
        is_valid = is_valid & RANGES[name].holds(given[name])
    temperature, top_k, top_p, min_p, *penalties = (
        values.where(is_valid, default) for values, default in zip(given.values(), Settings(), strict=True)
    )
    if request.draws and not request.noise.is_given:
        temperature = torch.zeros_like(temperature)
    samples = (temperature > 0) & request.draws
    return AppliedSettings(
        is_valid,
        samples,
        temperature == math.inf,
        temperature.clamp(LOWEST_TEMPERATURE, 1 / LOWEST_TEMPERATURE).where(temperature > 0, 1.0),
        top_k.where(samples & (top_k >= 1) & (top_k < vocabulary), 0).long(),
        top_p.where(samples, 1.0),
        min_p.where(samples, 0.0),
        *penalties,
    )


def scattered(ids: Tensor | None, values: Tensor | float, like: Tensor) -> Tensor:
    """As like: [rows, vocabulary]. It holds the sum of each word's values. Ids out of range are skipped."""
    table = torch.zeros_like(like)
    if ids is None:
        return table
    inside = ids.clamp(0, like.shape[1] - 1)
    added = torch.where(inside == ids, values, 0.0).to(like.dtype)
    return table.scatter_add(1, inside.expand(like.shape[0], -1), added.expand(like.shape[0], -1))


def mask_of(ids: Tensor | None, like: Tensor) -> Tensor:
    return scattered(ids, 1.0, like) > 0


def edited(logits: Tensor, edits: WordEdits, settings: AppliedSettings) -> Tensor:
    """Biases and bans, then penalties. No score falls as its logit rises, so this also turns a bound into a bound."""
    shift = scattered(edits.bias_ids, 0.0 if edits.bias_values is None else edits.bias_values, logits)
    shift = shift if edits.bias is None else shift + edits.bias
    banned = shift == -math.inf
    for ids in (edits.banned_ids, edits.wanted_ids, edits.lowered_ids):
        banned = banned | mask_of(ids, logits)
    for mask in (edits.banned_mask, edits.wanted_mask):
        banned = banned if mask is None else banned | mask
    scores = logits + shift
    counts = scattered(edits.generated, 1.0, logits)
    penalised = torch.where(scores < 0, scores * settings.repetition, scores / settings.repetition)
    penalised = penalised - settings.frequency * counts - settings.presence * (counts > 0)
    scores = penalised.where((counts > 0) | mask_of(edits.prompt, logits), scores).masked_fill(banned, -math.inf)
    return scores.masked_fill(settings.all_tie & scores.isfinite(), 0.0)


def kth_best(scores: Tensor, k: Tensor | int) -> Tensor:
    """[rows, 1]: each row's k-th highest score. It is inf where k is 0, and -inf where the row is shorter."""
    ranked = scores.sort(descending=True).values
    edge = ranked.new_full((len(ranked), 1), math.inf)
    places = torch.as_tensor(k, device=scores.device).clamp(max=scores.shape[1] + 1).expand(len(scores), 1)
    return torch.cat([edge, ranked, -edge], 1).gather(1, places)
