"""The caller's cube: its lazy values, what is wanted of it, and one tile of it as data to fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd

from krettah.core.containers import Columns, Input, Labelled, aligned, is_instance
from krettah.core.hints import broadcasting_domain
from krettah.core.observations import check_axis, check_mask, value_type
from krettah.tiles.tiling import Box
from pymanopt_tt.linalg import Array

_LONG = 16  # scenes; clouds may well hide a pixel in fewer
_MAP = ("x", "y", "lon", "lat", "longitude", "latitude")  # a long third axis is taken for time
_CHUNKING = ("chunks", "chunksizes", "preferred_chunks", "shards", "contiguous", "original_shape")


def _in_order(array: Any, data: Any) -> Any:
    """Return a labelled mask with all the data's axes, in their order."""
    if not (is_instance(array, "xarray", "DataArray") and is_instance(data, "xarray", "DataArray")):
        return array
    return aligned(array.expand_dims([d for d in data.dims if d not in array.dims]), data).data


def lazy_values(data: Any, mask: Any = None) -> Any:
    """Return an array of any kind as a Dask array of floats, with NaN in its gaps."""
    if is_instance(data, "xarray", "DataArray"):
        values = (data if data.chunks else data.chunk("auto")).data
    elif isinstance(data, np.ndarray | da.Array):
        values = data if isinstance(data, da.Array) else da.from_array(data, name=False)
    else:
        raise ValueError(
            f"tiles needs a DataArray, or an array of Dask or NumPy, not a {type(data).__name__}"
        )
    if not values.ndim or not values.size > 0:
        raise ValueError(f"tiles needs an array with entries, and this has shape {values.shape}")
    values = values.astype(value_type(values.dtype))
    if np.ma.isMaskedArray(values._meta):
        values = da.ma.filled(values, np.nan)
    if mask is None:
        return values
    seen = da.asarray(_in_order(mask, data))
    if seen.shape != values.shape:
        check_mask(np.broadcast_to(True, seen.shape), values.shape)
    seen = seen.rechunk(values.chunks).map_blocks(lambda x: check_mask(x, x.shape), dtype=bool)
    return da.where(seen, values, values.dtype.type(np.nan))


def like(data: Any, arrays: list[Any]) -> list[Any]:
    """Return lazy arrays as the type that came in. A DataArray keeps all but its file's chunks."""
    if not is_instance(data, "xarray", "DataArray"):
        return arrays if isinstance(data, da.Array) else list(da.compute(*arrays))
    results = [data.copy(deep=False, data=values) for values in arrays]
    for result in results:
        result.encoding = {key: own for key, own in data.encoding.items() if key not in _CHUNKING}
    return results


@dataclass(frozen=True)
class Cube:
    """All about a cube but its values.

    Attributes:
        labels: Of the time axis, if it has any. Other labels play no part.
        time: The time axis, if the caller or the labels say which it is.
        domain: Broadcasts against the cube; false where no value is wanted.
    """

    shape: tuple[int, ...]
    names: Sequence[str]
    time: int | None
    labels: Any
    columns: Columns | None
    domain: Array | None

    @classmethod
    def of(cls, data: Any, time_axis: Any, domain: Any) -> "Cube":
        labelled, shape = is_instance(data, "xarray", "DataArray"), tuple(data.shape)
        names = list(map(str, data.dims)) if labelled else [f"axis {k}" for k in range(data.ndim)]
        indexes = [data.indexes.get(dim) for dim in data.dims] if labelled else [None] * data.ndim
        if domain is not None:
            domain = broadcasting_domain(_in_order(domain, data), shape, False)
        columns = Columns.of_variables(None, {data.name: data.attrs}) if labelled else None
        cube = cls(shape, names, None, None, columns, domain)
        if time_axis is None:
            dated = [k for k, own in enumerate(indexes) if isinstance(own, pd.DatetimeIndex)]
            named = [k for k, name in enumerate(names) if name.lower() == "time"]
            others = [k for k, name in enumerate(names) if name.lower() not in _MAP]
            scenes = [k for k in others if len(others) == len(names) - 2 == 1 and shape[k] >= _LONG]
            time_axis = next((k for k in dated + named + scenes if shape[k] > 1), None)
        if time_axis is None:
            return cube
        time = cube.axis(time_axis, "time_axis")
        return replace(cube, time=time, labels=indexes[time])

    @property
    def series_axis(self) -> int | None:
        """Time, if it is so long that what is never observed in it is land or background."""
        return self.time if self.time is not None and self.shape[self.time] >= _LONG else None

    def domain_of(self, source: Input) -> Array | None:
        return self.domain[:, None] if source.flat and self.domain is not None else self.domain

    def axis(self, given: Any, what: str) -> int:
        if not isinstance(given, str):
            return check_axis(given, len(self.shape), what)
        if given not in self.names:
            raise ValueError(f"{what} must be among {list(self.names)}, not {given!r}")
        return self.names.index(given)

    def sizes(self, tiles: Any) -> dict[int, int]:
        """Return the sizes that the caller has given, by axis."""
        if isinstance(tiles, str) and tiles == "auto":
            return {}
        if isinstance(tiles, list | tuple) and len(tiles) == len(self.shape):
            tiles = dict(enumerate(tiles))
        sizes = list(tiles.values()) if isinstance(tiles, Mapping) else []
        if not sizes or not all(
            isinstance(n, int | np.integer) and (n > 0 or n == -1) for n in sizes
        ):
            raise ValueError(
                f"tiles must be 'auto', or sizes by dimension such as {{{self.names[-1]!r}: 200}}, "
                f"not {tiles!r}"
            )
        given = {self.axis(name, "Each key of tiles"): int(size) for name, size in tiles.items()}
        return {
            k: n if given.get(k, -1) < 0 else min(given[k], n) for k, n in enumerate(self.shape)
        }

    def part(self, box: Box) -> "Cube":
        domain, labels = self.domain, self.labels
        if domain is not None:
            each = zip(box, domain.shape, strict=True)
            domain = domain[tuple(part if n > 1 else slice(None) for part, n in each)].copy()
        if self.time is not None and labels is not None:
            labels = labels[box[self.time]]
        shape = tuple(part.stop - part.start for part in box)
        return replace(self, shape=shape, domain=domain, labels=labels)

    def source(self, values: Array) -> Input:
        labels: list[Any] = [pd.RangeIndex(n) for n in self.shape]
        if self.time is not None and self.labels is not None:
            labels[self.time] = self.labels
        return Input(Labelled(values, self.names, labels, columns=self.columns), empty=True)
