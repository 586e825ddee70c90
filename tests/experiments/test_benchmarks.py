"""The manual's tables are the published results. CI runs the benchmarks themselves, tiny."""

import re

import pytest

from experiments.benchmarks import results
from experiments.benchmarks.measure import figure


@pytest.mark.parametrize("page", results.pages(), ids=lambda page: page.name)
def test_a_page_has_the_published_results(page):
    text = page.read_text("utf-8")
    assert text == results.with_tables(text), "run: python -m experiments.benchmarks docs"


def test_every_published_table_is_shown():
    text = "".join(page.read_text("utf-8") for page in results.pages())
    shown = set(re.findall(r"<!-- table: ([\w-]+)", text))
    assert {path.stem for path in results.FOLDER.glob("*.csv")} == shown - {"headline"}


def test_a_new_result_replaces_its_row_and_outdates_the_page(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "FOLDER", tmp_path)
    for case, error in ("a", 1), ("b", 2), ("a", 3):
        results.store("errors", {"Case": case, "Error": error}, "a machine")
    page = "<!-- table: errors -->\n| Case | Error |\n| --- | --- |\n| a | {} |\n| b | 2 |\n\nText"
    assert results.with_tables(page.format(1)) == page.format(3)


def test_figures_keep_their_digits():
    assert [figure(x) for x in (0.1, 25, 1234.5, 3e-9)] == ["0.100", "25.0", "1234", "3e-09"]
