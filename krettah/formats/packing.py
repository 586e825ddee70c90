"""How a variable's stored numbers stand for values and gaps, by the CF conventions."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from pymanopt_tt.linalg import Array

ATTRIBUTES = (
    *("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"),
    *("valid_min", "valid_max", "valid_range"),
)


def flag_attributes(name: str) -> dict[str, Any]:
    """Return those of the variable that marks another's fills."""
    meanings = {"flag_values": np.arange(2, dtype="i1"), "flag_meanings": "not_filled filled"}
    return {"long_name": f"whether {name} was filled in", **meanings}


def history(earlier: str, names: Iterable[str]) -> str:
    line = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} krettah filled gaps in {', '.join(names)}"
    return f"{earlier}\n{line}".strip()


@dataclass(frozen=True)
class Packing:
    """A stored type and its attributes. ``default`` marks a gap if they name no fill value."""

    dtype: np.dtype
    attributes: Mapping[str, Any]
    default: Any = None

    @property
    def _own_type(self) -> np.dtype:
        unsigned = (
            self.dtype.kind == "i" and str(self.attributes.get("_Unsigned")).lower() == "true"
        )
        return np.dtype(f"u{self.dtype.itemsize}") if unsigned else self.dtype

    @property
    def _factors(self) -> tuple[Any, Any]:
        given = self.attributes
        return given.get("scale_factor", np.float32(1)), given.get("add_offset", np.float32(0))

    @property
    def value_type(self) -> np.dtype:
        return np.result_type(np.float32, self._own_type, *self._factors)

    @property
    def step(self) -> float:
        """Between the values that can be stored, if they are scaled integers."""
        return abs(float(self.attributes.get("scale_factor", 0))) * (self.dtype.kind != "f")

    def _packed(self, values: Any) -> Any:
        scale, offset = self._factors
        return (values - offset) / scale

    def _valid_range(self) -> tuple[Any, Any]:
        """Return it as stored. One of floats, on packed integers, is in unpacked units."""
        own = self._own_type
        low, high = (
            (np.iinfo(own).min, np.iinfo(own).max) if own.kind in "iu" else (-np.inf, np.inf)
        )
        ends = [self.attributes.get(name) for name in ("valid_min", "valid_max")]
        for side, end in enumerate(self.attributes.get("valid_range", ends)):
            if end is None or (end := np.asarray(end)).dtype.kind not in "iuf":
                continue
            if own.kind in "iu" and end.dtype.kind == "f":
                side = side if self._factors[0] > 0 else 1 - side
                end = np.round(self._packed(end.astype(float)))
            elif end.dtype.itemsize == own.itemsize and own.kind == "u":
                end = end.view(own)
            low, high = (max(low, end.item()), high) if side == 0 else (low, min(high, end.item()))
        return low, high

    @property
    def _marks(self) -> Array:
        """The stored values that mean a gap."""
        given = (
            self.attributes.get("_FillValue", self.default),
            self.attributes.get("missing_value"),
        )
        numbers = (x for x in given if x is not None and not isinstance(x, str))
        marks = np.hstack([np.zeros(0, self.dtype), *numbers])
        return marks.astype(self.dtype) if self.dtype.kind == "f" else marks

    def unpacked(self, stored: Array) -> Array:
        (low, high), (scale, offset) = self._valid_range(), self._factors
        raw = stored.astype(self._own_type)
        values = raw.astype(self.value_type) * scale + offset
        return np.where(np.isin(stored, self._marks) | (raw < low) | (raw > high), np.nan, values)

    def _stored(self, values: Array) -> Array:
        """Return values as they are stored, within the type and the valid range."""
        raw, own, (low, high) = (
            self._packed(values.astype(float)),
            self._own_type,
            self._valid_range(),
        )
        stored, marks = (
            np.clip(raw if own.kind == "f" else np.round(raw), low, high).astype(own),
            self._marks,
        )
        for _ in marks:  # a value that would read as a gap goes one step towards the middle
            hits = np.isin(stored.astype(self.dtype), marks)
            if own.kind == "f":
                stored[hits] += np.maximum(np.abs(np.spacing(stored[hits])), np.finfo(own).tiny)
            else:
                middle = (int(low) + int(high)) / 2
                stored[hits] = stored[hits] + np.where(stored[hits] > middle, -1, 1)
        return stored.astype(self.dtype)

    def changed(self, stored: Array, values: Array) -> Array:
        """Return where some values are new."""
        return ~np.isnan(values) & (values != self.unpacked(stored))

    def merged(self, stored: Array, values: Array) -> Array:
        """Return stored numbers with the new values. All others keep their bits."""
        result, new = stored.copy(), self.changed(stored, values)
        result[new] = self._stored(values[new])
        return result
