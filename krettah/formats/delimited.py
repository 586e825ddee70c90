"""Tables in text files."""

from dataclasses import replace
from pathlib import Path

from krettah.formats.dataset import Dataset, ReadOptions
from krettah.formats.sheet import read_sheet
from krettah.formats.splicing import write_spliced
from krettah.formats.tables import Further, Source, naming
from krettah.formats.text import Dialect, as_text, stream_rows, write_text
from krettah.tables.table import Table
from pymanopt_tt.linalg import Array


def _is_tsv(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(".tsv")


def _dialect(dialect: Dialect, source: Path | None, target: Path) -> Dialect:
    if _is_tsv(target):
        return replace(dialect, delimiter="\t")
    to_csv = target.name.lower().removesuffix(".gz").endswith(".csv")
    if (
        source
        and to_csv
        and (_is_tsv(source) or (dialect.delimiter == " " and ".csv" not in source.name.lower()))
    ):
        return replace(dialect, delimiter=",")
    return dialect


def write_table(source: Source, filled: Array, path: Path, further: Further = None) -> None:
    rows, dialect = source.rows(filled, further), _dialect(source.dialect, source.path, path)
    if source.text and dialect == source.dialect:
        write_spliced(source, rows, path)
        return
    parts = ([list(map(as_text, own)) for own in columns] for _, columns in rows.texts(True))
    head = [list(map(as_text, row)) for row in source.head(rows.extra_names())]
    write_text(path, head[len(source.dialect.comments) :], parts, dialect)


def read_delimited(path: Path, options: ReadOptions) -> Dataset:
    with naming(path):
        rows, dialect, notes, text = stream_rows(path, options.encoding, options.delimiter)
        sheet = read_sheet(rows, options.missing_value, options.header_line)
        dialect = replace(dialect, comments=dialect.comments[: len(sheet.titles)])
        sheet.cells.delimiter = dialect.delimiter
        source = Source(
            path, Table(sheet.cells, options, sets_aside=True), sheet, dialect, text=text
        )
        source.found = {"encoding": dialect.encoding, "delimiter": dialect.delimiter}
        return source.dataset(write_table, notes)


def write_matrix(filled: Array, path: Path) -> None:
    """Write a matrix that did not come from a table."""
    columns = [list(map(repr, own)) for own in filled.reshape(len(filled), -1).T.tolist()]
    write_text(path, [], [columns], _dialect(Dialect(), None, path))
