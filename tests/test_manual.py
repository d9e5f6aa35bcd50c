"""The README's code, the manual's code and the examples run as they are written."""

import json
import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from hf_integration._reasons import NEW_WEIGHTS
from hf_integration.cli import _main
from triton_lsh import LSHHead

from .hf_integration.models import DISTILGPT2, T5, hashed, tiny, trained, trained_index

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture(autouse=True)
def elsewhere(monkeypatch, tmp_path, cache):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TRITON_LSH_CACHE", str(cache))


def test_the_python_blocks_run_in_order(capsys):
    names = {}
    for page in PAGES:
        for block in blocks(page):
            exec(compile(block, str(page), "exec"), names)
    out = capsys.readouterr().out
    assert "Das Haus ist wunderbar." in out and '{"city": "' in out
    for name in ("chat_handle", "speech_handle", "processor"):
        assert hashed(names[name], 0.9), name
    # The recipe's rollout, 2 rows of 4 tokens, is too short to repay encoding the head in the trainer's precision.
    small = names["small_handle"]
    assert hashed(small, 0.5) and small.stats.reasons == {NEW_WEIGHTS.cause: 8}
    assert all(hashed(names[name], 0.9) for name in ("served_handle", "main_handle", "draft_handle"))


def test_the_stages_by_hand_find_the_best_words_and_give_what_the_head_gives():
    [block] = (block for block in blocks(ROOT / "docs/kernels.md") if "last_stages" in block)
    exec(block, names := {})
    for method, least_recall in (("sign", 1.0), ("wta", 0.9)):
        found = names[f"by_{method}"]
        drawn = LSHHead(names["weight"], names[method]).sample(names["hidden"], temperature=0)
        assert torch.equal(found.tokens, drawn.tokens) and torch.equal(found.scored, drawn.scored)
        assert (found.tokens == names["best"]).float().mean() >= least_recall
        assert found.scored.median() < len(names["weight"]) / 8


def test_the_readmes_main_job(capsys):
    command = re.search(r"\.venv/bin/triton-lsh (.*)", PAGES[0].read_text(encoding="utf-8"))[1]
    assert _main.run(shlex.split(command)) == 0
    out, err = capsys.readouterr()
    assert "Brücke" in out and "mean candidates" in err and "outputs equal to stock: 1 of 1" in err
    assert "steps on the full head: 0 of" in err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), (name, anchor)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_table_is_empty(page):
    assert not re.findall(r"<!-- table: (.*) -->\n<!-- end -->", page.read_text(encoding="utf-8"))


def test_the_sharded_example(tmp_path):
    trained(DISTILGPT2)[1].save_pretrained(tmp_path)
    tiny(vocabulary=2**18).save_pretrained(tmp_path)
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command = [*launcher, ROOT / "docs/examples/sharded.py", tmp_path, "The old bridge"]
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": "", "PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr[-3000:]
    assert "The old bridge" in done.stdout and "16 steps, 100.0% hashed" in done.stdout


def test_the_search_example(capsys):
    found = runpy.run_path(str(ROOT / "docs/examples/search.py"))["found"]
    assert "exact search: True" in capsys.readouterr().out and found.scored.max() < 5000


def test_the_decoding_loop_example(capsys):
    names = runpy.run_path(str(ROOT / "docs/examples/decoding_loop.py"))
    torch.set_grad_enabled(True)
    assert "same as the full head: True" in capsys.readouterr().out
    assert 0 < max(names["scored"]) < names["VOCABULARY"] / 3


def test_two_processes_share_a_saved_index(tmp_path):
    lines = [f"translate English to German: {text}" for text in ("The house is wonderful.", "The house is small.")]
    Path("in.txt").write_text(f"{lines[0]}\n\n{lines[1]}\n")
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    arguments = [ROOT / "docs/examples/replicas.py", T5, trained_index(T5).save_pretrained("index"), "in.txt", "out"]
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": "", "PYTHONPATH": str(ROOT)}
    done = subprocess.run([*launcher, *arguments], env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr[-3000:]
    assert "process 0: 2 lines" in done.stdout and "process 1: 1 lines" in done.stdout
    results = [json.loads(line)["text"] for line in Path("out").read_text().splitlines()]
    assert results == ["Das Haus ist wunderbar.", "", "Das Haus ist klein."]
