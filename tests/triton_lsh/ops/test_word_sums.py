import pytest
import torch

from triton_lsh.contract._ledger import STRIPE, Ledger, keys_for, stripes_of

word_sums, check_words = torch.ops.triton_lsh.word_sums, torch.ops.triton_lsh.check_words


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_a_sum_is_that_of_the_bits_times_their_keys(backend, dtype):
    weight, bias, late_bias = torch.randn(9, 600).to(dtype), torch.randn(9).to(dtype), torch.randn(9)
    keys, expected = keys_for(weight), []
    for word in range(9):
        parts = weight[word], bias[word, None], late_bias[word, None]
        bits = [n for part in parts for n in part.view(getattr(torch, f"int{8 * part.element_size()}")).tolist()]
        expected.append(sum(map(int.__mul__, bits, keys.tolist())) % 2**64)
    assert [total % 2**64 for total in word_sums(weight, bias, late_bias, keys).tolist()] == expected


def test_negating_or_swapping_values_moves_every_words_sum():
    weight = torch.randn(50000, 8).bfloat16()
    before, swapped = word_sums(weight, None, None, keys := keys_for(weight)), weight.flip(1)
    assert (word_sums(-weight, None, None, keys) != before).all()
    assert (word_sums(swapped, None, None, keys) != before).all()


@pytest.mark.parametrize("word", [0, 700, 1299])
def test_a_changed_word_is_found_in_its_turn_and_no_sooner(backend, word):
    weight = torch.randn(1300, 40)
    keys, turns = keys_for(weight), torch.full((stripes_of(1300),), (word - 5) % STRIPE, dtype=torch.int32)
    ledger = Ledger(keys, word_sums(weight, None, None, keys), turns, torch.zeros(1, dtype=torch.int32), torch.ones(3))
    weight[word, 17] = weight[word, 17].nextafter(torch.tensor(9.0))
    assert not any(check_words(weight, None, None, *ledger).any() for _ in range(5))
    assert not ledger.changed and ledger.alarm.isfinite().all()
    assert check_words(weight, None, None, *ledger).nonzero().tolist() == [[word // STRIPE]]
    assert ledger.changed and ledger.alarm.isnan().tolist() == [True, False, False]
    assert (ledger.turns == (word + 1) % STRIPE).all()
