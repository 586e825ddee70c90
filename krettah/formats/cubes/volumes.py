"""NIfTI and CIFTI, read and written in parts. A copy keeps its header's bytes, but for the type."""

import gzip
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
import xarray as xr
from nibabel.arrayproxy import ArrayProxy

from krettah.core.atomic import writing
from krettah.formats.cubes.chunks import lazy
from krettah.formats.dataset import naming_damage
from krettah.formats.endings import cube_format

_ENTRIES = 4e6  # of a part


@dataclass(frozen=True)
class Volume:
    """A file's lazy values, its header, and the bytes between that and the values."""

    array: Any
    header: Any
    extensions: bytes
    step: float

    @classmethod
    def open(cls, path: Path, scratch: Path) -> "Volume":
        """A compressed file can be read only from its start, so it is unpacked into a folder."""
        with naming_damage(path):
            plain = path.absolute()
            if path.name.lower().endswith(".gz"):
                with gzip.open(path) as packed, open(plain := scratch / "input.nii", "wb") as file:
                    shutil.copyfileobj(packed, file)
            with open(plain, "rb") as file:
                start = file.read(nibabel.Nifti2Header.sizeof_hdr)
                kinds = nibabel.Nifti2Header, nibabel.Nifti1Header
                if not (kind := next((k for k in kinds if k.may_contain_header(start)), None)):
                    raise OSError("it has no NIfTI header")
                header = kind(start[: file.seek(kind.sizeof_hdr)], check=False)
                extensions = file.read(header.get_data_offset() - kind.sizeof_hdr)
            proxy = ArrayProxy(plain, header, mmap=False)
            if plain.stat().st_size < proxy.offset + proxy.dtype.itemsize * np.prod(proxy.shape):
                raise OSError("it ends before its data does")
        if proxy.dtype.kind not in "iuf":
            raise ValueError(f"{path} holds {proxy.dtype} voxels. Save one real number per voxel")
        if cube_format(path) == "cifti":
            proxy, dims = proxy.reshape(proxy.shape[4:]), ["time", "place"]
        else:
            dims = ["x", "y", "z", "time", "u", "v", "w"][: proxy.ndim]
        unscaled = proxy.slope == 1 and proxy.inter == 0
        dtype = np.float32 if unscaled and np.can_cast(proxy.dtype, np.float32) else np.float64
        *inner, _ = proxy.shape
        chunks = [*inner, max(int(_ENTRIES // np.prod(inner)), 1)]
        array = xr.DataArray(
            lazy(proxy, dims, chunks, str(path)).map_blocks(np.asarray, dtype, dtype=dtype),
            dims=dims,
        )
        step = 0.0 if unscaled or proxy.dtype.kind == "f" else abs(float(proxy.slope))
        return cls(array, header, extensions, step)

    def write(self, values: Any, target: Path) -> None:
        """Write floats, unscaled: integers could not hold both the old values and the new."""
        header = self.header.copy()
        header.set_data_dtype(values.dtype)
        header.set_slope_inter(1, 0)
        with writing(target) as file:
            file.write(header.binaryblock + self.extensions)
            for part in values.rechunk(self.array.chunks).blocks.ravel():
                file.write(part.compute().astype(header.get_data_dtype()).tobytes("F"))
