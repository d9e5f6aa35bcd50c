"""What a step asks of an index, and what it gets back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .contract._checks import whole

# Words are given as ids, [items, rows, any] int64, where those out of range, such as -1, are padding; as a mask,
# [items, rows, vocabulary] bool; or as several of these. The first two axes may be 1, or absent.
Words = Tensor | Sequence[Tensor]


def parts_of(words: Words) -> list[Tensor]:
    return [words] if isinstance(words, Tensor) else list(words)


@dataclass(frozen=True)
class Query:
    """Which logits have to be exact, and what to return.

    k: how many of an item's best (row, word) pairs are needed, or with `per_row`, of each row's best words.
    cut: where it is not 0, the normaliser is estimated, and a whole row also holds every word with a larger share of
        softmax(logits / temperature). Pairs then rank by logit - temperature * normaliser: at 1, by log-probability.
    whole_row: return a row of logits, in place of the k best.
    certified: as in `LSHHead`.
    rounded: round exact logits wherever the head's dtype would. Otherwise they are the sums in fp32.
    accuracy: the standard deviation that the normaliser may have. It asks for one as a cut does, which implies 0.0004.
    """

    k: int = 1
    cut: float = 0.0
    temperature: float = 1.0
    whole_row: bool = False
    per_row: bool = False
    certified: bool | None = None
    rounded: bool = True
    accuracy: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", whole("k", self.k))
        if not 0 <= self.cut <= 1:
            raise ValueError(f"cut must be between 0 and 1, not {self.cut!r}")
        if not 0 <= self.accuracy <= 1:
            raise ValueError(f"accuracy must be between 0 and 1, not {self.accuracy!r}")
        if not self.temperature > 0:
            raise ValueError(f"temperature must be positive, not {self.temperature!r}")
        if self.per_row and not self.whole_row:
            raise ValueError("per_row needs whole_row; for each row's k best, make each row an item")


class Edits(NamedTuple):
    """What the caller will do to the scores after the step. Each is `Words`.

    Lowered and banned words do not count towards k. Raised words do not either, and they are always exact. Banned words
    are never picked, but they count in the normaliser, and a whole row holds those that are above the cut.
    """

    lowered: Words = ()
    raised: Words = ()
    banned: Words = ()


class Answer(NamedTuple):
    """All fp32 but `rows`, `words`, `scored` and `stale`.

    logits: [items, rows, vocabulary] for a whole row, else None. Each is exact, or -inf. So take
        log-probabilities from `normaliser`, and not from a softmax of the row.
    scores, rows, words: otherwise [items, k], best first; of equal scores, the lowest row and word. Scores include the
        offsets. Where bans leave fewer than k pairs, the last scores are -inf.
    normaliser, normaliser_error: [items, rows], logsumexp(logits / temperature) and its standard deviation.
        Both are 0 without a cut or an accuracy.
    floor: [items, rows]. Every word that is not banned, and whose logit is at least this, is exact.
    scored: [items, rows] int32, how many words were scored exactly.
    stale: [items, rows] bool. The index did not fit the weights, so the dense product answered.
    """

    logits: Tensor | None
    scores: Tensor | None
    rows: Tensor | None
    words: Tensor | None
    normaliser: Tensor
    normaliser_error: Tensor
    floor: Tensor
    scored: Tensor
    stale: Tensor


class TopK(NamedTuple):
    """scores, rows and words: [items, k], best first. scored: [items], the most words scored exactly in any row."""

    scores: Tensor
    rows: Tensor
    words: Tensor
    scored: Tensor


class Candidates(NamedTuple):
    """An item's shared candidates, and what is known of the other words.

    ids: [items, n] int64, ascending, padded with -1.
    logits: [items, rows, n] fp32, exact, rounded as the head's dtype rounds them; -inf at the padding.
    rest: [items, rows], the log of the other words' total exp(logit); -inf where it is not estimated.
    bound: [items, rows], which no other word's logit exceeds; -inf for `wta`, which knows no bound.
    trusted: [items] bool, False where a state holds NaN or infinity.
    """

    ids: Tensor
    logits: Tensor
    rest: Tensor
    bound: Tensor
    trusted: Tensor
