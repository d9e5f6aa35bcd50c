"""Copy saved tables and plots into the manual, wherever a page has `<!-- table: NAME -->` and `<!-- end -->`."""

import contextlib
import re
import shutil
from pathlib import Path
from typing import Any

from . import report
from .harness import Table

_BLOCK = re.compile(r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)
# A page's sentence that names the machine for every table that names none.
_MACHINE = re.compile(r"(?<=Unless a table says otherwise, the machine is: ).*(?=\.$)", re.MULTILINE)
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
# The fastest thing that a user could run instead: its row of `engines`, and its label in the README.
_ALTERNATIVE = "CTranslate2 int8"
_ALTERNATIVE_LABEL = "*instead of triton-lsh:* CTranslate2 in int8, t5-small, 12 beams"


def _named(machine: dict[str, Any]) -> str:
    where = machine["cpu"] if machine["device"] == "cpu" else machine["device"]
    return f"{where}, {machine['threads']} thread{'s' * (machine['threads'] > 1)}, torch {machine['torch']}"


def _load(results: Path, name: str) -> tuple[Table, str]:
    """The table, and the machine that made it."""
    if name == "headlines":
        return _headlines(results)
    table, machine = report.load(results / f"{name}.json")
    return table, _named(machine)


def _headlines(results: Path) -> tuple[Table, str]:
    rows = []
    machines = set()
    for name, work in _HEADLINES:
        table, machine = _load(results, name)
        machines.add(machine)
        row = next(row for row in table.rows if row["work"].startswith(work))
        label = row["work"] if name != "batching" else f"SmolLM2, continuous batching, {row['work']}"
        rows.append({"work": label} | {column: row[column] for column in ("speed-up", "without hashing", "equal %")})
    table, machine = _load(results, "engines")
    machines.add(machine)
    row = next(row for row in table.rows if row["contender"] == _ALTERNATIVE)
    rows.append({"work": _ALTERNATIVE_LABEL} | {column: row[column] for column in ("speed-up", "equal %")})
    return Table("headlines", "Whole calls over stock, with 95% intervals", rows), " and ".join(sorted(machines))


def _filled(text: str, results: Path) -> str:
    """The page's machine changes only when all of its tables are made again. Others name their own."""
    names = {block[2] for block in _BLOCK.finditer(text)}
    made = {}
    for name in names:
        with contextlib.suppress(FileNotFoundError):
            made[name] = _load(results, name)
    machines = {machine for _, machine in made.values()}
    if made.keys() == names and len(machines) == 1:
        text = _MACHINE.sub(lambda _: min(machines), text)
    stated = _MACHINE.findall(text)

    def block_filled(block: re.Match[str]) -> str:
        if block[2] not in made:
            return block[0]
        table, machine = made[block[2]]
        caption = table.title if machine in stated else f"{table.title}. {machine}"
        return f"{block[1]}{report.as_markdown(table.rows)}\n*{caption}.*\n{block[3]}"

    return _BLOCK.sub(block_filled, text)


def publish(results: Path, root: Path) -> None:
    """A table that is not among the results stays as the page has it."""
    for page in (root / "README.md", *(root / "docs").glob("*.md")):
        text = _filled(page.read_text(encoding="utf-8"), results)
        page.write_text(text, encoding="utf-8")
        for plot in re.findall(r"plots/([\w-]+\.png)", text):
            if (results / plot).exists():
                shutil.copyfile(results / plot, root / "docs" / "plots" / plot)
