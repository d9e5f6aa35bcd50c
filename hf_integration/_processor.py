"""A logits processor that keeps only the candidates."""

import threading
import weakref
from typing import Any, Self

import torch
import transformers
from torch import Tensor, nn

from triton_lsh.ops._checks import at_least

from ._attach import prepare
from ._probe import Stamp, generating_model


class _Recorder:
    """A hook that keeps each thread's latest states. A copy of the model gets an empty one."""

    def __init__(self) -> None:
        self.latest = threading.local()

    def __call__(self, module: nn.Module, args: tuple[Tensor, ...]) -> None:
        self.latest.hidden = args[0].detach()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Recorder, ()


class LSHLogitsProcessor(transformers.LogitsProcessor):
    """Sets every score outside the candidates to -inf. It is for studying quality, and saves no time.

    A processor runs after the full head, and in beam search after the full softmax, so only the choice of words is
    reproduced. `num_beams` must be the call's, because an input's beams share candidates. The other arguments are
    those of `attach`. It watches the head through a hook until `close()`, or the end of a `with` block.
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
        **settings: Any,
    ) -> None:
        at_least("num_beams", num_beams, 1)
        self._model, self._beams = generating_model(model), num_beams
        head = prepare(self._model, tokenizer, method, calibration, index, cache, progress, settings)[0]
        if head.hashed is None:
            raise ValueError("method must be 'sign' or 'wta': 'full' has no candidates")
        self._head, self._recorder = head.hashed, _Recorder()
        self._remove_hook = weakref.finalize(self, head.module.register_forward_pre_hook(self._recorder).remove)
        self._stamp = Stamp(self._model, hooks=False)

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        hidden = vars(self._recorder.latest).pop("hidden", None)
        if hidden is None or len(hidden) != len(scores):
            raise RuntimeError("these scores did not come from the processor's model, or the processor is closed")
        if len(scores) % self._beams:
            raise ValueError(f"num_beams={self._beams} does not divide the {len(scores)} rows of this call")
        if not self._stamp.matches(Stamp(self._model, hooks=False)):
            raise RuntimeError("the model's head changed after it was indexed; make a new LSHLogitsProcessor")
        many = self._beams > 1
        states = hidden[:, -1].unflatten(0, (-1, self._beams))
        ids = self._head.candidates(states, minimum=2 * self._beams if many else 1, normalised=many).ids
        ids = ids.repeat_interleave(self._beams, 0).to(scores.device)
        # Padding repeats the first candidate.
        ids = torch.where(ids < 0, ids[:, :1].clamp(min=0), ids)
        return torch.full_like(scores, -torch.inf).scatter(1, ids, scores.gather(1, ids))

    def close(self) -> None:
        self._remove_hook()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
