"""Excel workbooks. A filled copy keeps the other sheets, and the cells' types and styles."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, MergedCell

from krettah.core.resources import require_memory
from krettah.formats.dataset import Dataset, ReadOptions
from krettah.formats.sheet import read_sheet
from krettah.formats.tables import Further, Source, naming
from krettah.formats.text import Row
from krettah.tables.cells import Column
from krettah.tables.numbers import parse_number
from krettah.tables.rows import Rows
from krettah.tables.table import Table
from pymanopt_tt.linalg import Array

_LARGEST = (1_048_576, 16_384)
_BYTES_PER_BYTE = 15  # of memory, for the workbook's XML
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]([01]\d|2[0-3]):\d\d(:\d\d(\.\d+)?)?)?")
_REFERRING = re.compile(rb"<(\w+:)?(f|formula1?|definedName)[ >]")
_NOT_KEPT = re.compile(r"xl/(drawings/drawing|slicers|ctrlProps|activeX|threadedComments)")


def check_shape(shape: Sequence[int]) -> None:
    if any(size > most for size, most in zip(shape, _LARGEST, strict=False)):
        raise ValueError(f"An Excel sheet cannot hold a table of shape {tuple(shape)}. Use .csv")


def _text(value: Any) -> str:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime) and min(value.microsecond, 10**6 - value.microsecond) < 5000:
        # Excel counts in days, so sums of times drift by some milliseconds.
        value = (value + timedelta(seconds=0.5)).replace(microsecond=0)
    return "" if value is None else str(value)


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # the size that a file states may be wrong
    for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
        yield line, list(map(_text, row)) if any(value is not None for value in row) else []


def _value(text: str, decimal: str, like: Any = None) -> Any:
    """Return a cell's text in the type of another cell's value, or else in its own."""
    if isinstance(like, str) or not text:
        return text or None
    if isinstance(like, time | timedelta):
        hours, minutes, seconds = map(float, text.split(":"))
        return (
            timedelta(hours=hours, minutes=minutes, seconds=seconds)
            if isinstance(like, timedelta)
            else time.fromisoformat(text)
        )
    if _ISO.fullmatch(text):
        return datetime.fromisoformat(text) if len(text) > 10 else date.fromisoformat(text)
    number = parse_number(text, decimal)
    if number is None or not np.isfinite(number) or re.fullmatch(r"0\d+|\d{16,}", text):
        return ILLEGAL_CHARACTERS_RE.sub(" ", text)
    return number


def _put(sheet: Any, line: int, column: int, value: Any) -> Any:
    if isinstance(cell := sheet.cell(line, column), MergedCell):
        return cell
    cell.value = value
    if isinstance(value, str):
        cell.data_type = "s"  # never a formula
    return cell


def _keep_digits(book: Any) -> None:
    """openpyxl writes 16 digits of a number, and all of a text in a number's cell."""
    for cell in (cell for sheet in book.worksheets for cell in sheet._cells.values()):
        if type(value := cell.value) in (int, float) and float(f"{value:.16g}") != value:
            cell.value, cell.data_type = repr(value), "n"


def _is_label(column: Column, key: bool) -> bool:
    """Say whether a column's cells must stay text, as 1.10 must among the names of sites."""
    whole = column.is_complete and np.strings.isdigit(column.texts).all()
    return column.is_text and (
        column.kind == "text" or (key and column.kind == "number" and not whole)
    )


def _moved(sheet: Any, line: Callable[[int], int]) -> None:
    """Move every row to its new line, with its links, its height and its merged ranges."""
    cells = list(sheet._cells.values())  # the public ways would make every cell up to the farthest
    sheet._cells.clear()
    for cell in cells:
        cell.row = line(cell.row)
        sheet._cells[cell.row, cell.column] = cell
        if cell.hyperlink:
            cell.hyperlink.ref = cell.coordinate
    ranges, sheet.merged_cells.ranges = list(sheet.merged_cells.ranges), set()
    for area in ranges:
        area.min_row, area.max_row = line(area.min_row), line(area.max_row)
        sheet.merged_cells.ranges.add(area)
    heights = list(sheet.row_dimensions.values())
    sheet.row_dimensions.clear()
    for height in heights:
        height.index = line(height.index)
        sheet.row_dimensions[height.index] = height


def _new_workbook(source: Source, rows: Rows) -> Any:
    book, decimal = openpyxl.Workbook(), source.table.cells.columns[0].decimal
    head = source.head(rows.extra_names())
    table = source.table
    labels = {
        k
        for k, column in enumerate(table.cells.columns, 1)
        if _is_label(column, k - 1 in table.roles.keys)
    }
    labels -= {k + 1 for k in table.roles.values}
    body = (row for _, columns in rows.texts(True) for row in zip(*columns, strict=True))
    for line, row in enumerate(head, 1):
        for k, text in enumerate(row, 1):
            _put(book.active, line, k, ILLEGAL_CHARACTERS_RE.sub(" ", text) or None)
    for line, cells in enumerate(body, len(head) + 1):
        for k, text in enumerate(cells, 1):
            _put(
                book.active,
                line,
                k,
                _value(ILLEGAL_CHARACTERS_RE.sub(" ", text), decimal, "" if k in labels else None),
            )
    return book


