"""Delimited text as people save it: the one place that decodes it and splits it into cells."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

from krettah.core.atomic import writing
from krettah.core.resources import memory_limit, require_memory
from krettah.tables.numbers import is_number

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = "\t;|,"  # the comma is last, since numbers may contain it
_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}
_BYTES_PER_BYTE = 10  # of memory, for a table of short cells
_CLOSE = 0.25  # of a delimiter's score; among such, the first in that order is taken
_JUDGED_LINES = 300  # by which the delimiter is found
BLANKS = " "  # the delimiter that stands for any run of blanks
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
# Whole words of high bytes, the lead bytes of Japanese, or a UTF-8 letter.
_NOT_WESTERN = rb"[\x80-\x9f\xa1-\xff]{3}|[\x81\x83\x88\x89\x8d\x8f\x90]|[\xc3-\xc5][\x80-\xbf]"
_FORMULA = re.compile(r"[=+@]|-(?![-.,]*$)")
WORD = re.compile(r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ \d+:[\d:.]+(?: [AP]M)?|\S+)')

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Dialect:
    """How a file was written, so that a copy can be written alike."""

    encoding: str = "utf-8"
    delimiter: str = ","
    newline: str = "\n"
    quoted: frozenset[int] = frozenset()  # the columns whose cells are all in quotation marks
    quoted_head: bool = False
    comments: tuple[str, ...] = ()  # the lines that begin the file with a #, as they stand
    joined: bool = True  # whether, among blanks, a date and its clock time are one cell


def _doubtful_line(raw: bytes) -> int:
    """Return the first line that is not UTF-8, unless the file passes for Windows-1252; else 0."""
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError as error:
        binary = b"\0" in raw
        if not binary and re.search(_NOT_WESTERN, raw):
            return raw.count(b"\n", 0, error.start) + 1
    return 0


def _read_bytes(path: Path) -> bytes:
    with open(path, "rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    size, what, remedy = path.stat().st_size, f"Reading {path}", "Save the numbers as .npy"
    if not packed:
        require_memory(_BYTES_PER_BYTE * size, what, remedy)
        return path.read_bytes()
    parts, size, limit = [], 0, memory_limit()
    with gzip.open(path) as stream:
        while _BYTES_PER_BYTE * size <= limit and (part := stream.read(1 << 24)):
            parts.append(part)
            size += len(part)
    require_memory(_BYTES_PER_BYTE * size, what, remedy)
    return b"".join(parts)


def _decoded(path: Path, encoding: str | None) -> tuple[str, str, list[str]]:
    raw, notes = _read_bytes(path), []
    found = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if found is None and 4 * raw[:400].count(0) > len(raw[:400]):
        found = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    if found is None and (line := _doubtful_line(raw)):
        raise ValueError(
            f"{path}: line {line} is neither UTF-8 nor Western European text, or the file mixes "
            "the two. Save it as UTF-8, or name its encoding with `encoding` (such as cp1251)"
        )
    for name in [found] if found else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = raw.decode(name)
        except (LookupError, UnicodeDecodeError):
            continue
        if "\0" in text.rstrip("\0") or raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
            raise ValueError(f"{path} is not a text file. Save a spreadsheet as .xlsx or CSV")
        if found is None and name != "utf-8":
            notes.append(f"{path} is not UTF-8, and was read as {name}; see `encoding`.")
        return text.rstrip("\0\x1a"), name, notes
    raise ValueError(f"{path} cannot be read as {found}. Name its encoding with `encoding`")


def read_text(path: Path, encoding: str | None = None) -> tuple[str, str, list[str]]:
    """Return a file's text, its encoding, and notes on what had to be assumed."""
    text, name, notes = _decoded(path, encoding)
    return text.translate(_INVISIBLE), name, notes


def lines_of(packed: bytes) -> Iterator[str]:
    """Return the lines of UTF-8 text, each with its own ending."""
    return io.TextIOWrapper(io.BytesIO(packed), "utf-8", newline="")


def _is_formula(cell: str) -> bool:
    return bool(_FORMULA.match(cell)) and not is_number(cell)


def clean(cell: str) -> str:
    """Return a cell without its padding, and with its accents composed."""
    cell = cell.strip()
    if cell[:1] == "'" and _is_formula(cell[1:]):  # as `as_text` wrote it
        cell = cell[1:]
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell)


def as_text(label: str) -> str:
    """Keep a spreadsheet from running a label as a formula."""
    return f"'{label}" if label[:1] in "=+-@" and _is_formula(label) else label


def _words(line: str, joined: bool) -> list[str]:
    """Split at blanks. If ``joined``, a date and the clock time after it are one cell."""
    found = WORD.findall(line)
    return [word for a, b in found for word in ([a or b] if a or joined else b.split() or [""])]


def _rows(lines: Iterable[str], delimiter: str, joined: bool = True) -> Iterator[Row]:
    if delimiter == BLANKS:
        yield from ((number, _words(line, joined)) for number, line in enumerate(lines, 1))
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, cells


def _widths(lines: Sequence[str], delimiter: str, joined: bool = True) -> list[int]:
    rows = (cells for _, cells in _rows(lines, delimiter, joined))
    return [len(cells) for cells in rows if "".join(cells).strip()]


