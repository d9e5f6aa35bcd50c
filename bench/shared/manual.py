"""Copy saved tables and plots into the manual, wherever a page has `<!-- table: NAME -->` and `<!-- end -->`."""

import re
import shutil
from pathlib import Path
from typing import Any

from . import report
from .harness import Table

_BLOCK = re.compile(r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)
# The README's rows: a table, and how the row's `work` starts there.
_HEADLINES = (
    ("many-rows", "distilgpt2, 32 rows, chat sampling"),
    ("batching", "32 requests, sampled"),
    ("modes", "t5-small, fp32, 12 beams"),
    ("modes", "whisper-tiny, fp32, 12 beams"),
    ("modes", "xlm-roberta-base"),
    ("modes", "distilgpt2, fp32, greedy"),
    ("modes", "SmolLM2-135M-Instruct, bf16, greedy"),
)


def _headlines(results: Path) -> tuple[Table, dict[str, Any]]:
    rows = []
    for name, work in _HEADLINES:
        table, machine = report.load(results / f"{name}.json")
        row = next(row for row in table.rows if row["work"].startswith(work))
        label = row["work"] if name != "batching" else f"SmolLM2, continuous batching, {row['work']}"
        rows.append({"work": label} | {column: row[column] for column in ("speed-up", "without hashing", "equal %")})
    return Table("headlines", "Whole calls over stock, with 95% intervals", rows), machine


def publish(results: Path, root: Path) -> None:
    """A table that is not among the results stays as the page has it."""

    def filled(block: re.Match[str]) -> str:
        try:
            table, machine = (
                _headlines(results) if block[2] == "headlines" else report.load(results / f"{block[2]}.json")
            )
        except FileNotFoundError:
            return block[0]
        where = machine["cpu"] if machine["device"] == "cpu" else machine["device"]
        source = f"{where}, {machine['threads']} threads, torch {machine['torch']}"
        return f"{block[1]}{report.as_markdown(table.rows)}\n*{table.title}. {source}.*\n{block[3]}"

    for page in (root / "README.md", *(root / "docs").glob("*.md")):
        text = _BLOCK.sub(filled, page.read_text(encoding="utf-8"))
        page.write_text(text, encoding="utf-8")
        for plot in re.findall(r"plots/([\w-]+\.png)", text):
            if (results / plot).exists():
                shutil.copyfile(results / plot, root / "docs" / "plots" / plot)
