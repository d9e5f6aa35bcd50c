import os
import subprocess
import sys

import pytest
import safetensors.torch
import torch

from hf_integration import attach
from hf_integration.calibration import _indexing

from ..models import batch, both, tiny


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TRITON_LSH_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.mark.slow
def test_the_least_recently_used_index_goes_first_and_a_users_files_stay(cache, monkeypatch):
    def start(seed):
        before = set(cache.glob("*"))
        return attach(tiny(), seed=seed).index, set(cache.glob("*")) - before

    (index, [first]), (_, [second]) = start(0), start(1)
    saved = {index.save_pretrained(cache), index.save_pretrained(cache / "mine.safetensors")}
    (look_alike := cache / f"{'0' * 32}.safetensors").write_bytes(bytes(10**5))
    for age, path in enumerate([*saved, look_alike, first, second]):
        os.utime(path, (age, age))
    monkeypatch.setenv("TRITON_LSH_CACHE_MB", str(2.5 * first.stat().st_size / 2**20))
    assert not start(0)[1]
    _, [third] = start(2)
    assert set(cache.iterdir()) == {first, third, look_alike, *saved}


def test_a_limit_that_is_no_number_is_named(cache, monkeypatch):
    monkeypatch.setenv("TRITON_LSH_CACHE_MB", "2 GB")
    with pytest.raises(ValueError, match="TRITON_LSH_CACHE_MB must be a number"):
        attach(tiny())


@pytest.mark.slow
def test_a_second_start_builds_nothing(cache, monkeypatch, method):
    attach(tiny(), method=method, cache=False)
    assert not cache.exists()
    first = attach(tiny(), method=method).index
    attach(tiny("qwen2"), method=method)
    attach(tiny(), method=method, budget=99, force=True)
    assert len(list(cache.iterdir())) == 3
    monkeypatch.delattr(_indexing.Recipe, "build")
    assert all(map(torch.equal, attach(tiny(), method=method).index.tensors, first.tensors))


def test_a_bad_cache_entry_is_rebuilt(cache):
    attach(tiny())
    [entry] = cache.iterdir()
    good = safetensors.torch.load(entry.read_bytes())
    entry.write_bytes(entry.read_bytes()[:-9])
    attach(tiny())
    torch.testing.assert_close(safetensors.torch.load(entry.read_bytes()), good)


@pytest.mark.slow
def test_an_unwritable_cache_costs_only_the_cache(cache):
    cache.write_text("a file where the folder should be")
    attach(model := tiny(), force=True)
    assert torch.equal(*both(model, **batch(model), max_new_tokens=3))


@pytest.mark.slow
def test_two_processes_may_build_at_once(cache, monkeypatch):
    program = "from tests.hf_integration.models import tiny; from hf_integration import attach; attach(tiny())"
    processes = [
        subprocess.Popen([sys.executable, "-c", program], env={**os.environ, "OMP_NUM_THREADS": "1"}) for _ in range(2)
    ]
    assert [process.wait() for process in processes] == [0, 0]
    assert len(list(cache.iterdir())) == 1
    monkeypatch.delattr(_indexing.Recipe, "build")
    attach(tiny())


@pytest.mark.skipif(sys.platform == "win32", reason="needs file modes")
def test_the_cache_is_for_its_owner_alone_and_so_are_entries_that_were_open(cache):
    attach(tiny())
    [entry] = cache.iterdir()
    assert (cache.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)
    entry.chmod(0o644)
    attach(tiny())
    assert entry.stat().st_mode & 0o777 == 0o600
