"""Checking and showing single arguments. Each error says what to pass."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np


def check_count(value: Any, name: str, least: int = 1) -> int:
    """Return an integer of at least ``least``."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be an integer, {least} or more, not {value!r}")
    return int(value)


def check_weight(value: Any, name: str) -> float:
    """Return a finite number that is not negative."""
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be a number, zero or more, not {value!r}")
    return float(value)


def check_level(value: Any, name: str) -> float:
    """Return a probability strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must be a probability between 0 and 1, like 0.9, not {value!r}")
    return float(value)


def check_choice(value: Any, name: str, choices: Sequence[Any]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def draw_seed(random_state: Any) -> int:
    """Return an integer seed, leaving NumPy's global generator alone."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    return check_count(random_state, "random_state", 0)


def short_repr(value: Any) -> str:
    """Write a setting with three significant digits and no spaces."""
    if isinstance(value, list | tuple):
        items = ",".join(map(short_repr, value))
        return items if len(value) == 1 else f"({items})"
    return f"{value:.3g}" if isinstance(value, float) else str(value)
