"""GeoTIFF: a scene, or a stack with a band for each time. A copy keeps all but the gaps."""

import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import rasterio
import rioxarray
from rasterio.enums import MaskFlags, Resampling
from rasterio.errors import NotGeoreferencedWarning
from rasterio.windows import Window

from krettah.formats.dataset import store
from pymanopt_tt.linalg import Array

NAME = "values"  # of the one variable
_LOSSY = ("jpeg", "webp", "jxl")  # packing such a file again would change its observed values
_NEW = {"compress": "deflate", "tiled": True, "interleave": "band"}


def read(path: Path) -> Any:
    """Return the stored numbers as a Dataset, with the file's blocks as their preferred chunks."""
    with (
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        rasterio.open(path) as file,
    ):
        if any(MaskFlags.per_dataset in flags for flags in file.mask_flag_enums):
            raise ValueError(
                f"{path} marks its gaps by a mask or an alpha band. Give it a no-data value "
                "instead, as gdalwarp -dstnodata does"
            )
        if len({*zip(file.scales, file.offsets, strict=True)}) > 1:
            raise ValueError(
                f"{path} scales each band differently. Unscale it, as gdal_translate -unscale does"
            )
        array: Any = rioxarray.open_rasterio(path, cache=False, lock=False)
        bands = file.count if file.profile.get("interleave") == "pixel" else 1
        chunks = (bands, *file.block_shapes[0])
    array.encoding["preferred_chunks"] = dict(zip(array.dims, chunks, strict=True))
    if (array.attrs.get("scale_factor"), array.attrs.get("add_offset")) == (1, 0):
        del array.attrs["scale_factor"], array.attrs["add_offset"]
    return array.to_dataset(name=NAME)


class _Sink:
    def __init__(self, file: Any) -> None:
        self._file = file

    def __setitem__(self, box: tuple[slice, ...], values: Array) -> None:
        bands = list(range(box[0].start + 1, box[0].stop + 1))
        self._file.write(values, bands, window=Window.from_slices(*box[1:]))


def _described_as(source: Any, file: Any) -> None:
    file.update_tags(**source.tags())
    file.descriptions, file.units = source.descriptions, source.units
    file.scales, file.offsets, file.colorinterp = source.scales, source.offsets, source.colorinterp
    for band in source.indexes:
        tags = source.tags(band)
        file.update_tags(band, **{k: v for k, v in tags.items() if not k.startswith("STATISTICS_")})
        with suppress(ValueError):  # it has none
            file.write_colormap(band, source.colormap(band))
    if source.gcps[0]:
        file.gcps = source.gcps
    if source.rpcs:
        file.rpcs = source.rpcs


def write(array: Any, like: Path | None, target: Path) -> None:
    """Write stored numbers whose last two axes are the map's, with all that another file says."""
    data = array.data if array.ndim == 3 else array.data[None]
    size = dict(zip(("count", "height", "width"), data.shape, strict=True))
    options = size | {"driver": "GTiff", "dtype": data.dtype, "BIGTIFF": "IF_SAFER"}
    options["nodata"] = array.attrs.get("_FillValue", array.attrs.get("missing_value"))
    with (
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        ExitStack() as stack,
    ):
        source = like and stack.enter_context(rasterio.open(like))
        same = (
            source
            and (source.count, source.dtypes[0]) == (len(data), data.dtype)
            and "flag_values" not in array.attrs
        )
        if source:
            profile = source.profile | ({} if source.count == len(data) else {"interleave": "band"})
            if same and (predictor := source.tags(ns="IMAGE_STRUCTURE").get("PREDICTOR")):
                profile["predictor"] = int(predictor)
            if profile.get("compress") in _LOSSY:
                profile |= {"compress": _NEW["compress"], "photometric": None}
        else:
            profile = _NEW | {"crs": array.rio.crs, "transform": array.rio.transform()}
        file = stack.enter_context(rasterio.open(target, "w", **profile | options))
        if same:
            _described_as(source, file)
        else:
            file.scales = [array.attrs.get("scale_factor", 1)] * file.count
            file.offsets = [array.attrs.get("add_offset", 0)] * file.count
            if array.ndim == 3 and array.dims[0] in array.indexes:
                file.descriptions = list(array.indexes[array.dims[0]].astype(str))
        store(data, _Sink(file))
        if source and (levels := source.overviews(1)):
            file.build_overviews(levels, Resampling.nearest)
