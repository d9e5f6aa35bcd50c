"""What stands in for `model.generate` while a handle or an `LSHLogitsProcessor` is in use."""

import threading
from collections.abc import Callable
from typing import Any

from transformers import LogitsProcessorList, PreTrainedModel

from .generation._routing import named

_LOCK = threading.Lock()


class _StandIn:
    """Looks like the bound method that it replaces. An object, so that it is copied and pickled with the model."""

    def __init__(self, model: PreTrainedModel, name: str) -> None:
        self.__self__, self.__name__ = model, name
        self.earlier = vars(model).get(name)

    @property
    def is_stock(self) -> bool:
        """Also where the method was wrapped and put back, which leaves it on the instance."""
        return self.earlier is None or getattr(self.earlier, "__func__", None) is getattr(
            type(self.__self__), self.__name__
        )

    @property
    def __wrapped__(self) -> Any:
        return self.earlier or getattr(type(self.__self__), self.__name__).__get__(self.__self__)

    @property
    def __func__(self) -> Callable[..., Any]:
        def function(model: PreTrainedModel, *args: Any, **kwargs: Any) -> Any:
            if model is self.__self__:
                return self(*args, **kwargs)
            return getattr(type(model), self.__name__)(model, *args, **kwargs)

        function.__name__, function.__wrapped__ = self.__name__, getattr(type(self.__self__), self.__name__)  # type: ignore[attr-defined]
        return function

    def __getattr__(self, name: str) -> Any:
        if name == "__qualname__":
            return self.__wrapped__.__qualname__
        raise AttributeError(name)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.__wrapped__(*args, **kwargs)

    def install(self) -> None:
        setattr(self.__self__, self.__name__, self)

    def remove(self) -> None:
        """If it has been wrapped since, it stays inside the wrapper, and passes calls on."""
        if vars(self.__self__).get(self.__name__) is self:
            delattr(self.__self__, self.__name__)
            if self.earlier is not None:
                setattr(self.__self__, self.__name__, self.earlier)


class _Batching(_StandIn):
    """`generate_batch` and its like start here, and never reach `generate`."""

    entry: "Entry"

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if (handle := self.entry.handle) is not None:
            handle.stats._say_once(
                "continuous batching has a loop of its own, which uses the full head and is not counted"
            )
        return super().__call__(*args, **kwargs)


class Entry(_StandIn):
    """Sends a call to the open processor that it lists, or else to the handle, or else to stock."""

    def __init__(self, model: PreTrainedModel) -> None:
        super().__init__(model, "generate")
        self.handle: Any = None
        self.processors = 0
        self._batching = None
        if hasattr(model, "init_continuous_batching"):
            self._batching = _Batching(model, "init_continuous_batching")
            self._batching.entry = self

    @staticmethod
    def find(model: PreTrainedModel) -> "Entry | None":
        method = vars(model).get("generate")
        while method is not None and not isinstance(method, Entry):
            method = getattr(method, "__wrapped__", None)
        return method

    @classmethod
    def join(cls, model: PreTrainedModel, handle: Any = None) -> "Entry":
        """Without a handle, for a processor. A handle takes the place of an earlier one."""
        with _LOCK:
            if (entry := cls.find(model)) is None:
                entry = cls(model)
                for stand_in in filter(None, (entry, entry._batching)):
                    stand_in.install()
            entry.handle, entry.processors = handle or entry.handle, entry.processors + (handle is None)
            return entry

    def leave(self, handle: Any = None) -> None:
        self.handle = None if handle is self.handle else self.handle
        self.processors -= handle is None
        if self.handle is None and not self.processors:
            for stand_in in filter(None, (self, self._batching)):
                stand_in.remove()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        stock, handle = self.__wrapped__, self.handle
        obstacle = "" if self.is_stock else "the model has a generate function of its own"
        if self.processors:
            given = named(stock, args, kwargs)
            listed = given.get("logits_processor") or ()
            for processor in listed:
                if getattr(processor, "_entry", None) is self and processor._is_open:
                    others = LogitsProcessorList(other for other in listed if other is not processor)
                    return processor._binding.generate(stock, obstacle, (), {**given, "logits_processor": others})
        if handle is None:
            return stock(*args, **kwargs)
        return handle._binding.generate(stock, obstacle, args, kwargs)
