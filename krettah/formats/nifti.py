"""NIfTI volumes. A filled copy keeps the header: affine, qform, sform, units and TR."""

import gzip
from functools import partial
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from krettah.core.atomic import writing
from krettah.formats.dataset import Dataset, ReadOptions, check_declared_size
from pymanopt_tt.linalg import Array


def write_nifti(filled: Array, path: Path, header: Any = None) -> None:
    """Write floats, unscaled: integers could not hold both the old values and the new."""
    kind = nibabel.Nifti2Image if isinstance(header, nibabel.Nifti2Header) else nibabel.Nifti1Image
    image = kind(filled, np.eye(4) if header is None else None, header)
    image.set_data_dtype(filled.dtype)
    image.header.set_slope_inter(1, 0)
    with writing(path) as stream:
        image.to_stream(stream)


def read_nifti(path: Path, options: ReadOptions) -> Dataset:
    with open(path, "rb") as stream:
        opener: Any = gzip.open if stream.read(2) == b"\x1f\x8b" else open
    with opener(path, "rb") as stream:
        start = stream.read(540)
        stream.seek(0)
        kinds = nibabel.Nifti2Image, nibabel.Nifti1Image
        kind = next((k for k in kinds if k.header_class.may_contain_header(start)), None)
        if kind is None:
            raise OSError("it has no NIfTI header")
        image = kind.from_stream(stream)
        stored = image.get_data_dtype()
        if stored.kind not in "iuf":
            raise ValueError(f"{path} holds {stored} voxels. Save one real number per voxel")
        unscaled = image.dataobj.slope == 1 and image.dataobj.inter == 0
        dtype = np.float32 if unscaled and np.can_cast(stored, np.float32) else np.float64
        check_declared_size(path, image.shape, np.dtype(dtype).itemsize)
        values = np.array(image.get_fdata(dtype=dtype, caching="unchanged"), order="C")
        while stream.read(1 << 20):  # gzip checks its sum only at the end
            pass
    step = 0.0 if unscaled or stored.kind == "f" else abs(float(image.dataobj.slope))
    time_axis = 3 if values.ndim == 4 and values.shape[3] > 1 else None
    write = partial(write_nifti, header=image.header)
    return Dataset(values, write, time_axis=time_axis, affine=image.affine, step=step)
