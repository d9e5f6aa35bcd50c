"""The hashed head as a module, for loops written around an `nn.Linear`."""

import dataclasses
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from ._head import LSHHead
from ._output_layer import OutputLayer
from ._query import Edits, Query, Words, parts_of
from .indexes._index import Index
from .sign._index import SignIndex


class LSHLinear(nn.Module):
    """Stands in for `linear`, whose parameters it shares under the same names.

    Calling it gives every logit, so a loss through it is true. The hashed steps are `best_logits`, and `head` for
    sampling and log-probabilities. `states`: [count, dim], typical inputs, make the index faster unless one is given.
    It follows the weights as `LSHHead` does, and checks every byte of them after a call with gradients.
    """

    def __init__(
        self,
        linear: nn.Linear,
        index: Index | None = None,
        *,
        states: Tensor | None = None,
        k: int = 50,
        cut: float = 1e-4,
        temperature: float = 1.0,
        certified: bool | None = None,
    ) -> None:
        super().__init__()
        self.out_features, self.in_features = linear.weight.shape
        self.weight = linear.weight
        self.register_parameter("bias", linear.bias)
        query = Query(k, cut, temperature, whole_row=True, certified=certified)
        self.query = dataclasses.replace(query, k=min(query.k, self.out_features))
        if index is None:
            index = SignIndex.build(self.weight, None if states is None else states.to(self.weight.device), linear.bias)
        self._head = LSHHead(self.weight, index, linear.bias)
        self._may_be_trained = False

    @property
    def head(self) -> LSHHead:
        """For the present parameters."""
        if not torch.compiler.is_compiling():
            self._follow()
        return self._head

    def _follow(self) -> None:
        """The head sees to new values and to moves. A new parameter is another object."""
        given = self._head._follower.layer._given
        if given.weight is not self.weight or given.bias is not self.bias:
            self._head = LSHHead.following(OutputLayer(self.weight, self.bias), self._head)  # type: ignore[arg-type]
        elif self._may_be_trained:
            self._head.refresh(at_once=False)
        self._may_be_trained = False

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """torch calls this for `.to()`, `.half()` and their like."""
        super()._apply(fn, recurse)
        if not self.weight.is_meta:
            self.head.refresh()
        return self

    def forward(self, hidden: Tensor) -> Tensor:
        self._may_be_trained |= torch.is_grad_enabled()
        return nn.functional.linear(hidden, self.weight, self.bias)  # type: ignore[arg-type]

    def best_logits(self, hidden: Tensor, lowered: Words = (), raised: Words = (), banned: Words = ()) -> Tensor:
        """[..., dim] -> [..., vocabulary], with no gradient. They are for choosing words, and not for a softmax.

        Each row's `k` best are exact, and so is every word whose share of softmax(logits / temperature) is above `cut`.
        A few more may be, and the others are -inf. The words are as in `Edits`, with the leading axes of `hidden`,
        or none.
        """
        if hidden.ndim == 0 or hidden.shape[-1] != self.in_features:
            raise ValueError(f"hidden must have shape [..., {self.in_features}], not {list(hidden.shape)}")

        def by_row(words: Words) -> list[Tensor]:
            return [part if part.ndim == 1 else part.flatten(0, -2)[:, None] for part in parts_of(words)]

        edits = Edits(by_row(lowered), by_row(raised), by_row(banned))
        logits = self.head.step(hidden.reshape(-1, 1, self.in_features), self.query, None, edits).logits
        assert logits is not None
        return logits.to(self.weight.dtype).contiguous().view(*hidden.shape[:-1], self.out_features)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}, {self.query}"
