"""What the caller may say about a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class TableOptions:
    """Answers to what a table leaves open. Messages name them in backticks.

    Attributes:
        fill_empty: Whether a column with no value at all is a series to fill.
        index_keys: How many leading columns are an index, and so keys unless they are the time.
        expected: The columns that a fitted model knows, as keys or as series.
    """

    keys: Sequence[str] = ()
    values: Sequence[str] = ()
    time: str | None = None
    join: Sequence[str] = ()
    period: str | None = None
    irregular: bool = False
    all_rows: bool = False
    snap: str | None = None
    merge_repeats: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing_value: Sequence[str] = ()
    keep_text: bool = False
    kinds: Mapping[str, str] = field(default_factory=dict)
    max_gap: str | None = None
    mark: bool = False
    round: bool = False
    fill_empty: bool = False
    index_keys: int = 0
    expected: tuple[Sequence[str], Sequence[str]] = ((), ())
