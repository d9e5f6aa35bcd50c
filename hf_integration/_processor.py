"""Hashing for the calls that ask for it."""

import operator
import threading
import weakref
from typing import Any, Self

import torch
import transformers
from torch import Tensor, nn

from . import _entry
from ._attachment import Attachment, Options
from ._reasons import Reason
from ._stats import Stats
from .model._head import generating_model

_AFTER_THE_HEAD = Reason("the processor was called after the full head, and not through generate()")


class _Recorder:
    """A hook that keeps each thread's latest states. A copy of the model gets an empty one."""

    def __init__(self) -> None:
        self.latest = threading.local()

    def __call__(self, module: nn.Module, args: tuple[Tensor, ...]) -> None:
        if not torch.compiler.is_compiling():
            self.latest.hidden = args[0].detach()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Recorder, ()


def _close(hook: Any, model: nn.Module, attachment: Attachment) -> None:
    if hook is not None:
        hook.remove()
    attachment.is_open = False
    _entry.tidy(model)


class LSHLogitsProcessor(transformers.LogitsProcessor):
    """A `model.generate` call that lists it runs as if the model were attached. Other calls are untouched.

    The arguments are those of `attach`. It lasts until `close()`, or the end of a `with` block.

    Called from any other loop, it runs after the full head and saves no time. With "sign" it leaves the scores as they
    are. With "wta" it sets those outside the shortlist to -inf, and `num_beams` says which rows share one.
    """

    def __init__(
        self,
        model: Any,
        tokenizer: Any = None,
        *,
        num_beams: int = 1,
        method: str | None = None,
        calibration: Any = None,
        index: Any = None,
        cache: bool = True,
        progress: bool = True,
        certified: bool | None = None,
        force: bool = False,
        **settings: Any,
    ) -> None:
        if operator.index(num_beams) < 1:
            raise ValueError(f"num_beams must be at least 1, not {num_beams}")
        if method == "full":
            raise ValueError("method must name an index: 'full' has no candidates")
        options = Options(tokenizer, method, calibration, index, cache, progress, certified, force, settings)
        self._attachment = Attachment(model, options)
        self._model = generating_model(model)
        self._beams = int(num_beams)
        self._recorder = _Recorder()
        _entry.join(self._model, self._attachment, only_if_listed=True)
        module = self._model.get_output_embeddings()
        hook = None if self._attachment.is_bounded else module.register_forward_pre_hook(self._recorder)
        self._closer = weakref.finalize(self, _close, hook, self._model, self._attachment)

    @property
    def stats(self) -> Stats:
        return self._attachment.stats

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        if not self._attachment.is_open:
            raise RuntimeError("the processor is closed")
        if len(scores) % self._beams:
            raise ValueError(f"num_beams={self._beams} does not divide the {len(scores)} rows of this call")
        self.stats._count_full(len(scores) // self._beams, _AFTER_THE_HEAD)
        if self._attachment.is_bounded or self._attachment.heads.index is None:
            return scores
        return self._shortlisted(scores)

    def _shortlisted(self, scores: Tensor) -> Tensor:
        hidden = vars(self._recorder.latest).pop("hidden", None)
        if hidden is None or len(hidden) != len(scores):
            raise RuntimeError("these scores did not come from the processor's model")
        if (head := self._attachment.hashed_head(self._model)) is None:
            raise RuntimeError("the model's head changed into one that is not supported")
        many = self._beams > 1
        states = hidden[:, -1].unflatten(0, (-1, self._beams)).to(head.layer.weight.device)
        ids = head.candidates(states, minimum=2 * self._beams if many else 1, normalised=many).ids
        ids = ids.repeat_interleave(self._beams, 0).to(scores.device)
        # Padding repeats the first candidate.
        ids = torch.where(ids < 0, ids[:, :1].clamp(min=0), ids)
        return torch.full_like(scores, -torch.inf).scatter(1, ids, scores.gather(1, ids))

    def close(self) -> None:
        self._closer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
