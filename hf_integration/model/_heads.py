"""A model's head as the steps use it: in each dtype that it runs in, with an index that follows its weights."""

import threading
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from triton_lsh import Draw, Index, LSHHead, OutputLayer, ShardedHead, sample_logits

from .._reasons import NEW_WEIGHTS, SMALL_HEAD, Reason
from ._head import shard_of
from ._probe import Form
from ._speed import is_small
from ._stamp import Stamp, identity, weights_stamp

# Refreshing an index takes as long as hashing saves on this many rows for each coordinate of the head: 1.0 to 3.2 on an
# AVX2 CPU, at 1 to 128 rows. A step of fewer than _LEAST_ROWS rows counts as that many, since it waits on memory.
_ROWS_PER_COORDINATE, _LEAST_ROWS = 3, 16
# A call may end long before its limit, so no more steps than this are counted on.
_STEPS_AHEAD = 64


@dataclass
class Head:
    """`reason` says why steps do not use `hashed`, if they do not.

    shard: where this is one rank's part, its first word, the whole vocabulary and the process group.
    """

    layer: OutputLayer
    shard: tuple[int, int, Any] | None
    certified: bool | None
    insisted: bool
    hashed: LSHHead | None = None
    reason: Reason | None = NEW_WEIGHTS
    # The rows that have used the dense product since the weights changed.
    unhashed_rows: int = field(default=0, repr=False)

    @property
    def vocabulary(self) -> int:
        return self.layer.weight.shape[0] if self.shard is None else self.shard[1]

    @property
    def is_bounded(self) -> bool:
        """Is the full head's result promised? `wta` promises its shortlist's."""
        return self.hashed is None or self.hashed.index.bounded

    def full(self, hidden: Tensor) -> Tensor:
        return (self.layer if self.shard is None else ShardedHead(self.layer, *self.shard)).full(hidden)

    def sample(self, hidden: Tensor, **settings: Any) -> Draw:
        hashed = None if self.reason else self.hashed
        if self.shard is not None:
            return ShardedHead(hashed or self.layer, *self.shard).sample(hidden, self.certified, **settings)
        if hashed is None:
            return sample_logits(self.layer.full(hidden), **settings)
        return hashed.sample(hidden, certified=self.certified, **settings)


class Heads:
    """index: the latest, if there is one. insisted: hash even where the full head would be faster."""

    def __init__(self, insisted: bool, certified: bool | None, why_no_index: Reason) -> None:
        self.index: Index | None = None
        self.insisted, self._certified, self._why_no_index = insisted, certified, why_no_index
        self._indexed: Stamp | None = None
        self._lock = threading.RLock()
        self.forget()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lock": None, "_by_dtype": {}, "_stamp": None, "_identity": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def forget(self) -> None:
        """Let go of the weights."""
        self._by_dtype: dict[torch.dtype, Head] = {}
        self._stamp: Stamp | None = None
        self._identity: Any = None

    def latest(self) -> LSHHead | None:
        return next((head.hashed for head in self._by_dtype.values() if head.hashed is not None), None)

    def check(self, module: nn.Module) -> None:
        """Look at the weights' values. `get` sees only the changes that torch counts."""
        with self._lock:
            if not (stamp := weights_stamp(module)).matches(self._stamp):
                self.forget()
                self._stamp, self._identity = stamp, (identity(module.weight), identity(module.bias))  # type: ignore[arg-type]

    def adopt(self, module: nn.Module, form: Form, hashed: LSHHead) -> None:
        """Start from a head that was just built for these weights."""
        self.check(module)
        self._bind(self._unhashed(module, form, hashed.layer.weight.dtype), hashed)

    def get(self, module: nn.Module, form: Form, dtype: torch.dtype, rows: int, steps_left: int) -> Head:
        """For a step of this many rows. It refreshes the index once hashing would repay that."""
        with self._lock:
            if self._identity != (identity(module.weight), identity(module.bias)):  # type: ignore[arg-type]
                self.check(module)
            head = self._unhashed(module, form, dtype)
            if head.reason is NEW_WEIGHTS:
                head.unhashed_rows += max(rows, _LEAST_ROWS)
                expected = head.unhashed_rows + max(rows, _LEAST_ROWS) * min(steps_left, _STEPS_AHEAD)
                if self.insisted or expected >= _ROWS_PER_COORDINATE * head.layer.weight.shape[1] or self._only_moved():
                    self.refresh(head)
            return head

    def refresh(self, head: Head) -> LSHHead | None:
        with self._lock:
            if head.hashed is None and self.index is not None:
                try:
                    self._bind(head, LSHHead.of_layer(head.layer, self.index.refreshed(head.layer)))
                except ValueError as error:
                    head.reason = Reason(f"the head's weights changed, and now {error}", "Undo that, or attach again")
                    return None
            return head.hashed

    def _only_moved(self) -> bool:
        """A copy, a move or a cast happens once, and so is worth a refresh at once."""
        if self._indexed is None or self._stamp is None:
            return False
        return self._stamp.has_values_of(self._indexed)

    def _bind(self, head: Head, hashed: LSHHead) -> None:
        self.index, self._indexed = hashed.index, self._stamp
        head.layer, head.hashed = hashed.layer, hashed
        head.reason = SMALL_HEAD if head.reason is SMALL_HEAD else None

    def _unhashed(self, module: nn.Module, form: Form, dtype: torch.dtype) -> Head:
        if dtype not in self._by_dtype:
            head = Head(form.layer(module, dtype), shard_of(module.weight), self._certified, self.insisted)
            if self.index is None:
                head.reason = self._why_no_index
            elif not self.insisted and is_small(head.layer.weight):
                head.reason = SMALL_HEAD
            self._by_dtype[dtype] = head
        return self._by_dtype[dtype]
