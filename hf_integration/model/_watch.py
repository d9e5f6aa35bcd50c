"""Tap a model's head for one call, and notice what is changed in the model meanwhile."""

import contextlib
from typing import Self

from torch.utils.hooks import RemovableHandle
from transformers import PreTrainedModel

from . import _adapters, _tap, _trust
from ._stamp import Stamp, identity, tensors_after_head


class Watch:
    """Made once the model is trusted. Its taps work inside `with`, and `update` goes before each run of the model.

    is_trusted: nothing has come to read or edit the logits. body: what else can see the model's work.
    enclosing: where the body has unknown code, a module that holds all of it and not the head, if there is one.
    """

    def __init__(self, model: PreTrainedModel) -> None:
        self.model = model
        self.head = model.get_output_embeddings()
        self._tensors = tensors_after_head(model, self.head)
        self._values = Stamp(self._tensors)
        self._identities = [*map(identity, self._tensors)]
        self._exits = contextlib.ExitStack()
        self._attributes: list[int] | None = None
        self.is_trusted = True
        self._look()

    def _look(self) -> None:
        self._next_hook = RemovableHandle.next_id
        self._modules = list(self.model.modules())
        self.body = _trust.body_of(self.model)
        self.enclosing = _trust.module_around_unknown_code(self.model, self.head) if self.has_unknown_code else None

    @property
    def has_unknown_code(self) -> bool:
        return self.body.has_unknown_code

    def _has_new_hooks(self) -> bool:
        """Torch numbers every hook that is registered, on anything."""
        return RemovableHandle.next_id != self._next_hook

    def is_unchanged(self) -> bool:
        """Since `update`, as far as torch counts. The hooks that transformers adds as it runs do not matter."""
        if [*map(identity, self._tensors)] != self._identities:
            return False
        if not self._has_new_hooks():
            return True
        return not (_trust.body_of(self.model).has_unknown_code or _trust.reader_of_logits(self.model, self.head))

    def __enter__(self) -> Self:
        self._exits.enter_context(_tap.installed(self.head))
        self._tap_the_body()
        return self

    def __exit__(self, *exception: object) -> None:
        self._exits.close()

    def _tap_the_body(self) -> None:
        if self.enclosing is not None:
            self._exits.enter_context(_tap.installed(self.enclosing))

    def update(self) -> None:
        model = self.model
        if model.get_output_embeddings() is not self.head or not Stamp(self._tensors).matches(self._values):
            self.is_trusted = False
        if _adapters.obstacle(self.head):
            self.is_trusted = False
        # A method that is patched on a module is one more of its attributes.
        attributes = self._attribute_counts()
        if self._has_new_hooks() or self._attributes not in (None, attributes):
            self._look()
            self.is_trusted = self.is_trusted and not _trust.reader_of_logits(model, self.head)
            self._tap_the_body()
            attributes = self._attribute_counts()
        self._attributes = attributes

    def _attribute_counts(self) -> list[int]:
        return [len(module.__dict__) for module in self._modules]

    def tap(self, output: _tap.Output) -> _tap.Tap:
        return _tap.Tap(self.head, output, self)
