"""What each logits processor may do to which words. The step is told that, and the processors do the rest."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import transformers as hf
from torch import Tensor
from torch.utils._pytree import tree_map_only
from transformers.generation.logits_process import WhisperNoSpeechDetection

from triton_lsh import Edits, Penalties

from .. import _private
from .._mask_only import MaskOnly, check_promise, made_up_scores
from .._reasons import name_of
from ..model._known import unknown_code_in
from ._bans import BANNING, restated

Processor = Callable[[Tensor, Tensor], Tensor]


# Grammar libraries' processors, which only ban words.
_GRAMMARS = {
    "xgrammar.contrib.hf.LogitsProcessor",
    "outlines.backends.outlines_core.OutlinesCoreLogitsProcessor",
    "outlines.backends.xgrammar.XGrammarLogitsProcessor",
    "outlines.backends.llguidance.LLGuidanceLogitsProcessor",
}


class Effect(NamedTuple):
    """What one processor does at one step. `run` applies it to rows of scores. The words are those of `Edits`.

    data: makes the name and value of the sampler's argument that has the same effect, if there is one.
    only_bans: the processor bans the `banned` words and does nothing else, whatever the scores.
    reads_every_word: the processor needs every word's exact score.
    """

    run: Processor
    lowered: Tensor | None = None
    raised: Tensor | None = None
    banned: Tensor | None = None
    data: Callable[[], tuple[str, Any]] | None = None
    only_bans: bool = False
    reads_every_word: bool = False


class Position(NamedTuple):
    """tokens: [items, beams, length], the text so far."""

    tokens: Tensor
    vocabulary: int

    def ids(self, words: Any) -> Tensor:
        return torch.as_tensor(words, dtype=torch.long, device=self.tokens.device).flatten()

    def added_by(self, processor: Processor) -> Tensor:
        """[items * beams, vocabulary], from calling it on zeros."""
        text = self.tokens.flatten(0, 1)
        return processor(text, torch.zeros((len(text), self.vocabulary), dtype=torch.float32, device=text.device))

    def banned_by(self, processor: Processor) -> Tensor:
        """[items, beams, vocabulary] bool."""
        return (self.added_by(processor) != 0).view(*self.tokens.shape[:2], -1)


def _bans(words: Tensor, at: Position, run: Processor | None = None) -> Effect:
    """words: ids or a mask, [items, beams, any] or [any]."""
    by_row = words.expand(*at.tokens.shape[:2], -1).flatten(0, 1)
    data = "banned", words if words.ndim == 1 else by_row
    return Effect(run or functools.partial(_banning, by_row), banned=words, data=lambda: data, only_bans=True)


def _mask(processor: Processor, at: Position) -> Effect:
    text = at.tokens.flatten(0, 1)
    made_up = made_up_scores(at.vocabulary, text.device)
    given = made_up.repeat(len(text), 1)
    banned = (result := processor(text, given)) != made_up
    if isinstance(processor, MaskOnly):
        check_promise(processor, made_up, result, banned)
    # One that writes in place leaves its bans in the logits that stock returns.
    in_place = result is given and at.tokens.shape[1] == 1
    run = (lambda _, scores: scores.masked_fill_(banned, -torch.inf)) if in_place else None
    return _bans(banned.view(*at.tokens.shape[:2], -1), at, run)


def _ban(processor: Any, at: Position) -> Effect | None:
    kind: type = type(processor)
    if (rule := restated(kind)) is None:
        return _mask(processor, at)
    if (words := rule(processor, at.tokens)) is None:
        return None
    return _bans(words.to(at.tokens.device), at)


def _penalty(processor: Any, words: Tensor) -> Effect:
    return Effect(processor, lowered=words) if processor.penalty >= 1 else Effect(processor, raised=words)


def _repetition(processor: Any, at: Position) -> Effect:
    effect = _penalty(processor, at.tokens)
    skipped = processor.prompt_ignore_length

    def data() -> tuple[str, Penalties]:
        text = at.tokens[:, 0]
        if isinstance(skipped, Tensor):
            text = text.where(torch.arange(text.shape[1], device=text.device) >= skipped.to(text.device)[:, None], -1)
        return "penalties", Penalties(text[:, skipped:] if isinstance(skipped, int) else text, processor.penalty)

    # The sampler refuses a penalty that is 0 in fp32.
    return effect._replace(data=data) if processor.penalty >= torch.finfo(torch.float32).tiny else effect


def _encoder_penalty(processor: Any, at: Position) -> Effect:
    # Releases differ in which beams get which input's words, so every row is told of all of them.
    return _penalty(processor, at.ids(processor.encoder_input_ids))


def _bias(processor: Any, at: Position) -> Effect:
    sequences = processor.sequence_bias
    words = at.ids(np.fromiter((sequence[-1] for sequence in sequences), np.int64))
    if type(processor) is hf.SequenceBiasLogitsProcessor:
        return Effect(processor, raised=words, data=lambda: ("bias", at.added_by(processor)))
    if all(len(sequence) == 1 and sequence[0] < at.vocabulary for sequence in sequences):
        return _bans(words, at, processor)
    return Effect(processor, lowered=words, data=lambda: ("banned", at.banned_by(processor).flatten(0, 1)))


def _allowed(processor: Any, at: Position) -> Effect:
    """The user's function is called once for each row. The class runs on its answers, for its own rules on bans."""
    text = at.tokens.flatten(0, 1)
    banned = torch.ones((len(text), at.vocabulary), dtype=torch.bool, device=text.device)
    answers = []
    for row, tokens in enumerate(text):
        allowed = _private.allowed_words(processor, row, tokens)
        # NumPy reads a long list several times faster than torch does. It may hold ids, or be a mask.
        if isinstance(allowed, list | range) and (listed := np.array(allowed)).dtype in (np.int64, np.bool_):
            allowed = torch.from_numpy(listed)
        banned[row, allowed] = False
        answers.append(allowed)

    def run(text: Tensor, scores: Tensor) -> Tensor:
        replay = copy.copy(processor)
        turns = iter(answers)
        _private.answer_with(replay, lambda *_: next(turns))
        return replay(text, scores)

    # A row with no word left is close, and so is run again through the class.
    return _bans(banned.view(*at.tokens.shape[:2], -1), at, run)._replace(only_bans=False)


