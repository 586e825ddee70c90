"""Lengths of time, as callers write them."""

import warnings

YEAR = 365.25 * 86400e9  # nanoseconds
_NAMED = {"hour": 3600e9, "day": 86400e9, "week": 7 * 86400e9, "year": YEAR}


def duration(text: str, what: str) -> float:
    """Return a duration such as "day" or "12h" in nanoseconds."""
    import pandas as pd

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            length = _NAMED.get(text.lower()) or pd.Timedelta(text).total_seconds() * 1e9
    except ValueError:
        length = 0
    if not length > 0 or not any(map(str.isalpha, text)):
        raise ValueError(f"{what} must be a duration like day, week, year or 30min, not {text!r}")
    return length
