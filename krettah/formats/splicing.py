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


def _spliced(source: Source, rows: Rows) -> Iterator[str]:
    table, dialect, margin = source.table, source.dialect, source.sheet.margin  # type: ignore[union-attr]
    columns, extras = table.cells.columns, rows.extra_names()
    stream, done, head = lines_of(source.text), 0, _head(source, extras)
    places = {k: rows.decimals(k) for k in table.roles.values}

    def changed(text: str, cells: Mapping[int, str]) -> str:
        record = _Record(text, dialect)
        for k, cell in cells.items():
            record.put(margin + k, cell, places.get(k))
        return record.text()

    def until(line: int) -> tuple[list[str], str]:
        """Return the lines before the row that ends at one, and that row."""
        nonlocal done
        lines, done = list(islice(stream, line - done)), line
        count = 1 if len(lines) == 1 else _last_record(lines, dialect)
        return lines[:-count], "".join(lines[-count:])

    for line, cells in head.items():
        above, text = until(line)
        yield from (*above, changed(text, cells) if cells else text)
    labels = [k for k, column in enumerate(columns) if k not in places and column.is_text]
    risky = {
        k: np.array([as_text(x) != x for x in columns[k].levels])
        for k in labels
        if columns[k].kind != "time"
    }
    risky = {k: levels for k, levels in risky.items() if levels.any()}
    lines, following, start = table.cells.lines.tolist(), 0, 0
    above, text = until(lines[0])
    yield from above
    for sources, texts in rows.texts():
        part, start = slice(start, start + len(sources)), start + len(sources)
        edits = {k: rows.numbers(j, part)[1] for j, k in enumerate(table.roles.values)}
        edits |= {k: levels[columns[k].codes[sources]] for k, levels in risky.items()}
        edits |= dict.fromkeys(range(len(columns), len(texts)), np.ones(len(sources), bool))
        touched = np.any(list(edits.values()), axis=0).tolist()
        for number, row in enumerate(sources.tolist()):
            while following <= row:  # it passes the rows that were merged into others
                if following:
                    above, text = until(lines[following])
                    yield from above
                following += 1
            if row >= 0 and not touched[number]:
                yield (
                    text
                    if text[-1:] in "\r\n" or start == len(rows.source) == part.start + number + 1
                    else text + dialect.newline
                )
                continue
            chosen = range(len(texts)) if row < 0 else (k for k in edits if edits[k][number])
            yield changed(
                text,
                {k: texts[k][number] if k in places else as_text(texts[k][number]) for k in chosen},
            )
    for line in lines[max(following, 1) :]:
        yield from until(line)[0]
    yield from stream


def write_spliced(source: Source, rows: Rows, path: Path) -> None:
    with (
        writing(path) as file,
        io.TextIOWrapper(file, source.dialect.encoding, newline="") as stream,
    ):
        stream.writelines(_spliced(source, rows))
