"""All that was guessed of a table, as plain values that a caller can change and give back."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, TypeVar

from krettah.core.containers import Input
from krettah.core.kinds import KINDS, Kinds
from krettah.tables.options import TableOptions
from krettah.tables.table import Table

Options = TypeVar("Options", bound=TableOptions)

_OF_FILES = ("sheet", "encoding", "delimiter", "header_line")
_CHOICES: dict[str, Sequence[Any]] = {
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy"),
    "merge_repeats": ("mean", "first", "last"),
}
_TYPES: dict[str, type] = {
    **dict.fromkeys(("sheet", "encoding", "delimiter"), str),
    "header_line": int,
    "decimal": str,
    "missing_value": list,
    "keep_text": bool,
    "time": str,
    **dict.fromkeys(("keys", "join", "values"), list),
    "kinds": dict,
    **dict.fromkeys(("date_order", "timezone", "period", "snap", "merge_repeats"), str),
    **dict.fromkeys(("irregular", "all_rows"), bool),
}


def described(table: Table, of_file: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return a table's description. ``of_file`` has what its reader found."""
    roles, columns = table.roles, table.cells.columns
    source = Input(table.labelled(), empty=True)
    order = len(source.observations.shape)
    time = range(order - 1 - (source.cycle is not None), order) if roles.times else ()
    found = {
        "decimal": columns[0].decimal,
        "time": ",".join(columns[k].name for k in roles.times.columns) if roles.times else "none",
        "keys": [columns[k].name for k in roles.keys],
        "join": [
            columns[k].name for axis in table.axes if len(axis.columns) > 1 for k in axis.columns
        ],
        "values": [columns[k].name for k in roles.values],
        "kinds": Kinds.of(source, None, list(time)).named(source.columns),
    }
    found |= of_file or {}
    names = [name for name in _TYPES if name in found or name not in _OF_FILES]
    whole = {name: found.get(name, getattr(table.options, name, None)) for name in names}
    return json.loads(json.dumps(whole))


def _checked(name: str, value: Any) -> Any:
    if name not in _TYPES:
        raise ValueError(f"A description has no {name!r}. Its fields are: {', '.join(_TYPES)}")
    kind: Any = _TYPES[name]
    value = list(value) if isinstance(value, tuple) else value
    value = str(value) if name == "period" and isinstance(value, int) else value
    if not isinstance(value, kind) or value not in _CHOICES.get(name, [value]):
        wanted = " or ".join(map(repr, _CHOICES.get(name, ()))) or f"of type {kind.__name__}"
        raise ValueError(f"In the description, {name!r} must be {wanted}, not {value!r}")
    if name == "kinds" and (unknown := [each for each in value.values() if each not in KINDS]):
        raise ValueError(f"{unknown[0]!r} is no kind of column. Choose among {', '.join(KINDS)}")
    return list(map(str, value)) if kind is list else value


def with_description(options: Options, description: Any) -> Options:
    """Return options that take from a description whatever they leave open."""
    if not isinstance(description, Mapping):
        raise ValueError(f"A description is a dict of fields such as 'time', not {description!r}")
    given = {n: _checked(n, value) for n, value in description.items() if value is not None}
    given["kinds"] = {**given.get("kinds", {}), **options.kinds}
    open_ = {
        f.name
        for f in fields(options)
        if (own := getattr(options, f.name)) is None or own is False or own in ((), [])
    }
    return replace(options, **{name: given[name] for name in given.keys() & (open_ | {"kinds"})})
