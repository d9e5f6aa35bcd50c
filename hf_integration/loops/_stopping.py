"""Stopping criteria. The length and the EOS ids are checked on the host, where the words have just been read."""

from collections.abc import Iterable

import transformers as hf
from torch import Tensor

from ..model._known import is_transformers_own

_ROW_BY_ROW = (hf.MaxLengthCriteria, hf.MaxTimeCriteria, hf.EosTokenCriteria, hf.StopStringCriteria)


def _is_known(criterion: object) -> bool:
    return type(criterion) in _ROW_BY_ROW and is_transformers_own(type(criterion).__call__)


def is_foreign(criteria: Iterable[object]) -> bool:
    """May one of them look at the scores or at a row's place in the batch, or edit the tokens?"""
    return not all(map(_is_known, criteria))


class Stopping:
    """For our own loops, which get no foreign criteria. `needs_tokens`: some criterion reads the whole text."""

    def __init__(self, criteria: hf.StoppingCriteriaList) -> None:
        self._lengths = [criterion for criterion in criteria if type(criterion) is hf.MaxLengthCriteria]
        ends = [criterion for criterion in criteria if type(criterion) is hf.EosTokenCriteria]
        self._ends = {word for criterion in ends for word in criterion.eos_token_id.flatten().tolist()}
        self._others = hf.StoppingCriteriaList(c for c in criteria if c not in (*self._lengths, *ends))
        self._positions = min((c.max_position_embeddings or float("inf") for c in self._lengths), default=float("inf"))
        self.needs_tokens = bool(self._others)

    def ended(self, words: list[int], length: int, tokens: Tensor) -> list[bool]:
        """tokens: [rows, length], which end in `words`. Unless `needs_tokens`, any tokens will do."""
        if length == self._positions + 2:
            # The criterion warns that the text is longer than the model's positions.
            self._lengths[0](tokens, None)
        is_full = any(length >= criterion.max_length for criterion in self._lengths)
        by_others = self._others(tokens, None).tolist() if self._others else [False] * len(words)
        return [is_full or word in self._ends or ends for word, ends in zip(words, by_others, strict=True)]
