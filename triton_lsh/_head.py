"""An output layer that scores only the words that its index picks."""

from typing import Self

import torch
from torch import Tensor

from ._output_layer import OutputLayer
from ._query import Answer, Candidates, Edits, Query, TopK, Words, parts_of
from ._step import dense_step
from .contract._bounds import BEAM_ACCURACY, LOGPROB_ACCURACY
from .contract._checks import FLOAT32, FLOATS, INT64, Shapes, whole
from .contract._request import Found, Request, ScoreKind, Settings, WordEdits, check_sizes
from .indexes._follower import Follower
from .indexes._index import Index
from .ops._devices import missing_kernels
from .ops._registry import is_capturing
from .sampling._edits import Bias, Penalties, ids_and_mask
from .sampling._noise import Noise
from .sampling._options import Draw, PerRow, as_draw, draw_request, split_settings
from .sampling._race import Race

# `logprobs` takes this many rows at a time, which bounds a device's scratch memory and the cost of a race.
_ROWS_AT_ONCE = 256


class LSHHead:
    """Joins a head's weights to their index. An index built for other weights is refused.

    `sample` and `logprobs` take states [rows, dim]. The other methods take [items, rows, dim], where an item is one
    input and its rows are its beams. No result depends on another item.

    It follows the weights when they change. Steps use the dense product until encoding the changed words would repay.

    certified: rule words out by a proof, or if False by a statistical bound. It is True wherever the index has a bound.
    """

    def __init__(self, weight: Tensor, index: Index, bias: Tensor | None = None) -> None:
        self._bind(OutputLayer(weight, bias), index, must_fit=True)

    @classmethod
    def of_layer(cls, layer: OutputLayer, index: Index) -> Self:
        """For a head with a late bias, a scale or a soft cap. Build the index with `layer.total_bias`."""
        head = cls.__new__(cls)
        head._bind(layer, index, must_fit=True)
        return head

    @classmethod
    def following(cls, layer: OutputLayer, earlier: "Index | LSHHead") -> Self:
        """For weights that may differ from those of an earlier index or head, as if they had changed under it."""
        head = cls.__new__(cls)
        head._bind(layer, earlier, must_fit=False)
        return head

    def _bind(self, layer: OutputLayer, source: "Index | LSHHead", must_fit: bool) -> None:
        if not isinstance(source, Index if must_fit else Index | LSHHead):
            raise TypeError(f"index must be an Index, such as a SignIndex, not {type(source).__name__}")
        if must_fit and isinstance(source, Index):
            source._check_head(layer)
        self._follower = Follower(layer, source if isinstance(source, Index) else source._follower)
        self._race = Race()

    def __repr__(self) -> str:
        return f"LSHHead({self._follower.layer!r}, {self._follower.index!r})"

    @property
    def layer(self) -> OutputLayer:
        self._follower.notice()
        return self._follower.layer

    @property
    def index(self) -> Index:
        """For the weights as they were last encoded. Call `refresh` first to have it fit the present ones."""
        follower = self._follower
        if not follower.index.fingerprint:
            # Only the weights can give it, so they have to be the encoded ones.
            follower.encode()
            if not follower.is_fresh:
                raise RuntimeError("the head's weights are being written, so no index fits them")
            follower.index.fingerprint = follower.layer.fingerprint
        return follower.index

    @property
    def is_fresh(self) -> bool:
        """False from when a change of the weights is noticed until it is encoded."""
        return self._follower.is_fresh

    def refresh(self, at_once: bool = True) -> None:
        """Check every byte of the weights. Changed words are encoded at once, or else when the steps would repay it.

        Encoding raises ValueError if they are not finite.
        """
        if at_once:
            self._follower.encode()
        else:
            self._follower.check()

    def keep_up(self, rows: int) -> object:
        """The host's part of following the weights, for a step of `rows` rows in a CUDA graph or in compiled code.

        Call it before such a step. If it returns another object than the last time, capture the graph again.
        """
        self._follower.notice()
        self._follower.ask_the_device()
        self._follower.count(rows)
        return self._follower.search

    def sample(
        self,
        hidden: Tensor,
        temperature: PerRow = 1.0,
        top_k: int | Tensor = 0,
        top_p: PerRow = 1.0,
        min_p: PerRow = 0.0,
        noise: Noise = None,
        certified: bool | None = None,
        logprobs: bool | int = False,
        *,
        logprobs_of: str = "logits",
        banned: Words = (),
        bias: Bias = None,
        penalties: Penalties | None = None,
    ) -> Draw:
        """Draw a token for each row of hidden: [rows, dim]. Given the noise, it is the one that the full head gives.

        temperature, top_k, top_p, min_p: numbers, or tensors [rows]. They apply in this order, as transformers' warpers
            do. A temperature of 0 is greedy, and a top_k of 0 is off. A value that is out of range raises an error, but
            in a tensor that the host cannot read it gives its row the token -1.
        noise: exponential noise [rows, vocabulary]; a generator, by default torch's own, which is used as
            `torch.multinomial` would use it; `ReservedNoise`; or `Seeds`.
        logprobs: also give each token's log-probability, within 0.001. A count gives that many best words too.
        logprobs_of: "logits" is the model's own distribution, and "draw" the edited and truncated one.
        banned: ids [rows, any] padded with -1, a mask [rows, vocabulary], or a list of these.
        bias: added to the logits. It is [rows, vocabulary], or a pair of ids and values, each [rows, any].
        penalties: applied after the bias, and before the temperature.

        On a GPU, shapes are fixed and the host reads nothing. Where the dense product is faster, it is used.
        """
        shapes = self._check(hidden, "rows")
        options = temperature, top_k, top_p, min_p, noise, logprobs, logprobs_of, banned, bias, penalties
        request = draw_request(hidden, shapes, self._vocabulary, self._is_proved(certified), *options)
        found, is_stale = self._run(hidden[:, None], request)
        return as_draw(found, logprobs, torch.full_like(found.close, is_stale))

    def logprobs(
        self, hidden: Tensor, tokens: Tensor, temperature: PerRow = 1.0, certified: bool | None = None
    ) -> Tensor:
        """[rows] fp32: log_softmax(logits / temperature) at tokens: [rows] int64, within 0.001 and with no gradient.

        hidden: [rows, dim], of any length. A token that is out of range, such as the label -100, gets -inf.
        A temperature of 0 counts as 1, as it does in `sample`. With `wta` this uses the dense product.
        """
        shapes = self._check(hidden, "rows")
        shapes.check("tokens", tokens, INT64, "rows")
        settings, per_row = split_settings({"temperature": temperature}, shapes)
        request = Request(
            report=int(ScoreKind.LOGITS),
            accuracy=LOGPROB_ACCURACY,
            certified=self._is_proved(certified),
            tokens=tokens.contiguous(),
            settings=settings,
            per_row=per_row,
        )
        parts = []
        for first in range(0, max(1, hidden.shape[0]), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            group = hidden[rows, None], request.of_rows(rows)
            found = self._run(*group)[0] if self._is_bounded else self._run_densely(*group)
            parts.append(found.scores)
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def step(self, hidden: Tensor, query: Query, offsets: Tensor | None = None, edits: Edits | None = None) -> Answer:
        """The logits that `query` asks for. offsets: [items, rows] fp32, the beams' scores, added to rank pairs.

        A flat distribution makes more words exact, and at worst all.
        """
        self._check(hidden, "items", "rows").check("offsets", offsets, FLOAT32, "items", "rows")
        shape = hidden.shape[0], hidden.shape[1]
        beams = 1 if query.per_row else shape[1]
        check_sizes(beams, self._vocabulary, query.k)
        request = Request(
            best=query.k,
            beams=beams,
            offsets=None if offsets is None or query.per_row else offsets.flatten().contiguous(),
            accuracy=float(query.accuracy or (BEAM_ACCURACY if query.cut else 0)),
            cut=float(query.cut if query.whole_row else 0),
            whole_row=query.whole_row,
            certified=self._is_proved(query.certified),
            rounded=query.rounded,
            settings=Settings(float(query.temperature)),
            edits=WordEdits() if edits is None else self._word_edits(hidden, edits, query.whole_row),
        )
        found, is_stale = self._run(hidden, request)
        stale = torch.full_like(found.close, is_stale)
        picks = (None,) * 3 if query.whole_row else (found.best_scores, found.best_rows, found.best_words)
        per_row = found.normaliser, found.normaliser_error, found.floor, found.scored, stale
        logits = found.logits.view(*shape, self._vocabulary) if query.whole_row else None
        return Answer(logits, *picks, *(part.view(shape) for part in per_row))

    def top_k(
        self,
        hidden: Tensor,
        k: int,
        offsets: Tensor | None = None,
        normalised: bool = True,
        certified: bool | None = None,
    ) -> TopK:
        """Each item's `k` best (row, word) pairs, by log-probability plus offsets: [items, rows], the beams' scores.

        With `normalised=False`, logits take the place of log-probabilities.
        """
        query = Query(k, certified=certified, rounded=False, accuracy=BEAM_ACCURACY if normalised else 0.0)
        found = self.step(hidden, query, offsets)
        assert found.scores is not None and found.rows is not None and found.words is not None
        return TopK(found.scores, found.rows, found.words, found.scored.amax(1))

    def candidates(
        self,
        hidden: Tensor,
        offsets: Tensor | None = None,
        *,
        minimum: int = 1,
        budget: int | None = None,
        normalised: bool = True,
    ) -> Candidates:
        """A fixed number of words that an item's rows share, for studying recall. To decode, use `step`.

        minimum: how many results the caller needs. `normalised=False` skips the estimate of `rest`.
        """
        self._check(hidden, "items", "rows").check("offsets", offsets, FLOAT32, "items", "rows")
        budget = None if budget is None else whole("budget", budget)
        self._follower.before_step(hidden)
        if not torch.compiler.is_compiling() and not (self.is_fresh or self._is_bounded):
            self.refresh()
        return self._follower.search.candidates(hidden, offsets, whole("minimum", minimum, 0), budget, normalised)

    @property
    def _vocabulary(self) -> int:
        return self._follower.layer.vocabulary

    @property
    def _is_bounded(self) -> bool:
        return self._follower.index.bounded

    def _run(self, hidden: Tensor, request: Request) -> tuple[Found, bool]:
        """The one step that every method takes, and whether the index was stale. hidden: [items, rows, dim]."""
        follower = self._follower
        is_compiling = torch.compiler.is_compiling()
        # Compiled code leaves this question to the operation, which has its twin to fall back on.
        if not is_compiling and missing_kernels(hidden.device):
            return self._run_densely(hidden, request), False
        follower.before_step(hidden)
        search = follower.search
        # Compiled or captured code must hash again once the index is fresh, so there `Search.alarm` decides.
        if not (is_compiling or follower.is_fresh or (self._is_bounded and is_capturing(hidden))):
            return self._run_densely(hidden, request), True
        # Without a bound the dense product gives other words, and the caller chose the shortlist's.
        if self._is_bounded and self._race.dense_wins(search, hidden, request):
            return self._run_densely(hidden, request), False
        return search.run(hidden, request), False

    def _run_densely(self, hidden: Tensor, request: Request) -> Found:
        return dense_step(self._follower.layer, hidden.flatten(0, 1), request)

    def _check(self, hidden: Tensor, *axes: str) -> Shapes:
        weight = self.layer.weight
        shapes = Shapes(weight.device, dim=weight.shape[1])
        shapes.check("hidden", hidden, FLOATS, *axes, "dim")
        return shapes

    def _is_proved(self, certified: bool | None) -> bool:
        if certified and not self._is_bounded:
            method = self._follower.index.method
            raise ValueError(f"a {method!r} index has no bound on the words it leaves out, so none to certify")
        return certified is None or bool(certified)

    def _word_edits(self, hidden: Tensor, edits: Edits, whole_row: bool) -> WordEdits:
        """Lowered and raised words change only which logits a whole row holds."""
        found = {
            name: ids_and_mask(name, self._by_row(name, words, hidden), hidden.flatten(0, 1), self._vocabulary)
            for name, words in zip(Edits._fields, edits, strict=True)
        }
        if not whole_row:
            return WordEdits(*found["banned"])
        lowered_ids, lowered_mask = found["lowered"]
        raised_ids, mask = found["raised"]
        if lowered_mask is not None:
            mask = lowered_mask if mask is None else mask | lowered_mask
        return WordEdits(*found["banned"], lowered_ids=lowered_ids, wanted_ids=raised_ids, wanted_mask=mask)

    def _by_row(self, name: str, words: Words, hidden: Tensor) -> list[Tensor]:
        """Each part as [items * rows or 1, any]."""
        (items, rows, _) = hidden.shape
        vocabulary = self._vocabulary
        parts = []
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
            is_shared = shape[0] == shape[1] == 1
            parts.append((part.reshape(shape) if is_shared else part.expand(items, rows, -1)).flatten(0, 1))
        return parts
