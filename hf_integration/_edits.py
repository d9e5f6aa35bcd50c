"""transformers' logits processors, restated as edits to token ids so that they apply to any set of columns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
import transformers as hf
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence


@dataclass(frozen=True)
class Edit:
    """Gives each of `words`: [items, rows, any], padded with -1, the score `change(score, amount)`.

    Without `words`, `change` applies to all. `raises`: it can lift a word, so those words must be scored exactly.
    `exclusive`: all other words are banned. No edit lifts any other word, so a bound on them stays a bound.
    """

    words: Tensor | None
    change: Callable[[Tensor, Any], Tensor]
    amounts: Tensor | None = None
    raises: bool = False
    exclusive: bool = False

    def of_items(self, items: Tensor) -> "Edit":
        words, amounts = (None if part is None else part[items] for part in (self.words, self.amounts))
        return replace(self, words=words, amounts=amounts)


def apply_edits(edits: list[Edit], scores: Tensor, ids: Tensor | None, vocabulary: int) -> Tensor:
    """scores: [items, rows, n + extra]. The first n columns are `ids`, or all words; extra ones stand for the rest."""
    if not edits:
        return scores
    sink = scores.shape[-1]
    scores = torch.nn.functional.pad(scores, (0, 1), value=-torch.inf)
    ascending = None if ids is None else ids.masked_fill(ids < 0, vocabulary)
    for edit in edits:
        if edit.words is None:
            scores = edit.change(scores, None)
            continue
        words = edit.words.to(scores.device)
        columns, found = words, (words >= 0) & (words < vocabulary)
        if ascending is not None:
            columns = torch.searchsorted(ascending, words.flatten(1).contiguous()).clamp(max=ascending.shape[1] - 1)
            found = found & (ascending.gather(1, columns).view_as(words) == words)
        columns = columns.reshape(words.shape).masked_fill(~found, sink)
        picked = scores.gather(2, columns).masked_fill(~found, -torch.inf)
        changed = edit.change(picked, None if edit.amounts is None else edit.amounts.to(scores.device))
        if edit.exclusive:
            scores.fill_(-torch.inf)
        scores.scatter_(2, columns, changed)
    return scores[..., :sink]


def _everywhere(words: Any, tokens: Tensor) -> Tensor:
    return torch.as_tensor(words, dtype=torch.long, device=tokens.device).flatten().expand(*tokens.shape[:2], -1)


def _per_row(lists: list[Any], tokens: Tensor) -> Tensor:
    rows = [torch.as_tensor(words, dtype=torch.long) for words in lists]
    return pad_sequence(rows, True, -1).unflatten(0, tokens.shape[:2]).to(tokens.device)


def _ban(words: Tensor) -> Edit:
    return Edit(words, lambda scores, _: torch.full_like(scores, -torch.inf))


def _force(words: Tensor) -> Edit:
    return Edit(words, lambda scores, _: torch.zeros_like(scores), raises=True, exclusive=True)


def _penalise(words: Tensor, penalty: float) -> Edit:
    return Edit(
        words, lambda scores, _: torch.where(scores < 0, scores * penalty, scores / penalty), raises=penalty < 1
    )


@dataclass(frozen=True)
class Position:
    """tokens: [items, rows, length], the text so far. items: their places among the `batch` items of the call."""

    tokens: Tensor
    items: Tensor
    batch: int
    vocabulary: int

    @property
    def length(self) -> int:
        return self.tokens.shape[-1]

    def owners(self, count: int) -> Tensor:
        """[items, rows]: the entry for each row, in something that has `count` entries for the whole batch."""
        rows = self.tokens.shape[1]
        return (
            (self.items[:, None] * rows + torch.arange(rows, device=self.items.device)) * count // (self.batch * rows)
        )


def _repetition(processor: Any, at: Position) -> Edit:
    skipped = processor.prompt_ignore_length
    if isinstance(skipped, Tensor):
        skipped = skipped.to(at.items.device)[at.owners(len(skipped))][..., None]
    early = torch.arange(at.length, device=at.items.device) < (0 if skipped is None else skipped)
    return _penalise(at.tokens.masked_fill(early, -1), processor.penalty)


def _encoder_repetition(processor: Any, at: Position) -> Edit:
    source = processor.encoder_input_ids.to(at.items.device)
    return _penalise(source[at.owners(len(source))], processor.penalty)


def _no_repeat(processor: Any, at: Position) -> Edit | None:
    size = processor.ngram_size
    if at.length < size:
        return None
    starts = at.length - size + 1
    words = at.tokens[..., size - 1 :]
    for offset in range(size - 1):
        words = words.masked_fill(at.tokens[..., offset : offset + starts] != at.tokens[..., starts + offset, None], -1)
    return _ban(words)


def _encoder_no_repeat(processor: Any, at: Position) -> Edit:
    tails = at.tokens[..., at.length + 1 - processor.ngram_size :].flatten(0, 1).tolist()
    owners = at.owners(processor.batch_size).flatten().tolist()
    banned = [processor.generated_ngrams[owner].get(tuple(tail), []) for owner, tail in zip(owners, tails, strict=True)]
    return _ban(_per_row(banned, at.tokens))


class _SequenceBias:
    """Groups the sequences by length once, since there can be thousands."""

    def __init__(self, processor: Any) -> None:
        biases = processor.sequence_bias
        self._largest = max(map(max, biases))
        self._raises = max(biases.values()) > 0
        self._words = torch.tensor(sorted({sequence[-1] for sequence in biases}))
        self._groups = []
        for length in sorted({len(sequence) for sequence in biases}):
            group = {sequence: bias for sequence, bias in biases.items() if len(sequence) == length}
            sequences = torch.tensor(list(group))
            columns = torch.searchsorted(self._words, sequences[:, -1].contiguous())
            self._groups.append((sequences[:, :-1], columns, torch.tensor(list(group.values()), dtype=torch.float32)))

    def __call__(self, processor: Any, at: Position) -> Edit:
        if self._largest >= at.vocabulary:
            raise ValueError(f"token {self._largest} is biased or banned, but the vocabulary size is {at.vocabulary}")
        tokens = at.tokens.cpu()
        amounts = torch.zeros((*tokens.shape[:2], len(self._words)), dtype=torch.float32)
        for prefixes, columns, biases in self._groups:
            if prefixes.shape[1] <= at.length:
                begun = (tokens[:, :, None, at.length - prefixes.shape[1] :] == prefixes).all(-1)
                amounts.index_add_(2, columns, torch.where(begun, biases, 0.0))
        return Edit(_everywhere(self._words, at.tokens), torch.add, amounts.to(at.items.device), raises=self._raises)


def _allowed(processor: Any, at: Position) -> Edit:
    owners = at.owners(at.batch * at.tokens.shape[1] // processor._num_beams).flatten().tolist()
    lists = [processor._prefix_allowed_tokens_fn(*row) for row in zip(owners, at.tokens.flatten(0, 1), strict=True)]
    if not all(map(len, lists)):
        raise ValueError("`prefix_allowed_tokens_fn` returned an empty list, so the constraint cannot be satisfied")
    words = _per_row([torch.as_tensor(allowed).cpu() % at.vocabulary for allowed in lists], at.tokens)
    if max(int(torch.as_tensor(allowed).max()) for allowed in lists) >= at.vocabulary:
        raise IndexError(f"`prefix_allowed_tokens_fn` returned an id outside the vocabulary of {at.vocabulary} words")

    def unless_all_banned(scores: Tensor, _: None) -> Tensor:
        # As in stock, the constraint outranks earlier bans that would leave an item nothing.
        return scores.masked_fill(scores.isneginf().flatten(1).all(1)[:, None, None], 0.0)

    return Edit(words, unless_all_banned, raises=True, exclusive=True)


def _length_decay(processor: Any, at: Position) -> Edit | None:
    if at.length <= processor.regulation_start:
        return None
    growth = processor.regulation_factor ** (at.length - processor.regulation_start) - 1
    words = _everywhere(processor.eos_token_id, at.tokens)
    return Edit(
        words, lambda scores, _: torch.where(scores.isfinite(), scores + scores.abs() * growth, scores), raises=True
    )


_Rule = Callable[[Any, Position], Edit | None]


def _when(applies: Callable[[Any, int], bool], edit: Callable[[Tensor], Edit], attribute: str) -> _Rule:
    return lambda p, at: edit(_everywhere(getattr(p, attribute), at.tokens)) if applies(p, at.length) else None


_RULES: dict[type, _Rule] = {
    hf.MinLengthLogitsProcessor: _when(lambda p, length: length < p.min_length, _ban, "eos_token_id"),
    hf.MinNewTokensLengthLogitsProcessor: _when(
        lambda p, length: length - p.prompt_length_to_skip < p.min_new_tokens, _ban, "eos_token_id"
    ),
    hf.SuppressTokensLogitsProcessor: _when(lambda p, length: True, _ban, "suppress_tokens"),
    hf.SuppressTokensAtBeginLogitsProcessor: _when(
        lambda p, length: length == p.begin_index, _ban, "begin_suppress_tokens"
    ),
    hf.ForcedBOSTokenLogitsProcessor: _when(lambda p, length: length == 1, _force, "bos_token_id"),
    hf.ForcedEOSTokenLogitsProcessor: _when(lambda p, length: length == p.max_length - 1, _force, "eos_token_id"),
    hf.RepetitionPenaltyLogitsProcessor: _repetition,
    hf.EncoderRepetitionPenaltyLogitsProcessor: _encoder_repetition,
    hf.NoRepeatNGramLogitsProcessor: _no_repeat,
    hf.EncoderNoRepeatNGramLogitsProcessor: _encoder_no_repeat,
    hf.PrefixConstrainedLogitsProcessor: _allowed,
    hf.ExponentialDecayLengthPenalty: _length_decay,
    hf.TemperatureLogitsWarper: lambda p, at: Edit(None, lambda scores, _: scores / p.temperature),
    hf.InfNanRemoveLogitsProcessor: lambda p, at: Edit(None, lambda scores, _: scores.nan_to_num(0.0)),
}
_BIASES = (hf.SequenceBiasLogitsProcessor, hf.NoBadWordsLogitsProcessor)
# These look at scores and never at ids, so transformers' own classes work on any columns.
_TRUNCATIONS = (
    hf.TopPLogitsWarper,
    hf.MinPLogitsWarper,
    hf.TypicalLogitsWarper,
    hf.EpsilonLogitsWarper,
    hf.EtaLogitsWarper,
)
# These need every column, but are content with our loop.
_WHOLE_VOCABULARY = (
    hf.WhisperTimeStampLogitsProcessor,
    hf.generation.logits_process.WhisperNoSpeechDetection,
    hf.generation.logits_process.TopHLogitsWarper,
)


def is_known(processor: Any) -> bool:
    """By exact class: a subclass may do anything."""
    return type(processor) in (
        *_RULES,
        *_BIASES,
        *_TRUNCATIONS,
        *_WHOLE_VOCABULARY,
        hf.TopKLogitsWarper,
        hf.LogitNormalization,
    )


@dataclass(frozen=True)
class Plan:
    """A call's processors, in the order that transformers builds them: edits, truncations, renormalisation."""

    rules: list[tuple[_Rule, Any]]
    truncations: list[Any]
    top_k: int | None
    renormalise: bool

    @classmethod
    def of(cls, processors: list[Any], sampling: bool) -> "Plan | None":
        """None if they need every word's score."""
        left = list(processors)
        rules: list[tuple[_Rule, Any]] = []
        while left and type(left[0]) in (*_RULES, *_BIASES):
            processor = left.pop(0)
            rules.append((_RULES.get(type(processor)) or _SequenceBias(processor), processor))
        if renormalise := bool(left) and type(left[-1]) is hf.LogitNormalization:
            left.pop()
        top_k = left[0].top_k if left and type(left[0]) is hf.TopKLogitsWarper else None
        plain = all(type(p) in _TRUNCATIONS for p in left[top_k is not None :])
        if left and not (sampling and plain and all(p.filter_value == -torch.inf for p in left)):
            return None
        return cls(rules, left, top_k, renormalise)

    def edits(self, position: Position) -> list[Edit]:
        return [edit for rule, processor in self.rules if (edit := rule(processor, position)) is not None]

    def truncate(self, scores: Tensor) -> Tensor:
        for truncation in self.truncations:
            scores = truncation(None, scores.flatten(0, 1)).view(scores.shape)
        return scores
