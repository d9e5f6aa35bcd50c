import json
import os
import shutil
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch

from triton_lsh import Index, InvalidIndexError, LSHHead, Query, SignIndex, WTAIndex, ops
from triton_lsh.indexes import _storage

from ..heads import sign_index

RELEASED = Path(__file__).parent / "released"


@pytest.fixture
def saved(tmp_path):
    return sign_index().save_pretrained(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sign", "wta"])
def test_format_1_opens_whole_and_picks_the_same_words(method, tmp_path):
    """Never regenerate these files: they stand for what users have saved."""
    case = safetensors.torch.load_file(RELEASED / "head.safetensors")
    index = Index.from_pretrained(RELEASED / f"{method}-1.safetensors")
    head = LSHHead(case["weight"], index, case["bias"])
    if method == "wta":
        assert torch.equal(head.candidates(case["hidden"], budget=24).ids, case["wta_ids"])
    else:
        logits = (case["hidden"].float() @ case["weight"].float().T + case["bias"]).flatten(1)
        best = head.step(case["hidden"], Query(3, rounded=False, certified=False))
        torch.testing.assert_close(best.scores, logits.topk(3).values)
        assert not best.stale.any() and best.scored.min() < len(case["weight"])
        # Estimates err by about one deviation. Codes that were misread would err by far more.
        layout, words = index.layout(), len(case["weight"])
        estimates = ops.estimate(case["hidden"].flatten(0, 1), layout)
        deviations = estimates.spread[:, None] * layout.errors[:words]
        misses = (estimates.logits[:, :words] - logits.view(-1, words)) / deviations
        assert misses.square().mean(1).sqrt().max() < 2.2
    again = type(index).from_pretrained(index.save_pretrained(tmp_path / "new" / "folder").parent)
    assert again.settings == index.settings
    assert all(map(torch.equal, again.tensors, index.tensors))


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[:-1],
        lambda content: content[:100],
        lambda content: content[:-5] + bytes([content[-5] ^ 1]) + content[-4:],
        lambda content: content.replace(b'\\"budget\\": 200', b'\\"budget\\": 201'),
        lambda content: content.replace(b"format_version", b"format_versioN"),
        lambda content: b"\x80\x04a pickle" * 9,
        lambda content: safetensors.torch.save({"weight": torch.ones(3)}),
    ],
)
def test_a_damaged_or_foreign_file_is_refused_by_name(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(InvalidIndexError, match=saved.name):
        Index.from_pretrained(saved)


@pytest.mark.slow
def test_a_newer_format_asks_for_an_upgrade(saved):
    safetensors.torch.save_file({"x": torch.ones(1)}, saved, {"triton_lsh": json.dumps({"format_version": 2})})
    with pytest.raises(InvalidIndexError, match=r"version 2.*upgrade"):
        Index.from_pretrained(saved)


@pytest.mark.slow
def test_wrong_shapes_under_a_right_checksum_are_refused(saved):
    fields, tensors = _storage.read(saved)
    _storage.write(saved, fields, {**tensors, "codes": tensors["codes"][:-1]})
    with pytest.raises(InvalidIndexError, match="codes"):
        SignIndex.from_pretrained(saved)


@pytest.mark.slow
def test_the_other_methods_class_refuses_it(saved):
    with pytest.raises(InvalidIndexError, match="'sign' index"):
        WTAIndex.from_pretrained(saved)


@pytest.mark.slow
def test_a_failed_write_leaves_the_old_file_and_nothing_else(saved):
    resource, index = pytest.importorskip("resource"), sign_index(bits=1)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(OSError, match="could not be written") as failure:
            index.save_pretrained(saved)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert saved.name in str(failure.value) and list(saved.parent.iterdir()) == [saved]
    assert Index.from_pretrained(saved).settings.bits == 4


@pytest.mark.slow
def test_a_models_weights_are_never_overwritten(tmp_path):
    safetensors.torch.save_file({"weight": torch.ones(3)}, path := tmp_path / "model.safetensors")
    with pytest.raises(FileExistsError):
        sign_index().save_pretrained(path)
    assert list(safetensors.torch.load_file(path)) == ["weight"]


@pytest.mark.slow
def test_a_truncated_index_can_be_saved_over(tmp_path):
    path = sign_index().save_pretrained(tmp_path / "own name.safetensors")
    path.write_bytes(path.read_bytes()[:300])
    assert Index.from_pretrained(sign_index().save_pretrained(path)).shape == (1668, 72)


@pytest.mark.skipif(sys.platform == "win32", reason="needs file modes")
def test_a_save_is_for_its_owner_and_never_widens_a_mode(saved):
    assert saved.stat().st_mode & 0o777 == 0o600
    saved.chmod(0o400)
    assert sign_index().save_pretrained(saved).stat().st_mode & 0o777 == 0o400


def test_other_programs_files_stay(tmp_path):
    (theirs := tmp_path / f".{'a' * 32}.part").touch()
    os.utime(theirs, (0, 0))
    assert {sign_index().save_pretrained(tmp_path), theirs} == set(tmp_path.iterdir())


@pytest.mark.slow
def test_a_folder_gets_nothing_that_looks_like_weights_and_earlier_folders_open(tmp_path):
    shutil.copy(RELEASED / "wta-1.safetensors", tmp_path / "triton_lsh_index.safetensors")
    assert Index.from_pretrained(tmp_path).method == "wta"
    sign_index().save_pretrained(tmp_path)
    assert Index.from_pretrained(tmp_path).method == "sign" and not list(tmp_path.glob("*.safetensors"))
    assert Index.from_pretrained(tmp_path / "triton_lsh_index.safetensors").method == "sign"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["triton_lsh.index", "triton_lsh_index.safetensors"])
def test_a_hub_repository_opens_from_the_local_cache(tmp_path, monkeypatch, name):
    constants = pytest.importorskip("huggingface_hub.constants")
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    repository, commit = tmp_path / "models--example--indexed", "0" * 40
    sign_index().save_pretrained(repository / "snapshots" / commit / name)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(commit)
    assert Index.from_pretrained("example/indexed").fingerprint == sign_index().fingerprint
    with pytest.raises(FileNotFoundError, match="example/absent, as a folder or on the Hub"):
        Index.from_pretrained("example/absent")
