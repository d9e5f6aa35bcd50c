"""The ways to give a draw its noise."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..contract._checks import FLOATS, INT64, Shapes
from ..contract._request import TWISTER_BYTES, NoiseSource
from ..ops._devices import HAS_NUMBA_JIT
from ..ops._noise import keyed_noise
from ..ops._registry import can_read


class Seeds(NamedTuple):
    """seeds, positions: [rows] int64. A row's noise depends on its own two numbers, and on nothing else."""

    seeds: Tensor
    positions: Tensor

    def noise(self, vocabulary: int) -> Tensor:
        """The same noise as a tensor, [rows, vocabulary]."""
        return keyed_noise(self.seeds, self.positions, torch.arange(vocabulary, device=self.seeds.device)[None])


@dataclass(frozen=True)
class ReservedNoise:
    """The noise that `torch.multinomial` would draw next, set aside so that it can be used more than once.

    On a CPU this holds only where each row starts in the generator's stream, and a draw computes what it needs.
    """

    vocabulary: int
    _rows: Tensor

    @classmethod
    def take(
        cls, rows: int, vocabulary: int, device: torch.device | str, generator: torch.Generator | None = None
    ) -> Self:
        """The generator is left as `torch.multinomial` leaves it, after one sample from each row."""
        twisters = torch.empty((rows, TWISTER_BYTES), dtype=torch.uint8, device=device)
        if HAS_NUMBA_JIT and can_read(twisters):
            from .._cpu.twister import skip_rows

            if skip_rows(twisters, vocabulary, generator):
                return cls(vocabulary, twisters)
        return cls(vocabulary, exponential_noise(rows, vocabulary, device, generator))

    def __getitem__(self, rows: Tensor) -> Self:
        return type(self)(self.vocabulary, self._rows[rows])

    def tensor(self) -> Tensor:
        """[rows, vocabulary] fp32."""
        if self._rows.is_floating_point():
            return self._rows
        states = (torch.Generator().set_state(state.clone()) for state in self._rows)
        return torch.cat([exponential_noise(1, self.vocabulary, "cpu", generator) for generator in states])

    def to(self, device: torch.device) -> Self:
        return self if self._rows.device == device else type(self)(self.vocabulary, self.tensor().to(device))


Noise = Tensor | torch.Generator | Seeds | ReservedNoise | None


def exponential_noise(
    rows: int, vocabulary: int, device: torch.device | str, generator: torch.Generator | None = None
) -> Tensor:
    """What `torch.multinomial` draws for one sample from each row, with the same use of the random state."""
    noise = torch.empty((rows, vocabulary), dtype=torch.float32, device=device)
    if HAS_NUMBA_JIT and can_read(noise):
        from .._cpu.twister import fill_exponential

        if fill_exponential(noise, generator):
            return noise
    return noise.exponential_() if generator is None else noise.exponential_(generator=generator)


def noise_source(noise: Noise, shapes: Shapes, vocabulary: int) -> NoiseSource:
    """`shapes` knows the rows and their device."""
    if isinstance(noise, Seeds):
        shapes.check("seeds", noise.seeds, INT64, "rows")
        shapes.check("positions", noise.positions, INT64, "rows")
        return NoiseSource(None, noise.seeds.contiguous(), noise.positions.contiguous())
    if noise is None or isinstance(noise, torch.Generator):
        if noise is not None and noise.device.type != shapes.device.type:
            raise ValueError(f"the generator is on {noise.device}, but the other tensors are on {shapes.device}")
        noise = ReservedNoise.take(shapes.size("rows"), vocabulary, shapes.device, noise)
    if isinstance(noise, ReservedNoise):
        if noise.vocabulary != vocabulary:
            raise ValueError(f"noise was reserved for {noise.vocabulary} words, and there are {vocabulary}")
        if not noise._rows.is_floating_point():
            shapes.check("noise", noise._rows, (torch.uint8,), "rows", TWISTER_BYTES)
            return NoiseSource(twisters=noise._rows)
        noise = noise._rows
    if not isinstance(noise, Tensor):
        raise TypeError(f"noise must be a tensor, a torch.Generator or Seeds, not {type(noise).__name__}")
    shapes.check("noise", noise, (*FLOATS, torch.float64), "rows", vocabulary)
    return NoiseSource(noise.detach().float().contiguous())