def _timestamps(processor: Any, at: Position) -> Effect:
    """Whisper's last rule weighs all timestamps against the best allowed text word. Its others read only tokens."""
    by_tokens = copy.copy(processor)
    _private.ignore_scores(by_tokens)
    timestamps = torch.arange(processor.timestamp_begin, at.vocabulary, device=at.tokens.device)
    return Effect(processor, raised=timestamps, banned=at.banned_by(by_tokens))


def _no_speech(processor: Any, at: Position) -> Effect | None:
    return Effect(processor, reads_every_word=True) if at.tokens.shape[-1] == processor.begin_index else None


def _forces_an_end(processor: Any, length: int) -> bool:
    """Does it make a text of this length end with its next word?"""
    return type(processor) is hf.ForcedEOSTokenLogitsProcessor and length == processor.max_length - 1


def _raising(applies: Callable[[Any, int], bool], attribute: str) -> Callable[[Any, Position], Effect | None]:
    return lambda p, at: Effect(p, raised=at.ids(getattr(p, attribute))) if applies(p, at.tokens.shape[-1]) else None


# By exact class: a subclass may do anything.
_EFFECTS: dict[type, Callable[[Any, Position], Effect | None]] = {
    **dict.fromkeys(BANNING, _ban),
    hf.EncoderNoRepeatNGramLogitsProcessor: _mask,
    hf.PrefixConstrainedLogitsProcessor: _allowed,
    hf.RepetitionPenaltyLogitsProcessor: _repetition,
    hf.EncoderRepetitionPenaltyLogitsProcessor: _encoder_penalty,
    hf.SequenceBiasLogitsProcessor: _bias,
    hf.NoBadWordsLogitsProcessor: _bias,
    hf.ForcedBOSTokenLogitsProcessor: _raising(lambda p, length: length == 1, "bos_token_id"),
    hf.ForcedEOSTokenLogitsProcessor: _raising(_forces_an_end, "eos_token_id"),
    hf.ExponentialDecayLengthPenalty: _raising(lambda p, length: length > p.regulation_start, "eos_token_id"),
    hf.WhisperTimeStampLogitsProcessor: _timestamps,
    WhisperNoSpeechDetection: _no_speech,
    hf.TemperatureLogitsWarper: lambda p, at: Effect(p),
    hf.InfNanRemoveLogitsProcessor: lambda p, at: Effect(p),
}
# Processors that know the rows by their place in the batch.
TIED_TO_ROWS = {
    *(hf.PrefixConstrainedLogitsProcessor, WhisperNoSpeechDetection),
    *(hf.EncoderNoRepeatNGramLogitsProcessor, hf.EncoderRepetitionPenaltyLogitsProcessor),
}
# Processors that leave each log-probability as it is, or replace it.
KEEPING = {
    *BANNING,
    *(hf.NoBadWordsLogitsProcessor, hf.InfNanRemoveLogitsProcessor),
    *(hf.ForcedBOSTokenLogitsProcessor, hf.ForcedEOSTokenLogitsProcessor),
}
# Processors that change a log-probability by more than a factor that can be read off the result.
SHIFTING = {hf.SequenceBiasLogitsProcessor, hf.TemperatureLogitsWarper}


