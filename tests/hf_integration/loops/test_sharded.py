import pytest

from ...ranks import run_on_two_ranks
from ..models import tiny


@pytest.mark.slow
def test_under_tensor_parallelism_the_text_is_the_unattached_models(tmp_path):
    tiny(vocabulary=1669).save_pretrained(tmp_path)
    run_on_two_ranks("tests.hf_integration.loops.ranks", tmp_path)
