"""What a table was taken for, in words that its owner can check."""

from collections.abc import Mapping, Sequence

import numpy as np

from krettah.tables.table import Table

_LISTED = 6


def _names(table: Table, columns: Sequence[int]) -> str:
    shown = ", ".join(table.cells.columns[k].name or "(unnamed)" for k in columns[:_LISTED])
    return shown + f" and {len(columns) - _LISTED} more" * (len(columns) > _LISTED) or "none"


def _counts(reasons: Mapping[str, int]) -> str:
    return ", and ".join(f"{count:,} {reason}" for reason, count in reasons.items() if count)


def _columns(table: Table) -> str:
    roles = table.roles
    groups = {"Keys": roles.keys, "Time": roles.times.columns if roles.times else []}
    groups["Values"] = roles.values
    if copied := roles.copied(len(table.cells.columns)):
        groups["Copied"] = copied
    texts = {role: _names(table, columns) for role, columns in groups.items()}
    if roles.times is None and table.time_axis is not None:
        first, last = (table.cells.columns[roles.values[k]].name for k in (0, -1))
        texts["Time"] = f"the columns {first} to {last}"
    return " ".join(f"{role}: {text}." for role, text in texts.items())


def _rows(table: Table) -> str:
    shared = int(np.sum(table.added[:, (table.rows >= 0).any(axis=0)]))
    shared *= len(table.line.times) == 1
    reasons = {
        "at regular times that the table lacks": int(np.sum(table.added)) - shared,
        "that other series have": shared,
    }
    text = f"Rows: {len(table.cells):,}"
    text += f", of which {table.merged:,} are merged into others" * bool(table.merged)
    text += f". Adding {_counts(reasons) or 'none'}."
    if table.aside:
        text += f" Copying {len(table.aside):,} with no time, from line {table.aside.lines[0]}."
    if left := _counts(table.left_out):
        text += f" Not adding {left}." + " `all_rows` adds them." * (table.options.max_gap is None)
    return text


def summary(table: Table) -> list[str]:
    """Say what each column is, which rows are added and why, and which values are suspect."""
    suspects = (
        f"Warning: {value:.9g} in {_names(table, columns)} looks like a marker of gaps, and is "
        f"written back as it is. If it is one, pass `missing_value={value:.9g}`"
        for value, columns in table.suspects.items()
    )
    count = 0 if table.limits is None else np.count_nonzero(~np.isnan(table.limits))
    limited = [f"Filling {count:,} cells like <5 beyond their limits; `keep_text` keeps them."]
    return [*table.cells.notes, _columns(table), _rows(table), *limited * bool(count), *suspects]
