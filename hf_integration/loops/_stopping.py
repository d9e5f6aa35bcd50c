"""Stopping criteria. The length and the EOS ids are checked on the host, where the words have just been read."""

import transformers as hf
from torch import Tensor

from ..model._known import is_transformers_own

_ROW_BY_ROW = (hf.MaxLengthCriteria, hf.MaxTimeCriteria, hf.EosTokenCriteria, hf.StopStringCriteria)


def _is_known(criterion: object) -> bool:
    return type(criterion) in _ROW_BY_ROW and is_transformers_own(type(criterion).__call__)


def is_foreign(criteria: hf.StoppingCriteriaList) -> bool:
    """May one of them look at the scores or at a row's place in the batch, or edit the tokens?"""
    return not all(map(_is_known, criteria))


class Stopping:
    def __init__(self, criteria: hf.StoppingCriteriaList) -> None:
        # A foreign one may edit the word that the others read.
        known = [] if is_foreign(criteria) else criteria
        self._lengths = [criterion for criterion in known if type(criterion) is hf.MaxLengthCriteria]
        ends = [criterion for criterion in known if type(criterion) is hf.EosTokenCriteria]
        self._ends = {word for criterion in ends for word in criterion.eos_token_id.flatten().tolist()}
        self._others = hf.StoppingCriteriaList(c for c in criteria if c not in (*self._lengths, *ends))
        self._positions = min((c.max_position_embeddings or float("inf") for c in self._lengths), default=float("inf"))
        self.needs_tokens = bool(self._others)

    def ended(self, words: list[int], length: int, tokens: Tensor, scores: tuple[Tensor, ...] | None) -> list[bool]:
        """tokens: [rows, length], which end in `words`. Unless `needs_tokens`, any tokens will do."""
        if length == self._positions + 2:
            # For its warning.
            self._lengths[0](tokens, scores)
        is_full = any(length >= criterion.max_length for criterion in self._lengths)
        ended = [is_full or word in self._ends for word in words]
        if self._others:
            ended = [
                first or second for first, second in zip(ended, self._others(tokens, scores).tolist(), strict=True)
            ]
        return ended
