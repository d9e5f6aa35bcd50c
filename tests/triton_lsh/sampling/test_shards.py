import pytest
import torch

from triton_lsh import OutputLayer, ShardedHead

from ...ranks import run_on_two_ranks


@pytest.mark.slow
def test_two_ranks_draw_what_one_head_draws_from_a_few_numbers_a_row(tmp_path):
    run_on_two_ranks("tests.triton_lsh.sampling.ranks", tmp_path)


def test_a_shard_must_fit_in_the_vocabulary():
    with pytest.raises(ValueError, match="do not fit in 12"):
        ShardedHead(OutputLayer(torch.ones(5, 2)), 8, 12)
