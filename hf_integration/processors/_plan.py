"""A call's logits processors, in the order that transformers builds them: edits of single words, then warpers."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import transformers as hf
from torch import Tensor
from transformers.generation.logits_process import TopHLogitsWarper

from .._reasons import Reason, name_of
from ..model._known import unknown_code_in
from ._effects import KEEPING, SHIFTING, TIED_TO_ROWS, Effects, Position, effect_rule, is_mask

# The warpers that the sampler applies by itself, in its order. Each keeps its value under the setting's name.
SAMPLER_SETTINGS = {
    hf.TemperatureLogitsWarper: "temperature",
    hf.TopKLogitsWarper: "top_k",
    hf.TopPLogitsWarper: "top_p",
    hf.MinPLogitsWarper: "min_p",
}
# Warpers look at scores and never at ids.
_WARPERS = {
    *SAMPLER_SETTINGS,
    *(TopHLogitsWarper, hf.TypicalLogitsWarper, hf.EpsilonLogitsWarper, hf.EtaLogitsWarper, hf.LogitNormalization),
}
_KEEP_EVERY_WORD = hf.TemperatureLogitsWarper, hf.LogitNormalization


class Warping(NamedTuple):
    """A step's warpers. settings: the sampler's arguments for the first ones.

    others: the rest, which our sampler lacks or which come in another order.
    top_k: how many of a row's best words decide its token, if there is such a limit.
    """

    settings: dict[str, Any]
    others: list[Any]
    top_k: int | None

    @property
    def is_truncated(self) -> bool:
        return any(name != "temperature" for name in self.settings)


def is_plain(warper: Any) -> bool:
    """Are the warper's `min_tokens_to_keep` and `filter_value` at their defaults? Our sampler has neither."""
    return getattr(warper, "min_tokens_to_keep", 1) == 1 and getattr(warper, "filter_value", -math.inf) == -math.inf


def _split(warpers: list[Any]) -> Warping:
    settings = {}
    left = list(warpers)
    for kind, name in SAMPLER_SETTINGS.items():
        if left and type(left[0]) is kind and is_plain(left[0]):
            settings[name] = getattr(left.pop(0), name)
    if all(type(warper) in _KEEP_EVERY_WORD for warper in left) and settings.keys() <= {"temperature"}:
        temperatures = (getattr(warper, "temperature", 1.0) for warper in warpers)
        return Warping({"temperature": math.prod(temperatures)}, [], None)
    others = [] if all(type(warper) is hf.LogitNormalization for warper in left) else left
    return Warping(settings, others, settings.get("top_k"))


class ProcessorPlan:
    """obstacle: why the processors need every word's real score, or None."""

    def __init__(self, processors: Sequence[Any], sampling: bool) -> None:
        listed = list(processors)
        count = max((place + 1 for place, p in enumerate(listed) if type(p) not in _WARPERS), default=0)
        self.edits = listed[:count]
        self.warpers = listed[count:]
        self.sampling = sampling
        self.kinds = set(map(type, self.edits))
        self.obstacle = _obstacle(self.edits, self.warpers, sampling)
        self.renormalise = any(type(warper) is hf.LogitNormalization for warper in self.warpers)

    def warping(self) -> Warping:
        """Call this at each step, because a schedule may change a warper during the call."""
        return _split(self.warpers) if self.sampling else Warping({"temperature": 0}, [], top_k=1)

    @property
    def has_masks(self) -> bool:
        return any(map(is_mask, self.edits))

    @property
    def rows_may_leave(self) -> bool:
        return not (self.kinds & TIED_TO_ROWS or self.has_masks)

    @property
    def follows_normaliser(self) -> bool:
        """Can a beam's score be corrected once its normaliser is known better? The slope has to show in the score."""
        if any(type(warper) is not hf.LogitNormalization for warper in self.warpers):
            return False
        return self.kinds <= KEEPING if self.renormalise else not self.kinds & SHIFTING

    def keep_rows(self, rows: Tensor) -> None:
        for place, processor in enumerate(self.edits):
            if isinstance(skipped := getattr(processor, "prompt_ignore_length", None), Tensor):
                self.edits[place] = copy.copy(processor)
                self.edits[place].prompt_ignore_length = skipped[rows.to(skipped.device)]

    def effects(self, tokens: Tensor, vocabulary: int) -> Effects:
        """tokens: [items, beams, length], the text so far."""
        at = Position(tokens, vocabulary)
        found = (effect_rule(processor)(processor, at) for processor in self.edits)  # type: ignore[misc]
        return Effects(tokens.flatten(0, 1), [effect for effect in found if effect is not None])

    def warp(self, scores: Tensor, warpers: list[Any] | None = None) -> Tensor:
        for warper in self.warpers if warpers is None else warpers:
            scores = warper(None, scores)
        return scores


def _obstacle(edits: list[Any], warpers: list[Any], sampling: bool) -> Reason | None:
    for processor in (*edits, *warpers):
        name = name_of(processor)
        if type(processor) not in _WARPERS and effect_rule(processor) is None:
            advice = "If it only bans words, whatever their scores, wrap it in hf_integration.MaskOnly"
            return Reason(f"the logits processor {name} needs every word's score", advice)
        if not is_mask(processor) and (found := unknown_code_in(type(processor).__call__)):
            return Reason(f"the logits processor {name} is patched by {found}", "Remove the patch while you generate")
    for processor in (*edits, *warpers):
        if type(processor) not in _WARPERS or type(processor) is hf.TemperatureLogitsWarper:
            continue
        name = type(processor).__name__
        advice = "Set it through generate's own arguments"
        if processor in edits:
            return Reason(f"{name} comes before {name_of(edits[-1])}, and so sees every word's score", advice)
        if type(processor) is not hf.LogitNormalization and not sampling:
            return Reason(f"{name} is listed while do_sample is off", "Leave it out, or turn do_sample on")
        if getattr(processor, "filter_value", -torch.inf) != -torch.inf:
            return Reason(f"{name} has a filter_value that leaves every word in play", "Leave it at its default")
    return None