def is_mask(processor: Any) -> bool:
    if isinstance(processor, MaskOnly):
        return True
    kind = type(processor)
    library = (kind.__module__.partition(".")[0] + ".",)
    return name_of(kind) in _GRAMMARS and not unknown_code_in(kind.__call__, library)


def effect_rule(processor: Any) -> Callable[[Any, Position], Effect | None] | None:
    """None for a processor that we do not know."""
    return _mask if is_mask(processor) else _EFFECTS.get(type(processor))


class Effects(NamedTuple):
    """The effects of all of a step's processors, in order. text: [rows, length]."""

    text: Tensor
    each: list[Effect]

    @property
    def only_bans(self) -> bool:
        return all(effect.only_bans for effect in self.each)

    @property
    def read_every_word(self) -> bool:
        return any(effect.reads_every_word for effect in self.each)

    def run(self, scores: Tensor) -> Tensor:
        """scores: [rows, vocabulary]."""
        for effect in self.each:
            scores = effect.run(self.text, scores)
        return scores

    def edits(self, device: torch.device) -> Edits:
        """For `LSHHead.step`."""
        words = ([getattr(effect, name) for effect in self.each] for name in Edits._fields)
        return Edits(*([part.to(device) for part in parts if part is not None] for parts in words))

    def as_data(self, device: torch.device) -> dict[str, Any] | None:
        """For `LSHHead.sample`, which takes any bans, and a bias before penalties. None where that is not all."""
        if not self.each:
            return {}
        if any(effect.data is None for effect in self.each):
            return None
        found = [effect.data() for effect in self.each if effect.data is not None]
        others = [name for name, _ in found if name != "banned"]
        if others not in ([], ["bias"], ["penalties"], ["bias", "penalties"]):
            return None
        data = {"banned": [value for name, value in found if name == "banned"]}
        return tree_map_only(Tensor, lambda part: part.to(device), dict(found) | data)

    def of_items(self, items: Tensor, shape: Sequence[int]) -> "Effects":
        """Where `only_bans`: the same for some of `shape`, [items, beams]."""
        banned = (effect.banned.expand(*shape, -1)[items] for effect in self.each if effect.banned is not None)
        return Effects(self.text, [Effect(functools.partial(_banning, part.flatten(0, 1))) for part in banned])


def _banning(words: Tensor, _: Tensor, scores: Tensor) -> Tensor:
    """words: [rows, any] ids, or a mask."""
    if words.dtype == torch.bool:
        return scores.masked_fill(words, -torch.inf)
    spare = scores.shape[1]
    padded = torch.nn.functional.pad(scores, (0, 1))
    return padded.scatter_(1, words.clamp(-1, spare) % (spare + 1), -torch.inf)[:, :spare]
