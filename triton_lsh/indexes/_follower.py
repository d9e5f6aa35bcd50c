"""Keep an index in step with weights that may change at any time, by any route and from any thread.

A write that torch counts is seen before the next step. For the others, each step checks one word in 256. Either leads
to `check`, which reads every byte. Steps then use the dense product until the changed words are encoded again.
"""

import contextlib
import threading
from collections.abc import Iterator

import torch
from torch import Tensor

from .._output_layer import OutputLayer
from .._precision import building
from .._step import Search
from ..contract._ledger import STRIPE, Ledger, keys_for, stripes_of
from ..ops._registry import is_capturing, is_recorded, run_checked
from ._index import Index

# Encoding every word takes as long as hashing saves on this many rows for each coordinate of the head: 1.0 to 3.2 on an
# AVX2 CPU, at 1 to 128 rows. A step of fewer than _LEAST_ROWS rows counts as that many, since it waits on memory.
_ROWS_PER_COORDINATE = 3
_LEAST_ROWS = 16
# The share of that time that does not depend on the number of words.
_FIXED_SHARE = 0.2
# One for all heads, which must stay picklable.
_LOCK = threading.RLock()


@contextlib.contextmanager
def _changing(device: torch.device) -> Iterator[None]:
    """What is made in here can be written later, in inference mode or out of it."""
    with _LOCK, torch.inference_mode(False), building(device):
        yield


class Follower:
    """`index` is for the weights as they were encoded. It has no fingerprint once some words were encoded again."""

    def __init__(self, layer: OutputLayer, source: "Index | Follower") -> None:
        # The rows that were answered since the last change, and between that and the one before.
        self._rows, self._rows_last_time = (0, 0) if isinstance(source, Index) else source._history()
        # A captured graph holds the addresses of the search that it was captured with.
        self._captured: set[Search] = set()
        with _changing(layer.weight.device):
            if isinstance(source, Follower):
                self._bind(layer, source.index, source._encoded)
            else:
                sums = layer._word_sums()
                self._bind(layer, source, sums if source.fingerprint == layer.fingerprint else ~sums)
            self.check()

    def _history(self) -> tuple[int, int]:
        """For a follower of other tensors, to which these were the last change."""
        return 0, self._rows

    def _bind(self, layer: OutputLayer, index: Index, encoded: Tensor) -> None:
        """encoded: the sums of the words as `index` has them. `check` has to follow."""
        device = layer.weight.device
        sums = layer._word_sums()
        if index.shape != tuple(layer.weight.shape):
            index = index.refreshed(layer)
            encoded = sums
        self.is_fresh = False
        self.layer = layer
        self.index = index.to(device)
        self._encoded = encoded.to(device)
        self._use(self.index._search(layer), sums.clone())

    def _use(self, search: Search, sums: Tensor) -> None:
        # The stripes start at different words, so that a write to every n-th word is a broad one too.
        turns = torch.arange(stripes_of(len(sums)), dtype=torch.int32, device=sums.device) % STRIPE
        changed = turns.new_zeros(1)
        self.search = search
        self._quiet_alarm = search.alarm.clone()
        self._ledger = Ledger(keys_for(self.layer._summed.weight), sums, turns, changed, search.alarm)
        self._changed_on_host = (
            changed if changed.is_cpu else torch.zeros(1, dtype=torch.int32, pin_memory=sums.is_cuda)
        )

    def notice(self) -> None:
        """Follow the changes that torch counts. That costs nothing while there are none."""
        if not torch.compiler.is_compiling() and self.layer._stamp() != self._stamp:
            self.check()

    def check(self) -> None:
        """Read every byte, and find the words that the index no longer fits."""
        if is_capturing(self.layer.weight):
            return
        with _changing(self.layer.weight.device):
            stamp = self.layer._stamp()
            if self.layer._has_moved():
                self._rows, self._rows_last_time = self._history()
                self._bind(self.layer.current(), self.index, self._encoded)
            ledger = self._ledger
            sums = self.layer._word_sums()
            if not torch.equal(sums, ledger.sums):
                self.is_fresh = False
                self._rows, self._rows_last_time = self._history()
                self.layer._copy_again()
                ledger.sums.copy_(sums)
            ledger.changed.zero_()
            self._changed_on_host.zero_()
            self._set_behind(int((sums != self._encoded).sum()))
            self._stamp = stamp

    def _set_behind(self, words: int) -> None:
        if words:
            self._ledger.alarm.fill_(torch.nan)
        else:
            self._ledger.alarm.copy_(self._quiet_alarm)
        self._behind = words
        self.is_fresh = not words

    def encode(self) -> None:
        """Encode the changed words again. If they change once more meanwhile, that work is dropped."""
        with _changing(self.layer.weight.device):
            self.check()
            if self.is_fresh:
                return
            layer = self.layer
            stamp = self._stamp
            sums = self._ledger.sums.clone()
            index = self.index._refreshed(layer, (sums != self._encoded).nonzero()[:, 0]).to(sums.device)
            if layer._stamp() != stamp or not torch.equal(layer._word_sums(), sums):
                self.check()
                return
            if (search := self.search.replaced_by(index._search(layer))) is not self.search:
                self._use(search, sums.clone())
            self.index = index
            self._encoded = sums
            self._set_behind(0)

    def before_step(self, hidden: Tensor) -> None:
        """hidden: [items, rows, dim]. Recorded code has no host, so there the alarm alone sends rows to the product."""
        ledger = self._ledger
        run_checked("check_words", lambda: torch.empty_like(ledger.turns, dtype=torch.bool), self.layer._summed, ledger)
        if not torch.compiler.is_compiling() and is_capturing(hidden):
            self._captured.add(self.search)
        elif not is_recorded(hidden):
            self.ask_the_device()
            self.count(hidden.shape[0] * hidden.shape[1])

    def ask_the_device(self) -> None:
        """Start to copy the device's flag for changed words. A later `count` reads it, so the host never waits."""
        if self._changed_on_host is not self._ledger.changed:
            with torch.inference_mode():
                self._changed_on_host.copy_(self._ledger.changed, non_blocking=True)

    def count(self, rows: int) -> None:
        """Encode once the rows since the change would have repaid it, or at once if those before the change did."""
        if self._changed_on_host.item():
            self.check()
        self._rows += max(rows, _LEAST_ROWS)
        if not self.is_fresh and max(self._rows, self._rows_last_time) >= self._price():
            try:
                self.encode()
            except (ValueError, torch.OutOfMemoryError):
                # The weights are not finite, or there is no room. The dense product is right meanwhile.
                self._rows = self._rows_last_time = 0

    def _price(self) -> float:
        """Of encoding the changed words, in rows. An index without a bound is built again whole."""
        vocabulary, dim = self.index.shape
        share = self._behind / vocabulary if self.index.bounded else 1.0
        return (_FIXED_SHARE + (1 - _FIXED_SHARE) * share) * _ROWS_PER_COORDINATE * dim
