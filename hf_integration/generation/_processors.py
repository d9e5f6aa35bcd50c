"""What each logits processor may do to which words. The step is told that, and the processors do the rest."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import transformers as hf
from torch import Tensor
from transformers.generation.logits_process import TopHLogitsWarper, WhisperNoSpeechDetection

from triton_lsh import Edits

from .._mask_only import MaskOnly
from ._bans import BANNING, restated

Processor = Callable[[Tensor, Tensor], Tensor]


class Effect(NamedTuple):
    """One processor's at one step. `run` does it to rows of scores, and `only_bans` says that `banned` is all of it."""

    run: Processor
    lowered: Tensor | None = None
    raised: Tensor | None = None
    banned: Tensor | None = None
    only_bans: bool = False


class Position(NamedTuple):
    """tokens: [items, beams, length], the text so far."""

    tokens: Tensor
    vocabulary: int

    def ids(self, words: Any) -> Tensor:
        return torch.as_tensor(words, dtype=torch.long, device=self.tokens.device).flatten()

    def banned_by(self, processor: Processor) -> Tensor:
        """[items, beams, vocabulary] bool, from calling it on zeros."""
        text = self.tokens.flatten(0, 1)
        zeros = torch.zeros((len(text), self.vocabulary), dtype=torch.float32, device=text.device)
        return (processor(text, zeros) != 0).view(*self.tokens.shape[:2], -1)


def _mask(processor: Processor, at: Position) -> Effect:
    banned = at.banned_by(processor)
    return Effect(functools.partial(_banning, banned.flatten(0, 1)), banned=banned, only_bans=True)


def _ban(processor: Any, at: Position) -> Effect | None:
    kind: type = type(processor)
    if (rule := restated(kind)) is None:
        return _mask(processor, at)
    if (words := rule(processor, at.tokens)) is None:
        return None
    words = words.to(at.tokens.device)
    by_row = words.expand(*at.tokens.shape[:2], -1).flatten(0, 1)
    return Effect(functools.partial(_banning, by_row), banned=words, only_bans=True)


def _penalty(processor: Any, words: Tensor) -> Effect:
    return Effect(processor, lowered=words) if processor.penalty >= 1 else Effect(processor, raised=words)


def _encoder_penalty(processor: Any, at: Position) -> Effect:
    # Releases differ in which beams get which input's words, so every row is told of all of them.
    return _penalty(processor, at.ids(processor.encoder_input_ids))


def _bias(processor: Any, at: Position) -> Effect:
    sequences = processor.sequence_bias
    words = at.ids(np.fromiter((sequence[-1] for sequence in sequences), np.int64))
    if type(processor) is hf.SequenceBiasLogitsProcessor:
        return Effect(processor, raised=words)
    if all(len(sequence) == 1 and sequence[0] < at.vocabulary for sequence in sequences):
        return Effect(processor, banned=words, only_bans=True)
    return Effect(processor, lowered=words)


