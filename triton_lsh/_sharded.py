"""Draw from a head whose words are split among the ranks of a process group.

Each rank lists its own winner and its best words. Side by side, those are one list for `decide`.
"""

import math
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from . import ops
from ._head import LSHHead
from ._output_layer import OutputLayer
from ._step import dense_step
from .contract._checks import FLOATS, Shapes, whole
from .ops import Found, Request, WordEdits
from .ops._scores import applied_settings
from .sampling._options import Draw, as_draw, draw_request

# A rank lists this many words beyond top_k, for those that tie with the last.
_TIES = 8


class ShardedHead:
    """One rank's part: `local` has the words from `first_word` on, of `vocabulary`. Parts may differ in size.

    Every rank makes the same calls, with the same states, settings and noise, and gets the same results. An
    `OutputLayer` in place of an `LSHHead` scores all of its words. `bytes_sent` counts what this rank has sent.
    """

    def __init__(self, local: LSHHead | OutputLayer, first_word: int, vocabulary: int, group: Any = None) -> None:
        self._local = local
        self._first = whole("first_word", first_word, 0)
        self._vocabulary = whole("vocabulary", vocabulary)
        self._words = self._layer.vocabulary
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

    def _search_here(self, hidden: Tensor, request: Request) -> tuple[Found, bool]:
        """What this rank found, and whether its index was stale."""
        if isinstance(self._local, LSHHead):
            return self._local._run(hidden[:, None], request)
        return dense_step(self._layer, hidden, request), False

    def _own_part(self, request: Request, count: int) -> Request:
        """A draw from this rank's columns with no truncation, which also lists `count` of them."""

        def columns_of(part: Tensor | None) -> Tensor | None:
            return None if part is None else part[:, self._first : self._first + self._words].contiguous()

        edits = request.edits
        ids = {name: getattr(edits, name) for name in ("banned_ids", "bias_ids", "generated", "prompt")}
        edits = edits._replace(**{name: part - self._first for name, part in ids.items() if part is not None})
        return Request(
            draws=True,
            best=min(count, self._words),
            certified=request.certified,
            settings=request.settings._replace(top_k=0.0, top_p=1.0, min_p=0.0),
            per_row=request.per_row._replace(top_k=None, top_p=None, min_p=None),
            edits=edits._replace(banned_mask=columns_of(edits.banned_mask), bias=columns_of(edits.bias)),
            noise=request.noise._replace(table=columns_of(request.noise.table), first_word=self._first),
        )

    def _listed(self, found: Found, count: int) -> tuple[Tensor, Tensor]:
        """A rank's best words by their ids in the whole vocabulary, and their scores, padded to `count`."""
        padding = 0, count - found.best_words.shape[1]
        words = (found.best_words + self._first).where(found.best_scores != -math.inf, -1)
        pad = torch.nn.functional.pad
        return pad(words, padding, value=-1), pad(found.best_scores, padding, value=-math.inf)

    def sample(self, hidden: Tensor, certified: bool | None = None, **settings: Any) -> Draw:
        """As `LSHHead.sample`, with noise, bans and biases for the whole vocabulary. It reads the settings on the host.

        A rank sends its winner, and with top_k its best words. A row with top_p or min_p and no top_k, or with more
        ties at the edge of top_k than the lists hold, exchanges all of its logits.
        """
        shapes = Shapes()
        shapes.check("weight", self._layer.weight, FLOATS, "words", "dim")
        shapes.check("hidden", hidden, FLOATS, "rows", "dim")
        if settings.get("logprobs_of", "logits") != "logits":
            raise ValueError("a sharded head gives log-probabilities of the logits only")
        request = draw_request(hidden, shapes, self._vocabulary, certified is not False, **settings)
        found, stale = self._draw(hidden, request)
        if request.needs_logit_mass:
            found = self._with_logprobs(hidden, request, found)
        return as_draw(found, settings.get("logprobs", False), stale)

    def _draw(self, hidden: Tensor, request: Request) -> tuple[Found, Tensor]:
        """The draw, and for each row whether any rank's index was stale."""
        settings = applied_settings(request, hidden, self._vocabulary)
        count = int(settings.top_k.max()) + _TIES if settings.top_k.any() else 0
        every = self._exchange(**self._offer(hidden, request, count))
        words = every["words"].flatten(1).long()
        order = words.where(words >= 0, self._vocabulary).argsort(dim=1)
        scores = every["scores"].flatten(1).where(words >= 0, -math.inf)
        # The scores are edited already.
        merged = request._replace(best=0, accuracy=0.0, report=int(ops.ScoreKind.SCORES), edits=WordEdits())
        found = ops.decide(scores.gather(1, order), words.gather(1, order), self._vocabulary, merged)
        scored = every["scored"][..., 0]
        found = found._replace(scored=scored.abs().sum(1).int())

        # Every word that scores more than the last of each rank's list has been offered.
        floor = every["scores"][..., -1].amax(1, True)
        has_top_k = ((scores > floor).sum(1, True) >= settings.top_k) | (floor == -math.inf)
        is_decided = torch.where(settings.top_k > 0, has_top_k, (settings.top_p == 1) & (settings.min_p == 0))
        if len(rows := (~is_decided)[:, 0].nonzero()[:, 0]):
            exact = ops.decide(self.full(hidden[rows]), None, self._vocabulary, request.of_rows(rows))
            found.tokens[rows] = exact.tokens
            found.close[rows] = exact.close
            found.scored[rows] = exact.scored
        return found, (scored < 0).any(1)

    def _offer(self, hidden: Tensor, request: Request, count: int) -> dict[str, Tensor]:
        """This rank's winner without truncation and its `count` best words, their scores, and how many it scored."""
        found, is_stale = self._search_here(hidden, self._own_part(request, max(1, count)))
        words, scores = (part[:, :count] for part in self._listed(found, max(1, count)))
        # Where nothing was drawn, the best word stands in. Its score tells a NaN from a shard that is all banned.
        is_drawn = found.tokens >= 0
        winner = found.tokens.where(is_drawn, found.best_words[:, 0])[:, None] + self._first
        score = found.scores.where(is_drawn, found.best_scores[:, 0])[:, None]
        is_new = (words != winner).all(1, True) & (score != -math.inf)
        return {
            "words": torch.cat([winner.where(is_new, -1), words], 1),
            "scores": torch.cat([score, scores], 1),
            # The count is negative where the index was stale, which saves sending a flag.
            "scored": (-found.scored if is_stale else found.scored)[:, None],
        }

    def _with_logprobs(self, hidden: Tensor, request: Request, drawn: Found) -> Found:
        # A token of another rank's is out of range here, and gets -inf.
        count = request.best
        tokens = drawn.tokens - self._first
        local_request = Request(
            tokens=tokens, best=min(count, self._words), report=request.report, accuracy=request.accuracy
        )
        found, _ = self._search_here(hidden, local_request._replace(certified=request.certified))
        words = self._listed(found, count)[0]
        # Logits, and not log-probabilities, so that equal ones stay equal across the ranks.
        logits = self._layer.rescore(hidden[:, None], (words - self._first).clamp(min=0))[:, 0]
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
