"""An output layer that scores only the words that its index picks."""

from typing import Self

import torch
from torch import Tensor

from ._output_layer import OutputLayer
from ._precision import building
from ._query import Answer, Candidates, Edits, Query, TopK, Words, parts_of
from .indexes._index import Index
from .ops._checks import FLOAT32, FLOATS, INT64, Shapes, whole
from .ops._draw import Drawn, Rules
from .ops._sign_step import check_sizes
from .sampling._dense import draw
from .sampling._edits import Bias, Penalties
from .sampling._noise import Noise
from .sampling._race import Race
from .sampling._request import Draw, PerRow, Request

# `top_k` scores exactly every word with a larger share than this, for the normaliser.
NORMALISER_CUT = 1e-4


class LSHHead:
    """Joins a head's weights to their index. An index built for other weights is refused.

    `sample` takes states [rows, dim]. The other methods take [items, rows, dim], where an item is one input and its
    rows are its beams. No result depends on another item.
    """

    def __init__(self, weight: Tensor, index: Index, bias: Tensor | None = None) -> None:
        self._bind(OutputLayer(weight, bias), index)

    @classmethod
    def of_layer(cls, layer: OutputLayer, index: Index) -> Self:
        """For a head with a late bias, a scale or a soft cap. Build the index with `layer.total_bias`."""
        head = cls.__new__(cls)
        head._bind(layer, index)
        return head

    def _bind(self, layer: OutputLayer, index: Index) -> None:
        if not isinstance(index, Index):
            raise TypeError(f"index must be an Index, such as a SignIndex, not {type(index).__name__}")
        index._check_head(layer)
        self.layer, self._race = layer, Race(layer.weight)
        with building(layer.weight.device):
            self.index = index._bound_on(layer.weight.device)
            self._search = self.index._search(layer)

    def __repr__(self) -> str:
        return f"LSHHead({self.layer!r}, {self.index!r})"

    def sample(
        self,
        hidden: Tensor,
        temperature: PerRow = 1.0,
        top_k: int | Tensor = 0,
        top_p: PerRow = 1.0,
        min_p: PerRow = 0.0,
        noise: Noise = None,
        certified: bool = False,
        logprobs: bool | int = False,
        *,
        logprobs_of: str = "logits",
        banned: Words = (),
        bias: Bias = None,
        penalties: Penalties | None = None,
    ) -> Draw:
        """Draw a token for each row of hidden: [rows, dim]. Given the noise, it is the one that the full head gives.

        temperature, top_k, top_p, min_p: numbers, or tensors [rows]. They apply in this order, as transformers' warpers
            do. A temperature of 0 is greedy, and a top_k of 0 is off. A tensor is not read on the host, so a value in
            it that is out of range turns that setting off for its row.
        noise: exponential noise [rows, vocabulary]; a generator, by default torch's own, which is used as
            `torch.multinomial` would use it; or `Seeds`.
        certified: rule words out by a proof, and not by a statistical bound.
        logprobs: also give each token's log-probability, within 0.001. A count gives that many best words too.
        logprobs_of: "logits" is the model's own distribution, and "draw" the edited and truncated one.
        banned: ids [rows, any] padded with -1, a mask [rows, vocabulary], or a list of these.
        bias: added to the logits. It is [rows, vocabulary], or a pair of ids and values, each [rows, any].
        penalties: applied after the bias, and before the temperature.

        Shapes are fixed and the host reads nothing. Where the dense product is faster, it is used.
        """
        self._check(hidden, "rows")
        self._check_certified(certified)
        request = Request(temperature, top_k, top_p, min_p, noise, logprobs, logprobs_of, banned, bias, penalties)
        return request.answer(self._draw(hidden, request.rules(hidden, self.layer.weight.shape[0]), certified))

    def _draw(self, hidden: Tensor, rules: Rules, certified: bool) -> Drawn:
        def hashed() -> Drawn:
            return self._search.draw(hidden, rules, certified)

        def dense() -> Drawn:
            return draw(self.layer.full(hidden), rules)

        # Without a bound the two ways differ, and the caller chose this one.
        return self._race.fastest(hidden, rules, certified, hashed, dense)() if self.index.bounded else hashed()

    def step(self, hidden: Tensor, query: Query, offsets: Tensor | None = None, edits: Edits | None = None) -> Answer:
        """The logits that `query` asks for. offsets: [items, rows] fp32, the beams' scores, added to rank pairs.

        Shapes are fixed and the host reads nothing. A flat distribution makes more words exact, and at worst all.
        """
        self._check(hidden, "items", "rows").check("offsets", offsets, FLOAT32, "items", "rows")
        check_sizes(1 if query.per_row else hidden.shape[1], self.layer.weight.shape[0], query.k, 1)
        self._check_certified(query.certified)
        if edits is not None:
            self._check_edits(hidden, edits)
        return self._search.step(hidden, query, offsets, edits)

    def top_k(
        self, hidden: Tensor, k: int, offsets: Tensor | None = None, normalised: bool = True, certified: bool = False
    ) -> TopK:
        """Each item's `k` best (row, word) pairs, by log-probability plus offsets: [items, rows], the beams' scores.

        With `normalised=False`, logits take the place of log-probabilities. `certified` is as in `Query`.
        """
        query = Query(k, NORMALISER_CUT if normalised else 0.0, certified=certified, rounded=False)
        found = self.step(hidden, query, offsets)
        assert found.scores is not None and found.rows is not None and found.words is not None
        return TopK(found.scores, found.rows, found.words, found.scored.amax(1))

    def candidates(
        self,
        hidden: Tensor,
        offsets: Tensor | None = None,
        required: Tensor | None = None,
        minimum: int = 1,
        budget: int | None = None,
        normalised: bool = True,
    ) -> Candidates:
        """A fixed number of words that an item's rows share, for studying recall. To decode, use `step`.

        required: [items, any] int64, padded with -1: words to score whatever their rank, on top of the budget.
        minimum: how many results the caller needs. `normalised=False` skips the estimate of `rest`.
        """
        shapes = self._check(hidden, "items", "rows")
        shapes.check("offsets", offsets, FLOAT32, "items", "rows")
        shapes.check("required", required, INT64, "items", "any")
        budget = None if budget is None else whole("budget", budget)
        return self._search.candidates(hidden, offsets, required, whole("minimum", minimum, 0), budget, normalised)

    def _check(self, hidden: Tensor, *axes: str) -> Shapes:
        shapes = Shapes()
        shapes.check("weight", self.layer.weight, FLOATS, "vocabulary", "dim")
        shapes.check("hidden", hidden, FLOATS, *axes, "dim")
        if not torch.compiler.is_compiling() and self.layer._was_modified():
            raise RuntimeError(
                "the head's weights were changed after it was indexed; make a new LSHHead from `index.refreshed`"
            )
        return shapes

    def _check_certified(self, certified: bool) -> None:
        if certified and not self.index.bounded:
            raise ValueError(
                f"a {self.index.method!r} index has no bound on the words it leaves out, so none to certify"
            )

    def _check_edits(self, hidden: Tensor, edits: Edits) -> None:
        (items, rows, _), vocabulary = hidden.shape, self.layer.weight.shape[0]
        for name, words in zip(("lowered", "raised", "banned"), edits, strict=True):
            for part in parts_of(words):
                if not isinstance(part, Tensor) or part.dtype not in (torch.int64, torch.bool):
                    raise TypeError(f"{name} must be a tensor of int64 ids or a bool mask, or several of them")
                shape = (1,) * (3 - part.ndim) + tuple(part.shape)
                fits = 0 < part.ndim <= 3 and shape[0] in (1, items) and shape[1] in (1, rows)
                if not fits or (part.dtype == torch.bool and shape[2] != vocabulary) or part.device != hidden.device:
                    raise ValueError(
                        f"{name} must be ids [{items}, {rows}, any] or a mask [{items}, {rows}, {vocabulary}] on "
                        f"{hidden.device}, not {list(part.shape)} on {part.device}"
                    )
