"""Draw from a head whose words are split among the ranks of a process group.

Each rank lists its own best words and its mass. Side by side, those are one more list for the same step.
"""

import math
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .._head import LSHHead
from .._output_layer import OutputLayer
from ..ops._bounds import LOGPROB_ACCURACY, NORMALISER_DEVIATIONS, TOP_P_SLACK
from ..ops._checks import FLOATS, Shapes, whole
from ..ops._request import Found, NoiseSource, Question, Request, RowSettings, ScoreKind, Settings, WordEdits
from ..ops._search import divisor_of, settings_of
from ._dense import search_logits
from ._options import Draw, DrawOptions

# A rank lists this many words beyond top_k, for those that tie with the last.
_TIES = 8
# Without top_k, it lists this many at first. Each further round lists this many times more.
_FIRST_COUNT, _GROWTH = 64, 8


class _Offers(NamedTuple):
    """words, scores: [rows, any], of all ranks, in the order of their ids. The others are [rows, 1].

    floor: every word with a higher score is among them. mass, mass_error: of all words, relative to the best.
    """

    words: Tensor
    scores: Tensor
    floor: Tensor
    mass: Tensor
    mass_error: Tensor
    scored: Tensor
    stale: Tensor


class ShardedHead:
    """One rank's part: `local` has the words from `first_word` on, of `vocabulary`. Parts may differ in size.

    Every rank makes the same calls, with the same states, settings and noise, and gets the same results. An
    `OutputLayer` in place of an `LSHHead` scores all of its words. `bytes_sent` counts what this rank has sent.
    """

    def __init__(self, local: LSHHead | OutputLayer, first_word: int, vocabulary: int, group: Any = None) -> None:
        self._local = local
        self._first, self._vocabulary = whole("first_word", first_word, 0), whole("vocabulary", vocabulary)
        self._words = self._layer.weight.shape[0]
        self._group = group
        self.bytes_sent = 0
        if self._first + self._words > self._vocabulary or self._vocabulary > 2**24:
            raise ValueError(f"{self._words} words from {first_word} on do not fit in {vocabulary}, or in 2**24")

    @property
    def _layer(self) -> OutputLayer:
        return self._local.layer if isinstance(self._local, LSHHead) else self._local

    def _exchange(self, **parts: Tensor) -> dict[str, Tensor]:
        """Each is [rows, any]. Returns each for every rank, [rows, ranks, any], in fp32."""
        message = torch.cat([part.float() for part in parts.values()], 1)
        received = [torch.empty_like(message) for _ in range(dist.get_world_size(self._group))]
        dist.all_gather(received, message, self._group)
        self.bytes_sent += message.nbytes
        widths = [part.shape[1] for part in parts.values()]
        return dict(zip(parts, torch.stack(received, 1).split(widths, 2), strict=True))

    def full(self, hidden: Tensor) -> Tensor:
        """[..., dim] -> [..., vocabulary] fp32. This one does exchange logits."""
        logits = hidden.new_zeros((*hidden.shape[:-1], self._vocabulary), dtype=torch.float32)
        logits[..., self._first : self._first + self._words] = self._layer.full(hidden)
        dist.all_reduce(logits, group=self._group)
        self.bytes_sent += logits.nbytes
        return logits

    def _search_here(self, hidden: Tensor, request: Request) -> Found:
        if isinstance(self._local, LSHHead):
            return self._local._run(hidden[:, None], request)
        return search_logits(self._layer.full(hidden), None, self._words, request)

    def _own_part(self, request: Request) -> Request:
        """For this rank's columns, and with no truncation."""

        def own(part: Tensor | None) -> Tensor | None:
            return None if part is None else part[:, self._first : self._first + self._words].contiguous()

        edits = request.edits
        ids = {name: getattr(edits, name) for name in ("banned_ids", "bias_ids", "generated", "prompt")}
        edits = edits._replace(**{name: part - self._first for name, part in ids.items() if part is not None})
        return request._replace(
            settings=request.settings._replace(top_k=0.0, top_p=1.0, min_p=0.0),
            per_row=request.per_row._replace(top_k=None, top_p=None, min_p=None),
            edits=edits._replace(banned_mask=own(edits.banned_mask), bias=own(edits.bias)),
            noise=request.noise._replace(table=own(request.noise.table), first_word=self._first),
        )

    def _listed(self, found: Found, count: int) -> tuple[Tensor, Tensor]:
        """A rank's best words by their ids in the whole vocabulary, and their scores, padded to `count`."""
        padding = 0, count - found.best_words.shape[1]
        words = (found.best_words + self._first).where(found.best_scores != -math.inf, -1)
        pad = torch.nn.functional.pad
        return pad(words, padding, value=-1), pad(found.best_scores, padding, value=-math.inf)

    def sample(self, hidden: Tensor, certified: bool | None = None, **settings: Any) -> Draw:
        """As `LSHHead.sample`, with noise, bans and biases for the whole vocabulary. It reads the settings on the host.

        A rank sends its winner, and with a truncation its best words. It sends more of them while a row is undecided.
        """
        shapes = Shapes()
        options = DrawOptions(**settings)
        shapes.check("weight", self._layer.weight, FLOATS, "words", "dim")
        shapes.check("hidden", hidden, FLOATS, "rows", "dim")
        if options.logprobs_of != "logits":
            raise ValueError("a sharded head gives log-probabilities of the logits only")
        request = options.request(hidden, shapes, self._vocabulary, certified is not False)
        found = self._draw(hidden, request)
        if options.logprobs is not False:
            found = self._with_logprobs(hidden, request.question, found)
        return options.answer(found)

    def _draw(self, hidden: Tensor, request: Request) -> Found:
        each, is_valid = settings_of(request, hidden)
        each["top_k"] = each["top_k"].where((each["top_k"] >= 1) & (each["top_k"] < self._vocabulary), 0)
        has_nucleus = (each["top_k"] == 0) & ((each["top_p"] < 1) | (each["min_p"] > 0))
        needs_mass = bool((has_nucleus & (each["top_p"] < 1)).any())
        count = int(each["top_k"].max()) + _TIES if each["top_k"].any() else 0
        count = max(count, _FIRST_COUNT * bool(has_nucleus.any()))
        while True:
            offers = self._offers(hidden, request, count, needs_mass, each)
            found, decided = self._merged(offers, request.noise, each)
            # Once every word is listed, every row is decided.
            if count >= self._vocabulary or decided.all():
                tokens = found.tokens.where(is_valid[:, 0], -1)
                return found._replace(tokens=tokens, scored=offers.scored[:, 0].int(), stale=offers.stale[:, 0] > 0)
            count = min(max(count, _TIES) * _GROWTH, self._vocabulary)

    def _offers(
        self, hidden: Tensor, request: Request, count: int, with_mass: bool, each: dict[str, Tensor]
    ) -> _Offers:
        own = self._own_part(request)
        certified = request.question.certified
        question = Question(draws=True, best=min(count, self._words), certified=certified)
        found = self._search_here(hidden, own._replace(question=question))
        words, scores = self._listed(found, count)
        winner = found.tokens[:, None] + self._first
        is_new = (words != winner).all(1, True) & (found.scores[:, None] != -math.inf)
        parts = {
            "words": torch.cat([winner.where(is_new, -1), words], 1),
            "scores": torch.cat([found.scores[:, None], scores], 1),
            # Its sign tells whether the index was stale.
            "scored": found.scored.where(~found.stale, -found.scored)[:, None],
        }
        if with_mass:
            question = Question(
                True, best=1, report=int(ScoreKind.DRAW), accuracy=LOGPROB_ACCURACY, certified=certified
            )
            weighed = self._search_here(hidden, own._replace(question=question))
            parts |= {"logprob": weighed.best_scores, "error": weighed.normaliser_error[:, None]}
        every = self._exchange(**parts)

        mass = error = every["scores"].new_zeros((len(hidden), 1))
        if with_mass:
            bests = every["scores"][..., 1]
            masses = ((bests - bests.amax(1, True)) / divisor_of(each) - every["logprob"][..., 0]).exp().nan_to_num(0.0)
            mass = masses.sum(1, True)
            error = (masses * every["error"][..., 0].nan_to_num(0.0)).sum(1, True)
        floor = every["scores"][..., -1].amax(1, True) if count < self._vocabulary else mass - math.inf
        words = every["words"].flatten(1).long()
        order = words.where(words >= 0, self._vocabulary).argsort(dim=1)
        scores = every["scores"].flatten(1).where(words >= 0, -math.inf)
        scored = every["scored"][..., 0]
        counts = scored.abs().sum(1, True), (scored < 0).sum(1, True)
        return _Offers(words.gather(1, order), scores.gather(1, order), floor, mass, error, *counts)

    def _merged(self, offers: _Offers, noise: NoiseSource, each: dict[str, Tensor]) -> tuple[Found, Tensor]:
        """The draw among the offers, and the rows for which that is the draw among all words."""
        best = offers.scores.amax(1, True)
        top_k = each["top_k"]
        top_p = each["top_p"]
        masses = ((offers.scores - best) / divisor_of(each)).exp()
        is_above = offers.scores > offers.floor

        def draw(share: Tensor) -> Found:
            given = {name: each[name][:, 0].contiguous() for name in ("temperature", "top_k", "min_p")}
            request = Request(Question(True), Settings(), RowSettings(**given, top_p=share[:, 0]), WordEdits(), noise)
            return search_logits(offers.scores, offers.words, self._vocabulary, request)

        is_complete = (offers.floor == -math.inf) | ~best.isfinite()
        in_min_p = ((offers.floor - best) / divisor_of(each)).exp() < each["min_p"]
        is_untruncated = (top_p >= 1) & (each["min_p"] == 0)
        decided = is_complete | torch.where(top_k > 0, is_above.sum(1, True) >= top_k, in_min_p | is_untruncated)
        rests_on_mass = (top_k == 0) & (top_p < 1) & ~is_complete
        if not rests_on_mass.any():
            return draw(top_p), decided

        # top_p's share of all words is a larger share of the offers. Both ends of its range have to give one token.
        doubt = NORMALISER_DEVIATIONS * offers.mass_error + TOP_P_SLACK * offers.mass
        least = top_p * (offers.mass - doubt)
        most = top_p * (offers.mass + doubt)
        low, high = (draw((end / masses.sum(1, True)).clamp(0, 1).where(rests_on_mass, top_p)) for end in (least, most))
        is_closed = decided | ((masses * is_above).sum(1, True) >= most)
        agree = ((low.tokens == high.tokens) & ~low.close & ~high.close)[:, None]
        return low, torch.where(rests_on_mass, is_closed & agree, decided)

    def _with_logprobs(self, hidden: Tensor, question: Question, drawn: Found) -> Found:
        # A token of another rank's is out of range here, and gets -inf.
        count = question.best
        tokens = drawn.tokens - self._first
        own = question._replace(draws=False, tokens=tokens, best=min(count, self._words))
        found = self._search_here(hidden, Request(own))
        words = self._listed(found, count)[0]
        # Logits, and not log-probabilities, so that equal ones stay equal across the ranks.
        logits = self._layer._rescore(hidden[:, None], (words - self._first).clamp(min=0))[:, 0]
        every = self._exchange(
            token=found.scores[:, None],
            normaliser=found.normaliser[:, None],
            words=words,
            logits=logits.where(words >= 0, -math.inf),
        )
        logits, order = every["logits"].flatten(1).sort(descending=True, stable=True)
        return drawn._replace(
            scores=(every["token"] + every["normaliser"].log_softmax(1)).amax((1, 2)),
            best_words=every["words"].flatten(1).gather(1, order[:, :count]).long(),
            best_scores=logits[:, :count] - every["normaliser"].logsumexp(1),
        )
