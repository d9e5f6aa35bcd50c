"""What every index offers."""

import dataclasses
import os
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .._cpu.threads import protect_forks
from .._output_layer import OutputLayer
from .._step import Search
from . import _storage
from ._storage import InvalidIndexError


class Index(ABC):
    """Tells which words of one head can matter for a state. Build a `SignIndex` or a `WTAIndex`."""

    method: ClassVar[str]
    settings_type: ClassVar[Any]
    # Does it bound the words that it leaves out? Otherwise it may miss the best one, and cannot be certified.
    bounded: ClassVar[bool]

    def __init__(self, settings: Any, tensors: Any, fingerprint: str) -> None:
        protect_forks()
        self.settings = settings
        self.tensors = tensors
        self.fingerprint = fingerprint

    @staticmethod
    def kinds() -> dict[str, Any]:
        """Every class of index, by its method's name."""
        return {kind.method: kind for kind in Index.__subclasses__()}

    @classmethod
    @abstractmethod
    def build(cls, weight: Tensor, states: Tensor, bias: Tensor | None = None, settings: Any = None) -> Self:
        """weight: [vocabulary, dim]; bias: [vocabulary]; states: [count, dim], a thousand or more typical queries."""

    def refreshed(self, layer: OutputLayer) -> Self:
        """The index of a head whose weights have changed, as in an optimiser step. It needs no states and no file."""
        if layer.weight.shape[1] != self.shape[1]:
            raise InvalidIndexError(f"the index is for states of width {self.shape[1]}, not {layer.weight.shape[1]}")
        if (fingerprint := layer.fingerprint) == self.fingerprint:
            return self
        index = self._refreshed(layer, None)
        index.fingerprint = fingerprint
        return index

    @abstractmethod
    def _refreshed(self, layer: OutputLayer, words: Tensor | None) -> Self:
        """From what this index has learnt of the states. Only `words` have changed, if they are given.

        Its fingerprint may be left empty.
        """

    @abstractmethod
    def _search(self, layer: OutputLayer) -> Search:
        """Both are on one device, and belong together."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """(vocabulary, dim) of the head."""

    @classmethod
    @abstractmethod
    def _restore(cls, settings: dict[str, Any], tensors: dict[str, Tensor], fingerprint: str) -> Self:
        """Validate what a file holds."""

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in self.tensors)

    def __repr__(self) -> str:
        words, dim = self.shape
        settings = ", ".join(f"{name}={value}" for name, value in dataclasses.asdict(self.settings).items())
        return f"{type(self).__name__}({words:,} words x {dim}, {self.nbytes / 2**20:.1f} MiB, {settings})"

    def to(self, device: torch.device | str) -> Self:
        return type(self)(self.settings, self.tensors._make(t.to(device) for t in self.tensors), self.fingerprint)

    def save_pretrained(self, path: str | os.PathLike[str]) -> Path:
        """Write to a folder, such as the model's, or to a file named *.index or *.safetensors. Returns the file."""
        file = _storage.file_in(path)
        fields = {
            "method": self.method,
            "fingerprint": self.fingerprint,
            "settings": dataclasses.asdict(self.settings),
        }
        _storage.write(file, fields, self.tensors._asdict())
        return file

    @classmethod
    def from_pretrained(cls, path: str | os.PathLike[str]) -> Self:
        """Read a folder, a file or a Hub repository, onto the CPU. `Index.from_pretrained` opens any method."""
        file = _storage.find(path)
        fields, tensors = _storage.read(file)
        for kind in cls.kinds().values() if cls is Index else [cls]:
            if kind.method == fields.get("method"):
                try:
                    return kind._restore(fields["settings"], tensors, fields["fingerprint"])
                except (KeyError, TypeError, ValueError) as error:
                    raise InvalidIndexError(f"{file} does not hold a valid index: {error}") from error
        raise InvalidIndexError(f"{file} holds a {fields.get('method')!r} index, which {cls.__name__} cannot open")

    def _check_head(self, layer: OutputLayer) -> None:
        weight = layer.weight
        if tuple(weight.shape) != self.shape:
            raise InvalidIndexError(f"the index is for a head of shape {list(self.shape)}, not {list(weight.shape)}")
        if (found := layer.fingerprint) != self.fingerprint:
            raise InvalidIndexError(
                f"the index was built for other weights: its fingerprint is {self.fingerprint[:12]} and this head's "
                f"is {found[:12]}. Another checkpoint needs its own index, and so does one rounded to a narrower dtype"
            )