def _make_room(sheet: Any, source: Source, rows: Rows, in_place: bool) -> Array:
    """Move the old rows down as far as new ones come before them. Return each row's line."""
    lines, old = source.table.cells.lines, rows.source >= 0
    written = (cell.row for cell in sheet._cells.values() if cell.value is not None)
    targets, last = np.zeros(len(old), int), max(written)
    targets[old] = lines[rows.source[old]] + np.cumsum(~old)[old]
    for k in np.flatnonzero(~old):
        targets[k] = (targets[k - 1] if k else lines[0] - 1) + 1
    if not in_place:
        targets[~old] = max(lines[-1], last) + 1 + np.arange(np.count_nonzero(~old))
        return targets
    starts, shifts = lines[rows.source[old]], targets[old] - lines[rows.source[old]]
    starts, shifts = np.append(starts, starts[-1] + 1), np.append(shifts, np.count_nonzero(~old))
    shifts = np.append(0, shifts).tolist()
    _moved(sheet, lambda line: line + shifts[int(np.searchsorted(starts, line, "right"))])
    return targets


def _filled_workbook(source: Source, filled: Array, further: Further) -> Any:
    (content, name, in_place), layout, table = source.original, source.sheet, source.table
    assert layout is not None
    book, rows = (
        openpyxl.load_workbook(io.BytesIO(content), rich_text=True),
        source.rows(filled, further, in_place),
    )
    sheet, width, decimal = book[name], len(table.cells.columns), table.cells.columns[0].decimal
    for line in np.setdiff1d(np.arange(len(table.cells)), rows.source):  # merged into another
        for k in range(width):
            sheet.cell(int(table.cells.lines[line]), layout.margin + k + 1).value = None
    targets = _make_room(sheet, source, rows, in_place)
    changed = {k: rows.numbers(j)[1] for j, k in enumerate(table.roles.values)}
    for k, extra in enumerate(
        rows.extra_names() if layout.header else (), layout.margin + width + 1
    ):
        _put(sheet, layout.header[0], k, extra)  # type: ignore[index]
    example = int(targets[np.argmax(rows.source >= 0)])
    texts = (row for _, columns in rows.texts() for row in zip(*columns, strict=True))
    for number, (line, cells) in enumerate(zip(targets.tolist(), texts, strict=True)):
        new = rows.source[number] < 0
        for k, text in enumerate(cells):
            column, measured = layout.margin + k + 1, k in changed or k >= width
            if (
                new
                or k >= width
                or (
                    k in changed
                    and changed[k][number]
                    and sheet.cell(line, column).data_type != "f"
                )
            ):
                like = sheet.cell(example, column)
                kind = None if measured or like.data_type == "f" else like.value
                cell = _put(sheet, line, column, _value(text, decimal, kind))
                if new and like.has_style:
                    cell._style = copy(like._style)
        example = example if new else line
    for area in (*sheet.tables.values(), sheet.auto_filter):
        if (
            area.ref
            and (found := re.fullmatch(r"(.*[A-Z])(\d+)", area.ref))
            and int(found[2]) == table.cells.lines[-1]
        ):
            area.ref = f"{found[1]}{targets.max()}"
            if getattr(area, "autoFilter", None):
                area.autoFilter.ref = area.ref
    return book


def write_table(source: Source, filled: Array, path: Path, further: Further = None) -> None:
    own = source.sheet is not None and source.original is not None
    book = (
        _filled_workbook(source, filled, further)
        if own
        else _new_workbook(source, source.rows(filled, further))
    )
    _keep_digits(book)
    book.save(path)


def _sheet_name(book: Any, options: ReadOptions) -> str:
    names = [sheet.title for sheet in book.worksheets]
    if options.sheet is not None:
        if options.sheet not in names:
            raise ValueError(
                f"There is no sheet {options.sheet!r}. Choose among: {', '.join(names)}"
            )
        return options.sheet

    def numbers(name: str) -> int:
        rows = book[name].iter_rows(max_row=200, values_only=True)
        return sum(isinstance(value, int | float) for row in rows for value in row)

    counts = {name: numbers(name) for name in names if book[name].sheet_state == "visible"}
    return next(name for name, count in counts.items() if 4 * count >= max(counts.values()))


def read_excel(path: Path, options: ReadOptions) -> Dataset:
    content = path.read_bytes()
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        require_memory(_BYTES_PER_BYTE * size, f"Reading {path}", "Save the sheet as CSV")
        members = [name for name in archive.namelist() if name.endswith(".xml")]
        own = [archive.read(name).replace(b'<definedName name="_xlnm', b"") for name in members]
        refers = any(_REFERRING.search(text) or b"<c:f>" in text for text in own)
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    with naming(path):
        name = _sheet_name(book, options)
        sheet = read_sheet(_rows(book[name]), options.missing_value, options.header_line)
        table = Table(sheet.cells, options, sets_aside=True)
    notes = [f"Read the sheet {name!r}; `sheet` names another."] * (len(book.sheetnames) > 1)
    if refers:
        notes.append(
            "The workbook has formulas. In a copy they have no values until it is opened in a "
            "spreadsheet, and new rows go last, so that what they refer to stays in place."
        )
    if any(map(_NOT_KEPT.match, members)):
        notes.append(
            "A copy keeps all cells, but may lose shapes, controls and the style of charts."
        )
    if any(b"mergeCell " in text for text in own):
        notes.append("A merged range holds one value, so gaps under one stay empty in a copy.")
    source = Source(path, table, sheet, original=(content, name, not refers), found={"sheet": name})
    return source.dataset(write_table, notes)


def write_matrix(filled: Array, path: Path) -> None:
    sheet = (book := openpyxl.Workbook()).active
    for row in filled.reshape(len(filled), -1).tolist():
        sheet.append([value if value == value else None for value in row])
    _keep_digits(book)
    book.save(path)
