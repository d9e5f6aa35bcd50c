"""The three ways to give a draw its noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops._checks import FLOATS, Shapes
from ..ops._keyed_noise import keyed_noise
from ..ops._registry import unrecorded_backend


class Seeds(NamedTuple):
    """seeds, positions: [rows] int64. A row's noise depends on its own two numbers, and on nothing else."""

    seeds: Tensor
    positions: Tensor

    def noise(self, vocabulary: int) -> Tensor:
        """The same noise as a tensor, [rows, vocabulary]."""
        return keyed_noise(self.seeds, self.positions, torch.arange(vocabulary, device=self.seeds.device)[None])


Noise = Tensor | torch.Generator | Seeds | None


def exponential_noise(
    rows: int, vocabulary: int, device: torch.device | str, generator: torch.Generator | None = None
) -> Tensor:
    """What `torch.multinomial` draws for one sample from each row, with the same use of the random state."""
    noise = torch.empty((rows, vocabulary), dtype=torch.float32, device=device)
    if unrecorded_backend(noise) != "cpu":
        return noise.exponential_() if generator is None else noise.exponential_(generator=generator)
    from .._cpu.twister import exponential_

    return exponential_(noise, generator)


def noise_fields(noise: Noise, like: Tensor, vocabulary: int) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
    """The `noise`, `seeds` and `positions` of `Rules`."""
    shapes = Shapes()
    shapes.check("hidden", like, (like.dtype,), "rows", "columns")
    if isinstance(noise, Seeds):
        for name, part in zip(noise._fields, noise, strict=True):
            shapes.check(name, part, (torch.int64,), "rows")
        return None, noise.seeds.contiguous(), noise.positions.contiguous()
    if isinstance(noise, Tensor):
        shapes.check("noise", noise, (*FLOATS, torch.float64), "rows", vocabulary)
        return noise.float(), None, None
    if noise is not None and not isinstance(noise, torch.Generator):
        raise TypeError(f"noise must be a tensor, a torch.Generator or Seeds, not {type(noise).__name__}")
    if noise is not None and noise.device.type != like.device.type:
        raise ValueError(f"the generator is on {noise.device}, but the other tensors are on {like.device}")
    return exponential_noise(like.shape[0], vocabulary, like.device, noise), None, None
