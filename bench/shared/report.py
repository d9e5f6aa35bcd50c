"""Write a table as JSON, as Markdown, and as a plot."""

import json
from pathlib import Path
from typing import Any

from matplotlib import ticker
from matplotlib.figure import Figure

from hf_integration.checking._timing import Ratio

from .harness import Plot, Table
from .timing import Timing


def describe(machine: dict[str, Any]) -> str:
    return ", ".join(f"{name} {value}" for name, value in machine.items())


def _cell(value: Any) -> str:
    value = value.median if isinstance(value, Timing) else value
    if isinstance(value, float):
        return f"{value:.2g}" if abs(value) < 0.1 else f"{value:.2f}" if abs(value) < 1000 else f"{value:.0f}"
    return "" if value is None else str(value)


def as_markdown(rows: list[dict[str, Any]]) -> str:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, ["---"] * len(columns), *([_cell(row.get(name)) for name in columns] for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def load(path: Path) -> tuple[Table, dict[str, Any]]:
    """A saved table, and its machine."""

    def cell(found: dict[str, Any]) -> Any:
        return next((kind(**found) for kind in (Timing, Ratio) if tuple(found) == kind._fields), found)

    saved = json.loads(path.read_text(encoding="utf-8"), object_hook=cell)
    return Table(path.stem, saved["title"], saved["rows"]), saved["machine"]


def _draw(table: Table, plot: Plot, machine: dict[str, Any], path: Path) -> None:
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    rows = [{name: cell.value if isinstance(cell, Ratio) else cell for name, cell in row.items()} for row in table.rows]
    rows = [row for row in rows if all(isinstance(row.get(name), int | float) for name in (plot.x, plot.y))]
    for series in dict.fromkeys(row[plot.series] for row in rows):
        points = sorted((row[plot.x], row[plot.y]) for row in rows if row[plot.series] == series)
        axes.plot(*zip(*points, strict=True), marker="o", label=series)
    if plot.logarithmic:
        axes.set(xscale="log", yscale="log", xticks=sorted({row[plot.x] for row in rows}))
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 3, 5, 7)))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g}")
            axis.set_minor_locator(ticker.NullLocator())
    device = machine["cpu"] if machine["device"] == "cpu" else machine["device"]
    axes.set(xlabel=plot.x, ylabel=plot.y)
    figure.suptitle(f"{table.title}\n{device}, {machine['threads']} threads", fontsize=10)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", fontsize=8)
    figure.savefig(path, dpi=110)


def save(table: Table, machine: dict[str, Any], folder: Path, suffix: str) -> str:
    """Returns the Markdown. It shows a timing's median, and the JSON has its quantiles."""
    folder.mkdir(parents=True, exist_ok=True)
    stem, markdown = table.name + suffix, f"## {table.title}\n\n{as_markdown(table.rows)}"
    if table.legend:
        shown = dict.fromkeys(name for row in table.rows for name in row)
        markdown += "\n" + "".join(f"- *{name}*: {table.legend[name]}\n" for name in shown)
    rows = [
        {name: v._asdict() if isinstance(v, Timing | Ratio) else v for name, v in row.items()} for row in table.rows
    ]
    (folder / f"{stem}.json").write_text(json.dumps({"title": table.title, "machine": machine, "rows": rows}, indent=1))
    (folder / f"{stem}.md").write_text(f"{markdown}\n{describe(machine)}\n", encoding="utf-8")
    if table.plot is not None:
        _draw(table, table.plot, machine, folder / f"{stem}.png")
    return markdown
