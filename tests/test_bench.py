import importlib
import json
import re
from pathlib import Path

import pytest
import torch

from bench.__main__ import COMMANDS, main, maker_of
from bench.shared import manual, report
from bench.shared.data import Data
from bench.shared.harness import Run, Table, growing
from bench.shared.searches import exact_places, recalls
from bench.shared.states import record
from bench.shared.workloads import DISTILGPT2
from hf_integration.checking._timing import Ratio
from triton_lsh import ops

pytestmark = pytest.mark.slow


def test_each_table_of_the_manual_can_be_made_alone():
    pages = "".join(page.read_text(encoding="utf-8") for page in (Path(__file__).parents[1] / "docs").glob("*.md"))
    makers = {table: maker_of(command, table) for command, tables in COMMANDS.items() for table in tables}
    assert {"sampler", "modes"} < set(re.findall(r"<!-- table: ([a-z-]+) -->", pages)) <= set(makers)
    assert len(set(makers.values())) == len(makers)


def test_a_table_of_another_command_is_refused(capsys):
    with pytest.raises(SystemExit):
        main(["sampler", "modes"])
    assert "sampler has no table 'modes'" in capsys.readouterr().err


def test_publishing_replaces_the_marked_tables_and_nothing_else(tmp_path):
    page = "Before.\n<!-- table: one -->\nold\n<!-- end -->\n<!-- table: absent -->\nkept\n<!-- end -->\nAfter.\n"
    (tmp_path / "README.md").write_text(page)
    rows = [{"speed-up": Ratio(1.5, 1.4, 1.6)}, {"speed-up": Ratio(1.1, 0.9, 1.3)}]
    report.save(Table("one", "Title", rows), {"cpu": "Chip", "device": "cpu", "threads": 2, "torch": "2"}, tmp_path, "")
    manual.publish(tmp_path, tmp_path)
    table = "| speed-up |\n| --- |\n| 1.50 (1.40–1.60) |\n| no gain (0.90–1.30) |\n\n*Title. Chip, 2 threads, torch 2.*"
    assert (tmp_path / "README.md").read_text(encoding="utf-8") == page.replace("old", table)


def test_a_page_names_its_machine_once_and_never_claims_a_table_from_another(tmp_path):
    def published(name, cpu):
        machine = {"cpu": cpu, "device": "cpu", "threads": 2, "torch": "2"}
        report.save(Table(name, "Title", [{"ms": 1}]), machine, tmp_path, "")
        manual.publish(tmp_path, tmp_path)
        return re.findall(r"(\w+), 2 threads", page.read_text(encoding="utf-8"))

    page = tmp_path / "README.md"
    tables = "<!-- table: one -->\n<!-- end -->\n<!-- table: two -->\n<!-- end -->\n"
    page.write_text(f"Unless a table says otherwise, the machine is: Old, 2 threads, torch 2.\n{tables}")
    assert published("one", "New") == ["Old", "New"]
    assert published("two", "New") == ["New"]


def test_a_quick_suite_writes_json_a_table_and_a_plot(tmp_path):
    assert main(["paper", "sharing", "--quick", "--out", str(tmp_path)]) == 0
    result = json.loads((tmp_path / "sharing.json").read_text())
    shared, apart = (row for row in result["rows"] if row["rows"] == 12)
    assert result["machine"]["threads"] == torch.get_num_threads()
    assert shared["words gathered"] < apart["words gathered"]
    assert f"{shared['ms']:.2f}" in (tmp_path / "sharing.md").read_text(encoding="utf-8")
    assert (tmp_path / "sharing.png").read_bytes().startswith(b"\x89PNG")


def test_the_gpu_suite_at_toy_sizes(tmp_path, monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setattr("triton_lsh.ops._devices.INTERPRETS", not torch.cuda.is_available())
    device = "cuda" if torch.cuda.is_available() else "cpu"
    assert main(["gpu", "--quick", "--device", device, "--out", str(tmp_path)]) == 0
    kernels, stages, head, draws, calls = (
        json.loads((tmp_path / f"gpu-{name}.json").read_text())["rows"]
        for name in ("kernels", "stages", "head", "sampler", "generate")
    )
    every_stage = {"estimate", "count_hits", "threshold", "compact", "rescore", "decide"}
    assert every_stage < {row["operation"] for row in kernels}
    assert every_stage | {"the whole step", "dense: the product"} < {row["operation"] for row in stages if row["GB/s"]}
    assert all(row["equals its twin"] for row in kernels) and all(row["the full head's tokens"] for row in draws)
    assert head[0]["best word found"] and all(row["equal %"] == 100 and row["survivors"] for row in calls)
    assert "- *GB/s*: " in (tmp_path / "report.md").read_text(encoding="utf-8")


def test_a_run_that_is_cut_short_has_saved_its_rows(tmp_path, monkeypatch):
    def rows():
        yield {"measured": 1}
        raise KeyboardInterrupt

    monkeypatch.setattr("bench.suites.kernels.kernels", lambda run: growing("cut", "Title", rows()))
    with pytest.raises(KeyboardInterrupt):
        main(["kernels", "--quick", "--out", str(tmp_path)])
    assert json.loads((tmp_path / "cut.json").read_text())["rows"] == [{"measured": 1}]


def test_a_missing_data_folder_is_named(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["sampler", "--data", str(tmp_path)])
    assert f"{tmp_path} has no ntrex/en.txt" in capsys.readouterr().err


@torch.no_grad()
def test_recorded_offsets_are_the_beams_scores(tmp_path):
    run = Run(Data(None), tmp_path, "cpu", torch.float32, None, True)
    work = run.load(DISTILGPT2)
    steps = record(run, work, run.data.news()[:1], 3)
    scores = (steps.hidden[0] @ work.weights[0].T).log_softmax(-1) + steps.offsets[0, :, None]
    torch.testing.assert_close(steps.offsets[1], scores.flatten().topk(3).values, atol=1e-3, rtol=0)
    exact = exact_places(work, steps)
    assert recalls(exact[:, 1:], exact) == {"best-word recall %": 0, "continuation recall %": pytest.approx(500 / 6)}


@pytest.mark.parametrize("kind", ["cpu", "gpu"])
def test_the_naive_kernels_agree_with_ours(kind):
    if kind == "gpu":
        pytest.importorskip("triton")
    naive, device = (
        importlib.import_module(f"bench.shared.naive_{kind}"),
        "cuda" * (kind == "gpu" and torch.cuda.is_available()),
    )
    codes = torch.randint(6, (300, 9), dtype=torch.int32, device=device or "cpu")
    word_ids, table, seeds = ops.build_spans(codes)
    counts = naive.count_hits(ops.cuckoo_lookup(codes[:3], table, seeds), word_ids)
    assert torch.equal(counts, (codes[:3, None] == codes).sum(-1).int())
    listed = naive.compact(counts, 4, torch.tensor([7, 299], device=codes.device))
    assert sorted(listed[listed >= 0].tolist()) == sorted({7, 299, *(counts >= 4).any(0).nonzero()[:, 0].tolist()})
