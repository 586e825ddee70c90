"""Delimited text as people save it: the one place that decodes it and splits it into cells."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from krettah.resources import require_memory

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = "\t;|,"  # the comma is last, since numbers may contain it
_BYTES_PER_BYTE = 40  # Python strings and lists, for a table of short cells
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
# Whole words of high bytes, the lead bytes of Japanese, or a UTF-8 letter.
_NOT_WESTERN = rb"[\x80-\x9f\xa1-\xff]{3}|[\x81\x83\x88\x89\x8d\x8f\x90]|[\xc3-\xc5][\x80-\xbf]"
_FORMULA = r"(?:[=+@]|-(?![\d.,]*$))"

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Dialect:
    """How a file was written, so that a copy can be written alike."""

    encoding: str = "utf-8"
    delimiter: str = ","
    newline: str = "\n"


def _doubtful_line(raw: bytes) -> int:
    """Return the first line that is not UTF-8, unless the file passes for Windows-1252; else 0."""
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError as error:
        binary = b"\0" in raw
        if not binary and re.search(_NOT_WESTERN, raw):
            return raw.count(b"\n", 0, error.start) + 1
    return 0


def read_text(path: Path, encoding: str | None = None) -> tuple[str, str, list[str]]:
    """Return a file's text, its encoding, and notes on what had to be assumed."""
    size = _BYTES_PER_BYTE * path.stat().st_size
    require_memory(size, f"Reading {path}", "Save the numbers as .npy")
    raw, notes = path.read_bytes(), []
    found = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if found is None and 4 * raw[:400].count(0) > len(raw[:400]):
        found = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    if found is None and (line := _doubtful_line(raw)):
        raise ValueError(
            f"{path}: line {line} is neither UTF-8 nor Western European text, or the file mixes "
            "the two. Save it as UTF-8, or name its encoding with --encoding (such as cp1251)"
        )
    for name in [found] if found else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = raw.decode(name)
        except (LookupError, UnicodeDecodeError):
            continue
        if "\0" in text.rstrip("\0") or raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
            raise ValueError(f"{path} is not a text file. Export a spreadsheet as CSV first")
        if found is None and name != "utf-8":
            notes.append(f"{path} is not UTF-8, and was read as {name}; see --encoding.")
        return text.rstrip("\0").translate(_INVISIBLE), name, notes
    raise ValueError(f"{path} cannot be read as {found}. Name its encoding with --encoding")


def _clean(cell: str) -> str:
    cell = cell.strip()
    if cell.startswith("'") and re.match(_FORMULA, cell[1:]):  # as `as_text` wrote it
        cell = cell[1:]
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell)


def as_text(label: str) -> str:
    """Keep a spreadsheet from running a label as a formula."""
    return f"'{label}" if re.match(_FORMULA, label) else label


def _reader(text: str, delimiter: str) -> "csv._reader":  # type: ignore[name-defined]
    stream = io.StringIO(text, newline="")
    return csv.reader(stream, delimiter=delimiter, skipinitialspace=True)


def _delimiter(text: str) -> str:
    """Return the first delimiter that divides most lines."""
    for delimiter in _DELIMITERS:
        rows = [row for row in _reader(text[:100_000], delimiter) if "".join(row).strip()]
        if 2 * sum(any(cell.strip() for cell in row[1:]) for row in rows) > len(rows):
            return delimiter
    return Counter(c for c in text[:100_000] + "," if c in _DELIMITERS).most_common(1)[0][0]


def read_rows(path: Path, encoding: str | None = None) -> tuple[list[Row], Dialect, list[str]]:
    """Return the rows that are not blank, each with its line number and its trimmed cells."""
    text, encoding, notes = read_text(path, encoding)
    declared = re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text)
    rows = []
    try:
        delimiter = declared[1] if declared else _delimiter(text)
        reader = _reader(text[declared.end() :] if declared else text, delimiter)
        for cells in reader:
            if any(cells := list(map(_clean, cells))):
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise ValueError(f"{path} is not a table ({error}). Check its quotation marks") from None
    return rows, Dialect(encoding, delimiter, "\r\n" if "\r\n" in text[:100_000] else "\n"), notes


def write_rows(path: Path, rows: Iterable[Sequence[str]], dialect: Dialect) -> None:
    with open(path, "w", encoding=dialect.encoding, newline="") as stream:
        delimiter = "\t" if path.suffix.lower() == ".tsv" else dialect.delimiter
        csv.writer(stream, delimiter=delimiter, lineterminator=dialect.newline).writerows(rows)
