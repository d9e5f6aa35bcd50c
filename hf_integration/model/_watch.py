"""Tell the loop's own call of the head from any other, and notice changes in the middle of a call."""

from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

from torch.nn.modules import module as torch_modules
from transformers import PreTrainedModel

from .. import _private
from ._probe import Form
from ._stamp import identity, tensors_after_head
from ._tap import Output, Tap
from ._trust import around_head


def is_a_loop(frame: FrameType) -> bool:
    return _private.is_loop_frame(frame) or frame.f_globals.get("__name__", "").startswith("hf_integration.loops.")


class Watch:
    """Made at the start of a call, once the model is trusted."""

    def __init__(self, model: PreTrainedModel, form: Form) -> None:
        self.head, self._form = model.get_output_embeddings(), form
        self._modules = list(around_head(model, self.head).values())
        self._tensors = tensors_after_head(model, self.head)
        self._at_first = self._state()

    def _state(self) -> list[Any]:
        tables = [torch_modules._global_forward_hooks, *(module._forward_hooks for module in self._modules)]
        return [*map(len, tables), *map(identity, self._tensors)]

    def tap(self, output: Output, when_compiled: bool = False, is_loop: Callable[[FrameType], bool] = is_a_loop) -> Tap:
        def accepts(frames: Iterator[FrameType]) -> bool:
            caller = self._form.caller_of_model(frames)
            return caller is not None and self._state() == self._at_first and is_loop(caller)

        return Tap(self.head, output, accepts, when_compiled)