def _allowed(processor: Any, at: Position) -> Effect:
    """The user's function is called once for each row. The class runs on its answers, for its own rules on bans."""
    text = at.tokens.flatten(0, 1)
    banned, answers = torch.ones((len(text), at.vocabulary), dtype=torch.bool, device=text.device), []
    for row, tokens in enumerate(text):
        allowed = processor._prefix_allowed_tokens_fn(row // processor._num_beams, tokens)
        # NumPy reads a long list several times faster than torch does.
        allowed = allowed if isinstance(allowed, Tensor) else torch.from_numpy(np.array(allowed, np.int64))
        banned[row, allowed] = False
        answers.append(allowed)

    def run(text: Tensor, scores: Tensor) -> Tensor:
        replay, turns = copy.copy(processor), iter(answers)
        replay._prefix_allowed_tokens_fn = lambda *_: next(turns)
        return replay(text, scores)

    return Effect(run, banned=banned.view(*at.tokens.shape[:2], -1))


def _timestamps(processor: Any, at: Position) -> Effect:
    """Its last rule weighs all timestamps against the best allowed text word. The others look at the tokens alone."""
    by_tokens = copy.copy(processor)
    by_tokens._detect_timestamp_from_logprob = False
    timestamps = torch.arange(processor.timestamp_begin, at.vocabulary, device=at.tokens.device)
    return Effect(processor, raised=timestamps, banned=at.banned_by(by_tokens))


def _raising(applies: Callable[[Any, int], bool], attribute: str) -> Callable[[Any, Position], Effect | None]:
    return lambda p, at: Effect(p, raised=at.ids(getattr(p, attribute))) if applies(p, at.tokens.shape[-1]) else None


# By exact class: a subclass may do anything.
_EFFECTS: dict[type, Callable[[Any, Position], Effect | None]] = {
    **dict.fromkeys(BANNING, _ban),
    MaskOnly: _mask,
    hf.EncoderNoRepeatNGramLogitsProcessor: _mask,
    hf.PrefixConstrainedLogitsProcessor: _allowed,
    hf.RepetitionPenaltyLogitsProcessor: lambda p, at: _penalty(p, at.tokens),
    hf.EncoderRepetitionPenaltyLogitsProcessor: _encoder_penalty,
    hf.SequenceBiasLogitsProcessor: _bias,
    hf.NoBadWordsLogitsProcessor: _bias,
    hf.ForcedBOSTokenLogitsProcessor: _raising(lambda p, length: length == 1, "bos_token_id"),
    hf.ForcedEOSTokenLogitsProcessor: _raising(lambda p, length: length == p.max_length - 1, "eos_token_id"),
    hf.ExponentialDecayLengthPenalty: _raising(lambda p, length: length > p.regulation_start, "eos_token_id"),
    hf.WhisperTimeStampLogitsProcessor: _timestamps,
    WhisperNoSpeechDetection: _raising(lambda p, length: length == p.begin_index, "no_speech_token"),
    hf.TemperatureLogitsWarper: lambda p, at: Effect(p),
    hf.InfNanRemoveLogitsProcessor: lambda p, at: Effect(p),
}
# These look at scores and never at ids.
_TRUNCATIONS = {
    *(hf.TopKLogitsWarper, hf.TopPLogitsWarper, hf.MinPLogitsWarper, TopHLogitsWarper),
    *(hf.TypicalLogitsWarper, hf.EpsilonLogitsWarper, hf.EtaLogitsWarper),
}
# These know the rows by their place in the batch.
_TIED_TO_ROWS = {
    *(MaskOnly, hf.PrefixConstrainedLogitsProcessor, WhisperNoSpeechDetection),
    *(hf.EncoderNoRepeatNGramLogitsProcessor, hf.EncoderRepetitionPenaltyLogitsProcessor),
}
# These leave a log-probability as it is, or replace it,
_KEEPING = {
    *BANNING,
    *(hf.NoBadWordsLogitsProcessor, hf.InfNanRemoveLogitsProcessor),
    *(hf.ForcedBOSTokenLogitsProcessor, hf.ForcedEOSTokenLogitsProcessor),
}
# and these do more to it than to multiply it, or to ban by a mask.
_SHIFTING = {hf.SequenceBiasLogitsProcessor, hf.TemperatureLogitsWarper}


class Effects(NamedTuple):
    """All of a step's. Where `only_bans`, the step can pick by itself, and nothing has to be run."""

    edits: Edits | None
    runs: list[Processor]
    only_bans: bool

    def of_items(self, items: Tensor, shape: Sequence[int]) -> "Effects":
        """Where `only_bans`: the same for some of `shape`, [items, beams]."""
        banned = (
            []
            if self.edits is None
            else [part.to(items.device).expand(*shape, -1)[items] for part in self.edits.banned]
        )
        return Effects(None, [functools.partial(_banning, part.flatten(0, 1)) for part in banned], True)


def _banning(words: Tensor, _: Tensor, scores: Tensor) -> Tensor:
    """words: [rows, any] ids, or a mask."""
    if words.dtype == torch.bool:
        return scores.masked_fill(words, -torch.inf)
    spare = scores.shape[1]
    padded = torch.nn.functional.pad(scores, (0, 1))
    return padded.scatter_(1, words.clamp(-1, spare) % (spare + 1), -torch.inf)[:, :spare]


_NO_EFFECTS = Effects(None, [], True)


class Plan:
    """A call's processors, in the order that transformers builds them: edits, truncations, renormalisation.

    `obstacle`, if not empty, says why they need every word's score.
    """

    def __init__(self, processors: Sequence[Any], sampling: bool) -> None:
        left = list(processors)
        self.edits: list[Any] = []
        while left and type(left[0]) in _EFFECTS:
            self.edits.append(left.pop(0))
        self.renormalise = bool(left) and type(left[-1]) is hf.LogitNormalization
        self.truncations = left[: len(left) - self.renormalise]
        self.kinds = set(map(type, self.edits))
        self.obstacle = _obstacle(self.truncations, sampling)

    @functools.cached_property
    def top_k(self) -> int | None:
        """How many of the best words the first truncation looks at, if it has such a limit."""
        first = next(iter(self.truncations), None)
        return {hf.TopKLogitsWarper: getattr(first, "top_k", 0), TopHLogitsWarper: getattr(first, "top_n", 0)}.get(
            type(first)
        )

    @property
    def temperature(self) -> float:
        return float(np.prod([p.temperature for p in self.edits if type(p) is hf.TemperatureLogitsWarper]))

    @property
    def rows_may_leave(self) -> bool:
        return not self.kinds & _TIED_TO_ROWS

    @property
    def follows_normaliser(self) -> bool:
        """Does a beam's score move with its normaliser at a slope that can be read off the score?"""
        return self.kinds <= _KEEPING if self.renormalise else not self.kinds & _SHIFTING

    def keep_rows(self, rows: Tensor) -> None:
        for place, processor in enumerate(self.edits):
            if isinstance(skipped := getattr(processor, "prompt_ignore_length", None), Tensor):
                self.edits[place] = copy.copy(processor)
                self.edits[place].prompt_ignore_length = skipped[rows.to(skipped.device)]

    def effects(self, at: Position, device: torch.device) -> Effects:
        """`device` is the head's."""
        found = [effect for p in self.edits if (effect := _EFFECTS[type(p)](p, at)) is not None]
        if not found:
            return _NO_EFFECTS
        words = ([getattr(effect, name) for effect in found] for name in Edits._fields)
        edits = Edits(*([part.to(device) for part in parts if part is not None] for parts in words))
        return Effects(edits, [effect.run for effect in found], all(effect.only_bans for effect in found))


def _obstacle(truncations: list[Any], sampling: bool) -> str:
    for processor in truncations:
        if type(processor) not in (*_EFFECTS, *_TRUNCATIONS, hf.LogitNormalization):
            named = processor if hasattr(processor, "__qualname__") else type(processor)
            return (
                f"the logits processor {named.__module__}.{named.__qualname__} needs every word's score. "
                "If it only bans words, whatever their scores, wrap it in hf_integration.MaskOnly"
            )
    if truncations and not (
        sampling and all(type(p) in _TRUNCATIONS and p.filter_value == -torch.inf for p in truncations)
    ):
        return "these logits processors, in this order and with these settings, need every word's score"
    return ""
