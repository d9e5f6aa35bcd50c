import pytest
import torch

from hf_integration.generation import _noise
from hf_integration.generation._noise import Noise

CPU = torch.device("cpu")


@pytest.mark.parametrize("from_uniform_draws", [True, False])
@pytest.mark.parametrize("consume", [True, False])
def test_the_noise_and_the_random_state_are_torchs(monkeypatch, from_uniform_draws, consume):
    assert _noise._comes_from_uniform_draws()
    monkeypatch.setattr(_noise, "_comes_from_uniform_draws", lambda: from_uniform_draws)
    before = torch.manual_seed(5).get_state()
    expected, after = torch.empty(3, 40_001).exponential_(), torch.get_rng_state()

    torch.manual_seed(5)
    noise = Noise.draw((3, 40_001), CPU, consume)
    assert torch.equal(torch.get_rng_state(), after if consume else before)
    items, words = torch.tensor([2, 0]), torch.tensor([[7, 40_000], [1, 1]])
    assert torch.equal(noise.of_items(items).of_words(words), expected[items].gather(1, words))
    assert torch.equal(noise.whole(), expected)
    assert torch.equal(noise.of_items(items).whole(), expected[items])
