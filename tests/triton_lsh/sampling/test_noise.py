import pytest
import torch

from triton_lsh import exponential_noise
from triton_lsh._cpu import twister


@pytest.mark.parametrize("in_vector_code", [True, False])
@pytest.mark.parametrize(("drawn_before", "words"), [(0, 40_001), (1, 104), (623, 1), (624, 832)])
def test_the_noise_and_the_random_state_are_torchs(monkeypatch, in_vector_code, drawn_before, words):
    assert twister._matches_torch()
    monkeypatch.setattr(twister, "_matches_torch", lambda: in_vector_code)
    torch.rand(drawn_before)
    before = torch.get_rng_state()
    expected, after = torch.empty(3, words).exponential_(), torch.get_rng_state()
    torch.set_rng_state(before)
    torch.testing.assert_close(exponential_noise(3, words, "cpu"), expected, atol=0, rtol=5e-7)
    assert torch.equal(torch.get_rng_state(), after)
