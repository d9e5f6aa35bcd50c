"""The exponential noise that `torch.multinomial` draws, with the same use of the random state."""

import functools

import torch
from torch import Tensor


class Noise:
    """[items, words]. On a CPU it is kept as the uniform draws that it comes from.

    Their logarithms are two thirds of its cost, and after `top_k` only a few words need theirs.
    """

    def __init__(self, values: Tensor, uniform: bool) -> None:
        self._values, self._uniform = values, uniform

    @classmethod
    def draw(cls, shape: tuple[int, int], device: torch.device, consume: bool) -> "Noise":
        """Without `consume`, the noise that the next draw will get."""
        generator, on_cpu = None, device.type == "cpu"
        if not consume:
            state = torch.get_rng_state() if on_cpu else torch.get_device_module(device).get_rng_state(device)
            generator = torch.Generator(device).set_state(state)
        if on_cpu and _comes_from_uniform_draws():
            return cls(_uniform(shape, generator), True)
        return cls(torch.empty(shape, dtype=torch.float32, device=device).exponential_(generator=generator), False)

    def of_items(self, items: Tensor) -> "Noise":
        return Noise(self._values[items], self._uniform)

    def of_words(self, words: Tensor) -> Tensor:
        """words: [items, any]."""
        return Noise(self._values.gather(1, words), self._uniform).whole()

    def whole(self) -> Tensor:
        if self._uniform:
            self._values, self._uniform = self._values.neg_().log1p_().float().neg_(), False
        return self._values


def _uniform(shape: tuple[int, int], generator: torch.Generator | None) -> Tensor:
    return torch.rand(shape, dtype=torch.float64, device="cpu", generator=generator)


@functools.cache
def _comes_from_uniform_draws() -> bool:
    """torch does not promise it, so the installed one is asked."""
    ours, theirs, shape = torch.Generator().manual_seed(0), torch.Generator().manual_seed(0), (3, 67)
    expected = torch.empty(shape, dtype=torch.float32, device="cpu").exponential_(generator=theirs)
    return torch.equal(Noise(_uniform(shape, ours), True).whole(), expected) and torch.equal(
        ours.get_state(), theirs.get_state()
    )