def _score(lines: Sequence[str], delimiter: str) -> float:
    """A delimiter gives rows of one width, and sets some number apart."""
    rows = [cells for _, cells in _rows(lines, delimiter) if "".join(cells).strip()]
    if 2 * sum(any(cell.strip() for cell in row[1:]) for row in rows) <= len(rows):
        return 0.0
    even = Counter(map(len, rows)).most_common(1)[0][1] / len(rows)
    return even + any(is_number(cell.strip()) for row in rows[len(rows) // 2 :] for cell in row)


def _delimiter(lines: Sequence[str]) -> tuple[str, bool, str | None]:
    """Return the best delimiter, `_words`' second argument, and any other that is as good."""
    blanks, apart = _widths(lines, BLANKS), _widths(lines, BLANKS, joined=False)
    if blanks and blanks[0] != blanks[-1] and blanks.count(blanks[-1]) <= apart.count(apart[-1]):
        blanks = apart
    joined, even = blanks == _widths(lines, BLANKS), len(set(blanks)) == 1 and blanks[0] > 1
    scores = {mark: _score(lines, mark) for mark in _DELIMITERS}
    if best := max(scores.values()):
        mark, *rivals = (mark for mark, score in scores.items() if score > best - _CLOSE)
        if mark == "," and even and _widths(lines, mark)[0] == 1:  # decimal commas among blanks
            return BLANKS, joined, None
        named = (other for other in rivals if _widths(lines, other)[0] == _widths(lines, other)[-1])
        return mark, joined, next(named, None)
    if 2 * sum(width > 1 for width in _widths(lines, BLANKS)) > len(blanks):
        return BLANKS, joined, None
    marks = Counter(c for line in lines for c in line if c in _DELIMITERS)
    if marks.keys() == {","} and "," not in lines[0]:  # one column, with decimal commas
        return ";", joined, None
    return (marks.most_common(1)[0][0] if marks else ","), joined, None


def _quoted(lines: Sequence[str], delimiter: str) -> frozenset[int]:
    """Return the columns that the last lines all quote."""
    cell = re.compile(
        rf'(?:^|{re.escape(delimiter)})(?:(")(?:[^"]|"")*"|[^{re.escape(delimiter)}]*)'
    )
    rows = [cell.findall(line.rstrip()) for line in lines[len(lines) // 2 :] if line.strip()]
    columns = enumerate(zip(*rows, strict=False))
    return frozenset(k for k, marks in columns if all(marks) and delimiter != BLANKS)


def stream_rows(
    path: Path, encoding: str | None = None, delimiter: str | None = None
) -> tuple[Iterator[Row], Dialect, list[str], bytes]:
    """Return every row, with its line number and its cells as they stand; and all the text."""
    text, encoding, notes = _decoded(path, encoding)
    whole, visible = text.encode(), text if text.isascii() else text.translate(_INVISIBLE)
    declared = re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', visible)
    newline = found[0] if (found := re.search("\r\n|\n|\r", text)) else "\n"
    same = len(visible) == len(text) and not declared
    packed = whole if same else visible[declared.end() if declared else 0 :].encode()
    delimiter = _NAMED_DELIMITERS.get(delimiter or "", delimiter) or (declared and declared[1])
    if delimiter and len(delimiter) > 1:
        raise ValueError(f"`delimiter` is one character, or tab or space, not {delimiter!r}")

    def lines() -> Iterator[str]:
        return lines_of(packed)

    def checked(function: Any) -> Iterator[Any]:
        try:
            yield from function()
        except csv.Error as error:
            raise ValueError(
                f"{path} is not a table ({error}). Check its quotation marks"
            ) from None

    first = list(islice(lines(), _JUDGED_LINES))
    plain = [line for line in first if not re.match(r"#\s", line)] or first
    guessed, joined, rival = checked(lambda: _delimiter(plain))
    if rival and not delimiter:
        notes.append(
            f"The cells are taken as divided by {guessed!r}, and could be by {rival!r}; "
            "see `delimiter`."
        )
    delimiter = delimiter or guessed
    dialect = Dialect(encoding, delimiter, newline, _quoted(first, delimiter), joined=joined)
    comments = takewhile(lambda line: re.match(r"#\s", line), first)
    dialect = replace(
        dialect,
        comments=tuple(line.rstrip() for line in comments),
        quoted_head=bool(dialect.quoted) and first[0].count('"') > first[0].count(delimiter),
    )
    return checked(lambda: _rows(lines(), delimiter, joined)), dialect, notes, whole


def read_rows(path: Path, encoding: str | None = None) -> list[Row]:
    """Return the rows that are not blank, each with its line number and its trimmed cells."""
    rows = ((line, list(map(clean, cells))) for line, cells in stream_rows(path, encoding)[0])
    return [row for row in rows if any(row[1])]


def escaped(cells: list[str], delimiter: str, always: bool) -> list[str]:
    special = re.compile(rf'["\r\n{re.escape(delimiter)}]')
    if delimiter == BLANKS:
        return ["NA" if not c else c if WORD.fullmatch(c) else f'"{c}"' for c in cells]
    if not (always or special.search("".join(cells))):
        return cells
    return ['"' + c.replace('"', '""') + '"' if always or special.search(c) else c for c in cells]


def write_text(
    path: Path, head: Sequence[list[str]], parts: Iterable[Sequence[list[str]]], dialect: Dialect
) -> None:
    """Write some rows, and then the others in parts, each of which is a list of columns."""
    delimiter, newline, quoted = dialect.delimiter, dialect.newline, dialect.quoted
    with writing(path) as file, io.TextIOWrapper(file, dialect.encoding, newline="") as stream:
        stream.writelines(line + newline for line in dialect.comments)
        for row in head:
            stream.write(delimiter.join(escaped(row, delimiter, dialect.quoted_head)) + newline)
        for part in parts:
            columns = [escaped(cells, delimiter, k in quoted) for k, cells in enumerate(part)]
            lines = (delimiter.join(row) or '""' for row in zip(*columns, strict=True))
            stream.write(newline.join(lines) + newline)
