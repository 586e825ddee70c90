"""Graphs from TNTP network files and edge lists."""

import re

from krettah.files.atomic import PathLike, check_readable
from krettah.files.text import read_rows, read_text
from krettah.objective.incidence import Edge

_SHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]")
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
    rows = [] if declared else read_rows(file, encoding)[0]
    if 2 * sum(len(cells) > 1 for _, cells in rows) <= len(rows):
        lines = enumerate(text.splitlines(), 1)
        rows = [(n, line.replace(";", " ").split()) for n, line in lines if line.strip(" \t;")]
    places: tuple[int | None, int | None] = 0, 1
    for k, (_, cells) in enumerate([] if declared else rows[:10]):
        if None not in (found := (_column(cells, _TAILS), _column(cells, _HEADS))):
            places, rows = found, rows[k + 1 :]
            break
    pairs = []
    for line, cells in rows:
        if cells[0].startswith(("#", "~", "<", "%")) and not _SHEET_ERROR.fullmatch(cells[0]):
            continue
        pair = [cells[k] for k in places if k is not None and k < len(cells) and cells[k]]
        if len(pair) < 2 or any(map(_SHEET_ERROR.fullmatch, pair)):
            raise ValueError(f"{file}: line {line} does not name two nodes. Correct or remove it")
        pairs.append((line, list(map(_node, pair))))
    odd = [line for line, pair in pairs if not all(map(str.isdigit, pair))]
    if odd and 2 * len(odd) < len(pairs) and (declared or odd[0] == pairs[0][0] or len(odd) == 1):
        raise ValueError(
            f"{file}: line {odd[0]} is not a pair of node numbers like the rest. Remove it, or, "
            "if it is the header, name the columns source and target"
        )
    if not pairs or (declared and int(declared[1]) != len(pairs)):
        expected = f", though it declares {declared[1]}" if declared else ""
        raise ValueError(f"{file} lists {len(pairs)} edges{expected}. Give a whole network file")
    plain = not odd and all(node == str(int(node)) for _, pair in pairs for node in pair)
    return [(int(a), int(b)) if plain else (a, b) for _, (a, b) in pairs]
