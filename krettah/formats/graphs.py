"""Graphs from TNTP network files and edge lists."""

import re
from pathlib import Path
from typing import Any

from krettah.core.atomic import PathLike, check_readable
from krettah.formats.text import Row, read_rows, read_text
from krettah.objective.incidence import Edge
from krettah.tables.numbers import decimal_mark, is_number, parse_number

_SHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]")
_PLACE = re.compile(r"[xyz]|lat(itude)?|lon(g|gitude)?|lng|easting|northing", re.IGNORECASE)
_HEADER_LINES = 10  # among which a header is looked for
_TAILS = ("source", "from", "tail", "init", "start", "origin", "src", "u")
_HEADS = ("target", "to", "head", "term", "end", "destination", "dst", "v")


def _node(cell: str) -> str:
    """Spell a whole number as plain digits, as from ``1.0`` or ``numpy.savetxt``'s ``1.0e+00``."""
    if cell.isdecimal():
        return "".join(str(int(digit)) for digit in cell)
    whole = re.fullmatch(r"\d+(\.\d+|(\.\d+)?[eE]\+\d\d)", cell) and float(cell).is_integer()
    return str(int(float(cell))) if whole else cell


def _column(header: list[str], names: tuple[str, ...]) -> int | None:
    firsts = [re.split(r"[\W_]|node", cell.lower().lstrip("#~ "))[0] for cell in header]
    return next((k for k, word in enumerate(firsts) if word in names), None)


def _below_header(rows: list[Row]) -> tuple[list[Row], tuple[int, int]]:
    """Return the rows that follow a header, if there is one, and the columns of the two nodes."""
    for k, (_, cells) in enumerate(rows[:_HEADER_LINES]):
        tail, head = _column(cells, _TAILS), _column(cells, _HEADS)
        if tail is not None and head is not None:
            return rows[k + 1 :], (tail, head)
    return rows, (0, 1)


def _pairs(file: Path, rows: list[Row], columns: tuple[int, int]) -> list[Row]:
    """Return the two nodes of each line that is no comment."""
    pairs = []
    for line, cells in rows:
        if cells[0].startswith(("#", "~", "<", "%")) and not _SHEET_ERROR.fullmatch(cells[0]):
            continue
        pair = [cells[k] for k in columns if k < len(cells) and cells[k]]
        if len(pair) < 2 or any(map(_SHEET_ERROR.fullmatch, pair)):
            raise ValueError(f"{file}: line {line} does not name two nodes. Correct or remove it")
        pairs.append((line, list(map(_node, pair))))
    return pairs


def _are_numbered(file: Path, pairs: list[Row], network: bool) -> bool:
    """Say whether all nodes are plain integers. A stray name among numbers is an error."""
    odd = [line for line, pair in pairs if not all(map(str.isdigit, pair))]
    if odd and 2 * len(odd) < len(pairs) and (network or odd[0] == pairs[0][0] or len(odd) == 1):
        raise ValueError(
            f"{file}: line {odd[0]} is not a pair of node numbers like the rest. Remove it, or, "
            "if it is the header, name the columns source and target"
        )
    return not odd and all(node == str(int(node)) for _, pair in pairs for node in pair)


def read_graph(path: PathLike, *, encoding: str | None = None) -> list[Edge]:
    """Return a file's (tail, head) pairs, in its order. Whole numbers become integers.

    Args:
        path: A TNTP network file, or a list with an edge on each line. The nodes are the first
            two cells, or those under headings such as "source" and "target". Cells may be
            separated by spaces.
        encoding: The file's encoding, if it is neither Unicode nor Windows-1252.
    """
    file = check_readable(path)
    text = read_text(file, encoding)[0]
    declared = re.search(r"<NUMBER OF LINKS>\s*(\d+)", text, re.IGNORECASE)
    rows = [] if declared else read_rows(file, encoding)
    if 2 * sum(len(cells) > 1 for _, cells in rows) <= len(rows):
        lines = enumerate(text.splitlines(), 1)
        rows = [(n, line.replace(";", " ").split()) for n, line in lines if line.strip(" \t;")]
    pairs = _pairs(file, *((rows, (0, 1)) if declared else _below_header(rows)))
    numbered = _are_numbered(file, pairs, bool(declared))
    if not pairs or (declared and int(declared[1]) != len(pairs)):
        expected = f", though it declares {declared[1]}" if declared else ""
        raise ValueError(f"{file} lists {len(pairs)} edges{expected}. Give a whole network file")
    return [(int(a), int(b)) if numbered else (a, b) for _, (a, b) in pairs]


def read_adjacency(path: PathLike) -> dict[Any, list[Any]]:
    """Return each sensor's neighbours, from a list of pairs as `read_graph` takes it."""
    neighbours: dict[Any, list[Any]] = {}
    for tail, head in read_graph(path):
        neighbours.setdefault(tail, []).append(head)
    return neighbours


def read_coordinates(path: PathLike) -> dict[str, list[float]]:
    """Return each sensor's coordinates, from a table with its name and then one to three numbers.

    If some columns are headed like ``lat`` and ``lon``, or ``x`` and ``y``, only those are read.
    """
    file = check_readable(path)
    rows = read_rows(file)
    width = max((sum(map(bool, cells)) for _, cells in rows), default=0)
    rows = [(n, cells) for n, cells in rows if sum(map(bool, cells)) > 1 or width < 2]
    margin = min((next(k for k, cell in enumerate(cells) if cell) for _, cells in rows), default=0)
    rows, columns = [(n, cells[margin:]) for n, cells in rows], list(range(1, width))
    if rows and not any(map(is_number, rows[0][1][1:])):
        (_, header), rows = rows[0], rows[1:]
        columns = [k for k, name in enumerate(header) if _PLACE.fullmatch(name)] or columns
    named = next(k for k in range(width + 1) if k not in columns)
    if not rows or not 1 <= len(columns) <= 3:
        raise ValueError(
            f"{file} must list each sensor's name and then its one to three coordinates. Among "
            "more columns, head those lat and lon, or x and y"
        )
    texts = {cells[k] for _, cells in rows for k in columns if k < len(cells)}
    decimal = decimal_mark(texts, ",")
    places: dict[str, Any] = {}
    for line, cells in rows:
        numbers = [parse_number(cells[k], decimal) if k < len(cells) else None for k in columns]
        if not all(number is not None and number == number for number in numbers):
            raise ValueError(f"{file}: line {line} lacks a coordinate. Correct or remove it")
        if not (name := "".join(cells[named : named + 1])):
            raise ValueError(f"{file}: line {line} names no sensor. Add a column of their names")
        if places.setdefault(name, numbers) != numbers:
            raise ValueError(f"{file}: line {line} puts {name!r} in a second place. Remove one")
    return places
