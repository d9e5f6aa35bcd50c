"""One input's beam search: which beams run on, which finish, and when it is done. All of it is on the host."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
import transformers as hf
from torch import Tensor

from ..steps._beams import DEAD, Continuations
from ._near_ties import Beam, Normaliser, pairs_across, to_sharpen


class Finished(NamedTuple):
    """A place among the best finished beams. Until it is `filled`, it holds a beam that has not ended.

    length_norm: its length to the power of the length penalty.
    """

    beam: Beam
    length_norm: float
    filled: bool

    @property
    def score(self) -> float:
        return self.beam.score / self.length_norm + (0 if self.filled else DEAD)


def _best(scores: list[float], count: int) -> list[int]:
    """As stock ranks them, in fp32 and with torch's order among equals."""
    return torch.tensor(scores, dtype=torch.float32, device="cpu").topk(count).indices.tolist()


class Hypotheses:
    """`in_order`: something can see which row a beam is in, so every comparison between running beams matters."""

    def __init__(self, item: int, config: hf.GenerationConfig, longest: int, in_order: bool) -> None:
        self._item = item
        self._config = config
        self._longest = longest
        self._in_order = in_order
        self._beams = beams = config.num_beams
        self.running = [Beam(None, -1, -1, DEAD if place else 0.0) for place in range(beams)]
        self.finished = [Finished(self.running[0], 1.0, False)] * beams
        self.candidates: list[Beam] = []
        self.searching = True
        self._generated = 0

    def in_use(self) -> list[Beam]:
        return [*self.candidates, *self.running, *(place.beam for place in self.finished)]

    def extend(self, found: Continuations, states: Tensor | None, place: int) -> None:
        """states[place] are the states that gave `found`."""
        self._generated += 1
        normalisers = [
            Normaliser(states, place, row, value, error * error) if error > 0 and states is not None else None
            for row, (value, error) in enumerate(zip(found.normalisers, found.errors, strict=True))
        ]
        self.candidates = []
        first_row = self._item * self._beams
        for score, number, word, slope in zip(found.scores, found.beams, found.words, found.slopes, strict=True):
            row = int(number)
            parent = self.running[row]
            normaliser = normalisers[row % len(normalisers)]
            variance = parent.variance + (0.0 if normaliser is None else slope * slope * normaliser.variance)
            self.candidates.append(Beam(parent, int(word), first_row + row, score, variance, normaliser, slope))

    def to_sharpen_for_ranks(self) -> Iterator[Normaliser]:
        """The normalisers whose errors could change which candidates run on, or which may finish."""
        beams = self._beams
        going_on = [beam for beam in self.candidates if not beam.ended]
        pairs = [pairs_across(going_on, edge) for edge in (range(1, beams + 1) if self._in_order else [beams])]
        # At the very end the last place matters only to a caller who wants it.
        if len(going_on) < len(self.candidates) and (going_on or self._config.num_return_sequences == beams):
            pairs.append(
                (one, other) for one, other in pairs_across(self.candidates, beams) if one.ended or other.ended
            )
        for first, second in itertools.chain(*pairs):
            yield from to_sharpen(first, second)

    def sort(self) -> None:
        """Put the beams in order again, after their scores were corrected."""
        self.candidates.sort(key=lambda beam: -beam.score)
        self.finished.sort(key=lambda place: -place.score)

    def advance(self) -> list[int]:
        """Let the candidates finish or run on. Returns the beam that each running one continues."""
        beams, candidates = self._beams, self.candidates
        # Only a continuation that ranks among the first `beams` may finish. NaN outranks every score, ended or not.
        may_finish = any(beam.ended or beam.score != beam.score for beam in candidates[:beams])
        # Stock also lets running beams into the empty places, which shows if too few finish to fill those returned.
        may_enter = self.searching and (may_finish or (self._config.num_return_sequences > 1 and not self._is_full()))
        # Stock ranks the places again at every step, even once the search is done, and that can swap two that tie.
        if may_enter or self._has_ties():
            length_norm = self._generated**self._config.length_penalty
            offered = [Finished(beam, length_norm, beam.ended and rank < beams) for rank, beam in enumerate(candidates)]
            merged = [*self.finished[:beams], *offered]
            barred = [0.0] * beams + [0.0 if self.searching else DEAD] * len(offered)
            order = _best([place.score + bar for place, bar in zip(merged, barred, strict=True)], beams)
            merged += self.finished[beams:]
            # Beams that narrowly miss a place are kept behind the others, since a correction may bring them in.
            missed = [place for rank, place in enumerate(merged) if place.filled and rank not in order]
            missed = missed if self.searching else self.finished[beams:]
            self.finished = [*(merged[rank] for rank in order), *sorted(missed, key=lambda place: -place.score)[:2]]

        going_on = [beam for beam in candidates if not beam.ended]
        scores = [beam.score for beam in going_on]
        # Mostly they are alive, different and in order already.
        leading = [*scores[:beams], max(scores[beams:], default=DEAD / 2)]
        if len(scores) < beams or not all(a > b >= DEAD / 2 for a, b in itertools.pairwise(leading)):
            going_on = [candidates[rank] for rank in _best([b.score + b.ended * DEAD for b in candidates], beams)]
            going_on = [Beam(b.parent, b.word, b.origin, b.score + DEAD) if b.ended else b for b in going_on]
        self.running = going_on[:beams]
        return [beam.origin % beams for beam in self.running]

    def _horizon(self) -> float:
        """The length norm that stock assumes for the best running beam, when it asks whether that can still win."""
        config = self._config
        length = self._longest if config.early_stopping == "never" and config.length_penalty > 0 else self._generated
        return float(length**config.length_penalty)

    def _has_ties(self) -> bool:
        scores = [place.score for place in self.finished[: self._beams] if place.filled]
        return len(set(scores)) < len(scores)

    def _is_full(self) -> bool:
        return all(place.filled for place in self.finished[: self._beams])

    def to_sharpen_for_stopping(self) -> Iterator[Normaliser]:
        """The normalisers whose errors could change the answer of `stop_if_done`."""
        if self._is_full() and self._config.early_stopping is not True:
            worst = self.finished[self._beams - 1]
            yield from to_sharpen(self.running[0], worst.beam, self._horizon(), worst.length_norm)

    def stop_if_done(self) -> None:
        """The search is done, for good, once its best running beam cannot beat its worst finished one."""
        full = self._is_full()
        self.searching &= self.running[0].score / self._horizon() > (
            self.finished[self._beams - 1].score if full else DEAD
        )
        self.searching &= not (full and self._config.early_stopping is True)

    def to_sharpen_for_results(self) -> Iterator[Normaliser]:
        """The normalisers whose errors could change which finished beams are returned, or their order."""
        filled = [place for place in self.finished if place.filled]
        for rank, first in enumerate(filled[: self._config.num_return_sequences]):
            for second in filled[rank + 1 :]:
                yield from to_sharpen(first.beam, second.beam, first.length_norm, second.length_norm)

    def to_sharpen_for_scores(self) -> Iterator[Normaliser]:
        """Every estimated normaliser that a returned beam's score still depends on."""
        for place in self.finished[: self._config.num_return_sequences]:
            yield from (link.normaliser for link in place.beam.path() if link.normaliser and link.normaliser.variance)
