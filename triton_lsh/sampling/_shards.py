"""Draw from a head whose words are split among the ranks of a process group."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._head import LSHHead
from .._output_layer import OutputLayer
from ..ops._checks import FLOATS, Shapes, whole
from ..ops._draw import SETTINGS, TOP_P_SLACK, Drawn, Report, Rules, edited, noise_of, settings_of
from ._dense import draw
from ._request import Draw, Request

# A rank lists this many words beyond top_k, for those that tie with the last.
_TIES = 8
_TRUNCATIONS = "top_k", "top_p", "min_p"


def _with_settings(rules: Rules, **values: Tensor | float) -> Rules:
    per_row, numbers = list(rules.per_row), list(rules.numbers)
    for place, name in enumerate(SETTINGS):
        if isinstance(value := values.get(name), Tensor):
            per_row[place] = value.flatten()
        elif value is not None:
            per_row[place], numbers[place] = None, float(value)
    return rules._replace(per_row=per_row, numbers=numbers)


class ShardedHead:
    """One rank's part: `local` has the words from `first_word` on, of `vocabulary`. Parts may differ in size.

    Every rank makes the same calls, with the same states, settings and noise, and gets the same results. An
    `OutputLayer` in place of an `LSHHead` scores all of its words. `bytes_sent` counts what this rank has sent.
    """

    def __init__(self, local: LSHHead | OutputLayer, first_word: int, vocabulary: int, group: Any = None) -> None:
        self._local, self._layer = local, local.layer if isinstance(local, LSHHead) else local
        self._first, self._vocabulary = whole("first_word", first_word, 0), whole("vocabulary", vocabulary)
        self._words, self._group, self.bytes_sent = self._layer.weight.shape[0], group, 0
        if self._first + self._words > self._vocabulary or self._vocabulary > 2**24:
            raise ValueError(f"{self._words} words from {first_word} on do not fit in {vocabulary}, or in 2**24")

    def _exchange(self, *columns: Tensor) -> Tensor:
        """Each is [rows, any]. Returns them side by side for every rank, [rows, ranks, all], in fp32."""
        message = torch.cat([part.float() for part in columns], 1)
        received = [torch.empty_like(message) for _ in range(dist.get_world_size(self._group))]
        dist.all_gather(received, message, self._group)
        self.bytes_sent += message.nbytes
        return torch.stack(received, 1)

    def full(self, hidden: Tensor) -> Tensor:
        """[..., dim] -> [..., vocabulary] fp32. This one does exchange logits."""
        logits = hidden.new_zeros((*hidden.shape[:-1], self._vocabulary), dtype=torch.float32)
        logits[..., self._first : self._first + self._words] = self._layer.full(hidden)
        dist.all_reduce(logits, group=self._group)
        self.bytes_sent += logits.nbytes
        return logits

    def _draw_here(self, hidden: Tensor, rules: Rules, certified: bool) -> Drawn:
        if isinstance(self._local, LSHHead):
            return self._local._draw(hidden, rules, certified)
        return draw(self._layer.full(hidden), rules)

    def _own_part(self, rules: Rules) -> Rules:
        parts = {name: getattr(rules, name) for name in ("shift", "counts", "noise")}
        columns = slice(self._first, self._first + self._words)
        own = {name: part[:, columns].contiguous() for name, part in parts.items() if part is not None}
        return rules._replace(first_word=self._first, **own)

    def _listed(self, drawn: Drawn, count: int) -> tuple[Tensor, Tensor]:
        """A rank's best words by their ids in the whole vocabulary, and their scores, padded to `count`."""
        pad, words = (0, count - drawn.best_words.shape[1]), drawn.best_words
        words = torch.nn.functional.pad(torch.where(words < 0, -1, words + self._first), pad, value=-1)
        return words, torch.nn.functional.pad(drawn.best_scores, pad, value=-torch.inf)

    def sample(self, hidden: Tensor, certified: bool = False, **settings: Any) -> Draw:
        """As `LSHHead.sample`, with noise, bans and biases for the whole vocabulary. It reads the settings on the host.

        A rank sends its winner, and with top_k its k best words. Without top_k, top_p and min_p score the rank's own
        words in full, and take a few rounds of two or three numbers a row.
        """
        shapes, request = Shapes(), Request(**settings)
        shapes.check("weight", self._layer.weight, FLOATS, "words", "dim")
        shapes.check("hidden", hidden, FLOATS, "rows", "dim")
        if request.logprobs_of != "logits":
            raise ValueError("a sharded head gives log-probabilities of the logits only")
        rules = request.rules(hidden, self._vocabulary)
        each, own = settings_of(rules, hidden.shape[0], hidden.device), self._own_part(rules)
        each["top_k"] = each["top_k"].where(each["top_k"] < self._vocabulary, 0)
        tokens, close, scored, lowest = self._from_best_words(hidden, rules, own, each, certified)
        if len(rows := (~lowest.isnan()).nonzero()[:, 0]):
            scores = edited(self._layer.full(hidden), own, each)[rows]
            noise = noise_of(own, torch.arange(self._words, device=hidden.device).expand(len(hidden), -1))[rows]
            truncation = lowest[rows, None], each["top_p"][rows], each["min_p"][rows]
            tokens[rows], close[rows] = self._by_rejection(scores, noise, *truncation)
            scored[rows] = self._vocabulary
        drawn = Drawn(tokens, lowest, lowest, tokens, lowest, close, scored)
        return request.answer(self._with_logits(hidden, drawn, own, certified) if rules.report else drawn)

    def _from_best_words(
        self, hidden: Tensor, rules: Rules, own: Rules, each: dict[str, Tensor], certified: bool
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Tokens, close and scored; and for the rows that this cannot decide top_k's lowest score, else NaN."""
        top_k = each["top_k"].long()
        count = int(top_k.max()) + _TIES if top_k.any() else 0
        whole_row = _with_settings(own, **{name: SETTINGS[name].off for name in _TRUNCATIONS})
        drawn = self._draw_here(hidden, whole_row._replace(best=min(count, self._words), report=0), certified)
        words, scores = self._listed(drawn, count)
        winner = drawn.tokens[:, None] + self._first
        winner_score = drawn.scores[:, None].where((words != winner).all(1, True), -torch.inf)
        found = self._exchange(winner, words, winner_score, scores, drawn.scored[:, None])

        # In the order of their ids, so that ties fall as they do in one head.
        words, order = found[..., : count + 1].flatten(1).long().sort(stable=True)
        scores = found[..., count + 1 : -1].flatten(1).gather(1, order)
        narrow = rules._replace(shift=None, counts=None, seeds=None, positions=None, best=0, report=0)
        narrow = narrow._replace(noise=noise_of(rules, words.clamp(min=0)).float())
        truncations = {name: each[name] for name in _TRUNCATIONS}
        merged = draw(scores, _with_settings(narrow, temperature=(each["temperature"] > 0).float(), **truncations))

        kth = scores.sort(descending=True).values.gather(1, (top_k - 1).clamp(min=0)).where(top_k > 0, -torch.inf)
        more_ties = ((found[..., -2] >= kth) & (found[..., -2] > -torch.inf)).any(1, True)
        undecided = torch.where(top_k > 0, more_ties, (each["top_p"] < 1) | (each["min_p"] > 0))
        lowest = kth.where(undecided & scores.amax(1, True).isfinite(), torch.nan)[:, 0]
        tokens = words.gather(1, merged.tokens[:, None])[:, 0].clamp(min=0)
        return tokens, merged.close, found[..., -1].sum(1).int(), lowest

    def _by_rejection(
        self, scores: Tensor, noise: Tensor, lowest: Tensor, top_p: Tensor, min_p: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Draw; and where truncation drops the winner, draw again among the words above it."""
        words = torch.arange(self._first, self._first + self._words, device=scores.device)
        gaps = scores - self._exchange(scores.amax(1, True)).amax(1)
        mass = gaps.exp() * (scores >= lowest)
        total = self._exchange(mass.sum(1, True)).sum(1)
        keys = (gaps - noise.log()).where((scores >= lowest) & (mass >= min_p), -torch.inf)
        close = torch.zeros_like(total, dtype=torch.bool)
        while True:
            key, place = keys.max(1, True)
            offers = self._exchange(key, gaps.gather(1, place), words[place])
            _, gap, word = offers[torch.arange(len(keys)), offers[..., 0].argmax(1)][..., None].unbind(1)
            is_above = (gaps > gap) | ((gaps == gap) & (words > word))
            sums = ((mass * part).sum(1, True) for part in (is_above, gaps > gap, gaps >= gap))
            above, least, most = (self._exchange(*sums).sum(1) / total)[..., None].unbind(1)
            most = most - gap.exp() / total
            close |= (top_p < 1) & (least < top_p + TOP_P_SLACK) & (most >= top_p - TOP_P_SLACK) & (most > 1e-7)
            dropped = (above >= top_p) & (above > 0) & (top_p < 1)
            if not dropped.any():
                return word[:, 0].long(), close[:, 0]
            keys = keys.masked_fill(dropped & ~is_above, -torch.inf)

    def _with_logits(self, hidden: Tensor, drawn: Drawn, own: Rules, certified: bool) -> Drawn:
        count = own.best
        plain = own._replace(shift=None, counts=None, noise=None, seeds=None, positions=None)
        raw = self._draw_here(hidden, plain._replace(best=min(count, self._words), report=Report.DRAW), certified)
        # A token of another rank's is out of range here, and gets -inf.
        here = drawn.tokens[:, None] - self._first
        logit = self._layer._rescore(hidden[:, None], here.where(here < self._words, -1).clamp(min=-1))[1][:, 0]
        found = self._exchange(logit, raw.normalisers[:, None], *self._listed(raw, count))
        scores, order = found[..., 2 + count :].flatten(1).sort(descending=True, stable=True)
        return drawn._replace(
            scores=found[..., 0].amax(1),
            normalisers=found[..., 1].logsumexp(1),
            best_words=found[..., 2 : 2 + count].flatten(1).gather(1, order[:, :count]).long(),
            best_scores=scores[:, :count],
        )
