"""Numbers in a table's cells, with either decimal mark and any digit grouping."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress

_MISSING = {"", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "#n/a", "#nv", "nan", "<na>"}
_MISSING |= {"null", "none", "nil", "missing", "\\n", ":", ".."}
# A note on a figure, as statistical offices write it: provisional, estimated, a break and so on.
_NOTE = re.compile(r"(?<=[\d:])(?: [bcdefnpruz]{1,3}| ?\*{1,2})$")
_SPACES = " \u00a0\u202f\u2009'’"


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+)"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+−]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("−", "-", "," + _SPACES),
    ",": str.maketrans("−,", "-.", "." + _SPACES),
}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or (cell[0] == ":" and _NOTE.sub("", cell) == ":")


def is_number(cell: str) -> bool:
    cell = _NOTE.sub("", cell)
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def parse_number(cell: str, decimal: str) -> float | None:
    """Return the number, NaN for a missing one, or None if the cell holds something else."""
    if _PATTERNS[decimal].fullmatch(bare := _NOTE.sub("", cell)):
        return float(bare.translate(_PLAIN[decimal]))
    return float("nan") if is_missing(cell) else None


def parse_numbers(cells: Sequence[str], decimal: str) -> list[float | None]:
    """Apply `parse_number` to many cells; at once, if all are plain."""
    text = "\0".join(cells)
    if cells and re.fullmatch(rf"[-+\d{decimal}eE\0]*", text, re.ASCII):
        with suppress(ValueError):
            return list(map(float, text.replace(",", ".").split("\0")))
    return [parse_number(cell, decimal) for cell in cells]


def decimal_mark(cells: Collection[str], delimiter: str) -> str:
    """Return the mark under which more of these cells are numbers.

    Raises:
        ValueError: If both read every number, differently, and nothing else decides.
    """
    cells = [_NOTE.sub("", cell) for cell in cells]
    marked = [cell for cell in cells if "." in cell or "," in cell]
    readable = {mark: [c for c in marked if p.fullmatch(c)] for mark, p in _PATTERNS.items()}
    if len(readable["."]) != len(readable[","]):
        return max(readable, key=lambda mark: len(readable[mark]))
    if not readable["."]:
        return "," if delimiter == ";" else "."
    example = min(readable["."])
    mark = "," if "," in example else "."
    # Grouped whole numbers come with smaller ones that have no mark; fixed decimals do not.
    fixed = all(mark in cell for cell in cells if is_number(cell))
    if (mark == "." and delimiter != ";") or (fixed and delimiter != ","):
        return mark
    raise ValueError(
        f"In {example!r}, {mark!r} could be the decimal mark or could group thousands. Say which "
        "is the decimal mark with `decimal`"
    )


def format_number(value: float, decimal: str, rounded: bool = False) -> str:
    """Write nine digits; or all that a number has, if it is ``rounded`` to some decimals."""
    return "" if value != value else f"{value:.{15 if rounded else 9}g}".replace(".", decimal)
