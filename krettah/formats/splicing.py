"""A filled copy of a text table that keeps the file's own lines, and changes only their gaps."""

import io
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from krettah.core.atomic import writing
from krettah.formats.tables import Source
from krettah.formats.text import BLANKS, WORD, Dialect, as_text, clean, escaped, lines_of
from krettah.tables.rows import Rows

_FRACTION = re.compile(r"-?\d+[.,]\d+")


class _Record:
    """A row's text as its cells, each with the blanks before it if those are the delimiter."""

    def __init__(self, text: str, dialect: Dialect) -> None:
        self._dialect, body = dialect, text.rstrip("\r\n")
        self._end, self._blanks = text[len(body) :] or dialect.newline, dialect.delimiter == BLANKS
        if self._blanks:
            found = (WORD if dialect.joined else re.compile(r'"[^"]*"|\S+')).finditer(body)
            ends = [0, *(word.end() for word in found)]
            self.cells = [body[a:b] for a, b in pairwise(ends)]
            self._end = body[ends[-1] :] + self._end
        elif '"' in body:
            mark = re.escape(dialect.delimiter)
            self.cells = re.findall(rf'(?:^|{mark})((?: *"(?:[^"]|"")*")?[^{mark}]*)', body)
            self.cells[:0] = [""] * body.startswith(dialect.delimiter)
        else:
            self.cells = body.split(dialect.delimiter)

    def put(self, k: int, text: str, decimals: int | None = None) -> None:
        """Write a cell as the old one was. To stay aligned, it may shrink to ``decimals``."""
        self.cells += [" NA" if self._blanks else ""] * (k + 1 - len(self.cells))
        old, delimiter = self.cells[k], self._dialect.delimiter
        if not (
            old or self._blanks or '"' in text or delimiter in text or "\n" in text or "\r" in text
        ):
            self.cells[k] = text
            return
        if clean(old.strip().strip('"')) == clean(text) and text == text.lstrip("'"):
            return
        quoted = old.lstrip().startswith('"')
        (text,) = escaped([text], delimiter, quoted)
        if self._blanks:
            room = len(old) - (k > 0)
            if decimals is not None and len(text) > room and _FRACTION.fullmatch(text):
                whole, mark = len(re.split("[.,]", text)[0]), "," if "," in text else "."
                digits = max(room - whole - 1, decimals)
                text = f"{float(text.replace(',', '.')):.{digits}f}".replace(".", mark)
            self.cells[k] = (
                (old[:1] * (k > 0) + text.rjust(room)) if old[:1] != "\t" else "\t" + text
            )
        else:
            self.cells[k] = old[: len(old) - len(old.lstrip(" "))][:1] + text

    def text(self) -> str:
        return (
            ("" if self._blanks else self._dialect.delimiter).join(self.cells) or '""'
        ) + self._end


def _last_record(lines: Sequence[str], dialect: Dialect) -> int:
    """Return how many of some lines the last row takes, as a quoted cell may hold line breaks."""
    quotes = 0
    for count, line in enumerate(reversed(lines) if dialect.delimiter != BLANKS else (), 1):
        if not (quotes := quotes + line.count('"')) % 2:
            return count
    return 1


def _head(source: Source, extras: list[str]) -> Mapping[int, Mapping[int, str]]:
    """Return the cells to write above the data, by line and column."""
    sheet, width = source.sheet, len(source.table.cells.columns)
    assert sheet is not None
    changes: dict[int, dict[int, str]] = {}
    for line, cells in [sheet.header, *sheet.units] if sheet.header else ():
        own = {k: as_text(cell) for k, cell in enumerate(cells) if as_text(cell) != cell}
        names = extras if line == sheet.header[0] else [""] * len(extras)  # type: ignore[index]
        changes[line] = own | dict(enumerate(map(as_text, names), width))
    return changes


class _Lines:
    """The file's text, read row by row."""

    def __init__(self, source: Source) -> None:
        self.rest, self._done, self._dialect = lines_of(source.text), 0, source.dialect

    def until(self, line: int) -> tuple[str, str]:
        """Return the text before the row that ends at a line, and that row."""
        count, self._done = line - self._done, line
        if count == 1:
            return "", next(self.rest, "")
        lines = list(islice(self.rest, count))
        own = _last_record(lines, self._dialect)
        return "".join(lines[:-own]), "".join(lines[-own:])


def _edits(source: Source, rows: Rows) -> Iterator[tuple[int, dict[int, str]]]:
    """Yield for each row of the copy its source, or -1, and the cells to write by column."""
    columns, values, start = source.table.cells.columns, source.table.roles.values, 0
    labels = (
        k for k, own in enumerate(columns) if k not in values and own.is_text and own.kind != "time"
    )
    risky = {k: np.array([as_text(x) != x for x in columns[k].levels]) for k in labels}
    for sources, texts in rows.texts():
        part, start = slice(start, start + len(sources)), start + len(sources)
        changed = {k: rows.numbers(j, part)[1] for j, k in enumerate(values)}
        changed |= {k: levels[columns[k].codes[sources]] for k, levels in risky.items()}
        edits: list[dict[int, str]] = [{} for _ in range(len(sources))]
        for k, own in enumerate(texts):
            for number in np.flatnonzero(
                changed.get(k, k >= len(columns)) | (sources < 0)
            ).tolist():
                edits[number][k] = own[number] if k in values else as_text(own[number])
        yield from zip(sources.tolist(), edits, strict=True)


def _spliced(source: Source, rows: Rows) -> Iterator[str]:
    table, dialect, margin = source.table, source.dialect, source.sheet.margin  # type: ignore[union-attr]
    places, stream = {k: rows.decimals(k) for k in table.roles.values}, _Lines(source)

    def changed(text: str, cells: Mapping[int, str]) -> str:
        record = _Record(text, dialect)
        for k, cell in cells.items():
            record.put(margin + k, cell, places.get(k))
        return record.text()

    for line, cells in _head(source, rows.extra_names()).items():
        above, text = stream.until(line)
        yield above + (changed(text, cells) if cells else text)
    lines, following = table.cells.lines.tolist(), 1
    above, text = stream.until(lines[0])
    yield above
    for number, (row, cells) in enumerate(_edits(source, rows), 1):
        while following <= row:  # it passes the rows that were merged into others
            (above, text), following = stream.until(lines[following]), following + 1
            if above:
                yield above
        if cells:
            yield changed(text, cells)
        else:
            yield (
                text
                if text[-1:] in "\r\n" or number == len(rows.source)
                else text + dialect.newline
            )
    for line in lines[following:]:
        yield stream.until(line)[0]
    yield from stream.rest


def write_spliced(source: Source, rows: Rows, path: Path) -> None:
    with (
        writing(path) as file,
        io.TextIOWrapper(file, source.dialect.encoding, newline="") as stream,
    ):
        stream.writelines(_spliced(source, rows))
