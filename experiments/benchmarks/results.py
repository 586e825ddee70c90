"""The published results, one CSV file for each table, and their copies in the manual.

A page marks a table with ``<!-- table: NAME -->``, or ``<!-- table: NAME: Column, Column -->``.
"""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from experiments.benchmarks.suites import SUITES

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "experiments" / "published" / "benchmarks"
PICTURE = ROOT / "docs" / "figures" / "impute.png"

_MARKED = re.compile(r"(?m)^(<!-- table: ([\w-]+)(?:: (.*))? -->\n)(?:\|.*\n)*")
_EASY = ("etth1-points50", "etth1-runs50", "seattle-points50")  # their references see less data

Row = dict[str, str]


def read(table: str) -> list[Row]:
    with open(FOLDER / f"{table}.csv", newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def store(table: str, row: dict[str, Any], machine: str) -> None:
    """Add a row to a table, in place of the one with the same first cell."""
    path, row = FOLDER / f"{table}.csv", row | {"Machine": machine}
    old = [each for each in (read(table) if path.exists() else []) if list(each) == list(row)]
    rows = {str(next(iter(each.values()))): each for each in [*old, row]}
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(row), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows.values())


def _summary(cases: str, reference: str, rows: Sequence[Row]) -> Row:
    ratios = [float(row["Ratio"]) for row in rows]
    return {
        "Cases": cases,
        "Reference": reference,
        "Error over the reference's": f"{geometric_mean(ratios):.2f}",
        "Worst": f"{max(ratios):.2f}",
        "Lower than it": f"{sum(ratio < 1 for ratio in ratios)} of {len(ratios)}",
    }


def _headline() -> list[Row]:
    rows = [_summary(suite.title, suite.reference, read(name)) for name, suite in SUITES.items()]
    rest = [row for row in read("records") if row["Case"] not in _EASY]
    rows.insert(1, _summary("the same, without the three largest wins", "the same", rest))
    return rows


def _markdown(table: str, columns: str | None) -> str:
    rows = _headline() if table == "headline" else read(table)
    names = columns.split(", ") if columns else [name for name in rows[0] if name != "Machine"]
    lines = [names, ["---"] * len(names), *([row[name] for name in names] for row in rows)]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def with_tables(text: str) -> str:
    """Return a page with every marked table as the published results have it."""
    return _MARKED.sub(lambda found: found[1] + _markdown(found[2], found[3]), text)


def rewrite_pages() -> None:
    for page in pages():
        page.write_text(with_tables(page.read_text("utf-8")), "utf-8")
