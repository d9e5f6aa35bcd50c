"""A model's head as the steps use it, in each dtype that it runs in."""

import contextlib
import threading
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from triton_lsh import Draw, Index, LSHHead, OutputLayer, ShardedHead, sample_logits

from .._reasons import Reason
from ._head import shard_of, weight_of
from ._layer import LayerSources, LogitTransform, sources_of
from ._speed import why_hashing_cannot_pay
from ._stamp import Stamp


@dataclass
class ModelHead:
    """`reason` says why steps do not use `hashed`, if they do not.

    shard: where this is one rank's part, its first word, the whole vocabulary and the process group.
    is_bounded: the full head's result is promised. `wta` promises its shortlist's.
    is_unusable: the index could not be fitted to it. That is tried again at the next call.
    copied: the values that the layer copied when it was made.
    """

    unhashed: OutputLayer
    shard: tuple[int, int, Any] | None
    certified: bool | None
    forced: bool
    is_bounded: bool
    parts: LayerSources
    copied: Stamp
    hashed: LSHHead | None = None
    reason: Reason | None = None
    is_unusable: bool = False

    @property
    def layer(self) -> OutputLayer:
        return self.unhashed if self.hashed is None else self.hashed.layer

    @property
    def vocabulary(self) -> int:
        return self.unhashed.weight.shape[0] if self.shard is None else self.shard[1]

    @property
    def full_head_size(self) -> int:
        """A step that scored this many words has used the full head. A list of `wta`'s never counts as that."""
        return self.vocabulary if self.is_bounded else self.vocabulary + 1

    @property
    def is_behind(self) -> bool:
        """Is the dense product standing in until changed weights are encoded?"""
        return self.hashed is not None and not self.hashed.is_fresh

    def is_outdated(self, parts: LayerSources, is_unchecked: bool) -> bool:
        if parts.identities != self.parts.identities:
            return True
        return is_unchecked and (self.is_unusable or not Stamp(parts.copied).matches(self.copied))

    def full(self, hidden: Tensor) -> Tensor:
        return (self.layer if self.shard is None else ShardedHead(self.layer, *self.shard)).full(hidden)

    def sample(self, hidden: Tensor, **settings: Any) -> Draw:
        hashed = None if self.reason else self.hashed
        if self.shard is not None:
            return ShardedHead(hashed or self.layer, *self.shard).sample(hidden, self.certified, **settings)
        if hashed is None:
            return sample_logits(self.layer.full(hidden), **settings)
        return hashed.sample(hidden, certified=self.certified, **settings)


def _without_words(index: Index) -> Index:
    """Codes give back the weights that they were made from, which may be replaced before the model is pickled.

    So a copy gets the maps with one empty word, and encodes its own weights on first use. Without a bound the text
    depends on the index, so that kind stays whole.
    """
    empty_word = torch.zeros((1, index.shape[1]), dtype=torch.float32, device="cpu")
    return index.refreshed(OutputLayer(empty_word)) if index.bounded else index


class ModelHeads:
    """index: the one that was built or given, if any. It never changes, and neither does a pickle of this.

    forced: hash even where the full head would be faster, and encode changed weights as each call starts.
    """

    def __init__(self, forced: bool, certified: bool | None, why_no_index: Reason) -> None:
        self.index: Index | None = None
        self._index_for_copies: Index | None = None
        self.forced = forced
        self._certified = certified
        self._why_no_index = why_no_index
        self._lock = threading.RLock()
        self.forget()

    def __getstate__(self) -> dict[str, Any]:
        # Made once, since a pickle of a new tensor has other bytes.
        if self._index_for_copies is None and self.index is not None:
            self._index_for_copies = _without_words(self.index)
        state = {name: value for name, value in vars(self).items() if name not in ("_lock", "_by_dtype", "_checked")}
        return state | {"index": self._index_for_copies}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())
        self.forget()

    def forget(self) -> None:
        """Let go of the weights."""
        self._by_dtype: dict[torch.dtype, ModelHead] = {}
        self._checked: set[torch.dtype] = set()

    def latest(self) -> LSHHead | None:
        return next((head.hashed for head in self._by_dtype.values() if head.hashed is not None), None)

    def check_before_next_step(self) -> None:
        """Check every byte of the weights then."""
        with self._lock:
            self._checked.clear()

    def adopt(self, module: nn.Module, hashed: LSHHead) -> None:
        """Start from a head that was just built for these weights."""
        self.index = hashed.index
        layer = hashed.layer
        head = self._by_dtype[layer.weight.dtype] = self._unhashed(module, layer)
        head.hashed = hashed

    def get(self, module: nn.Module, transform: LogitTransform, dtype: torch.dtype) -> ModelHead:
        """For one step. A hashed head follows the values by itself."""
        with self._lock:
            head = self._by_dtype.get(dtype)
            parts = sources_of(module)
            is_unchecked = dtype not in self._checked
            if head is None or head.is_outdated(parts, is_unchecked):
                earlier = None if head is None else head.hashed
                head = self._by_dtype[dtype] = self._unhashed(module, transform.layer(module, dtype))
                if head.reason is None:
                    self._bind(head, earlier)
            if head.hashed is not None and is_unchecked:
                self._check(head.hashed)
            # A forward that turns autocast on casts the weights at every step.
            elif head.hashed is None and (is_unchecked or head.parts.versions != parts.versions or transform.autocast):
                head.unhashed = head.unhashed.current()
                head.parts = parts
            self._checked.add(dtype)
            return head

    def hashed(self, module: nn.Module, transform: LogitTransform) -> LSHHead | None:
        """For the present weights, whatever encoding them costs. None if that cannot be done."""
        with self._lock:
            head = self.get(module, transform, weight_of(module).dtype)
            if head.hashed is None and self.index is not None:
                self._bind(head, None)
            try:
                if head.hashed is not None:
                    head.hashed.refresh()
            except ValueError:
                return None
            return head.hashed

    def _check(self, hashed: LSHHead) -> None:
        # Weights that are not finite stay with the dense product.
        with contextlib.suppress(ValueError):
            hashed.refresh(at_once=self.forced)

    def _bind(self, head: ModelHead, earlier: LSHHead | None) -> None:
        assert self.index is not None
        try:
            head.hashed = LSHHead.following(head.unhashed, earlier or self.index)
        except ValueError as error:
            head.reason = Reason(f"the head's weights changed, and now {error}", "Undo that, or attach again")
            head.is_unusable = True

    def _unhashed(self, module: nn.Module, layer: OutputLayer) -> ModelHead:
        is_bounded = self.index is None or self.index.bounded
        shard = shard_of(weight_of(module))
        parts = sources_of(module)
        head = ModelHead(layer, shard, self._certified, self.forced, is_bounded, parts, Stamp(parts.copied))
        head.reason = self.why_not_hashed(layer.weight)
        return head

    def why_not_hashed(self, weight: Tensor) -> Reason | None:
        if self.index is None:
            return self._why_no_index
        return why_hashing_cannot_pay(self.forced, weight)
