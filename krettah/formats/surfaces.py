"""Time series on surfaces and parcels: CIFTI and GIFTI. A filled copy keeps all but the values."""

from copy import deepcopy
from pathlib import Path

import numpy as np
from nibabel import cifti2, gifti

from krettah.core.atomic import writing
from krettah.core.resources import require_memory
from krettah.formats.dataset import Dataset, ReadOptions, check_declared_size
from pymanopt_tt.linalg import Array

_BYTES_PER_BYTE = 8  # of memory, for GIFTI's XML and its packed arrays


def read_cifti(path: Path, options: ReadOptions) -> Dataset:
    image = cifti2.Cifti2Image.from_filename(path, mmap=False)
    check_declared_size(path, image.shape)
    axes = [image.header.get_axis(k) for k in range(image.ndim)]
    times = [k for k, axis in enumerate(axes) if isinstance(axis, cifti2.SeriesAxis)]
    values = np.array(image.dataobj, order="C")
    values = values.astype(np.result_type(values, np.float32), copy=False)

    def write(filled: Array, target: Path) -> None:
        copy = cifti2.Cifti2Image(filled, image.header, image.nifti_header, dtype=filled.dtype)
        with writing(target) as stream:
            stream.write(copy.to_bytes())

    return Dataset(values, write, time_axis=times[0] if len(times) == 1 else None)


def read_gifti(path: Path, options: ReadOptions) -> Dataset:
    """The file has an array of vertices for each time, or one of vertices by times."""
    require_memory(
        _BYTES_PER_BYTE * path.stat().st_size, f"Reading {path}", "Fill a part at a time"
    )
    image = gifti.GiftiImage.from_filename(path, mmap=False)
    arrays = [each.data for each in image.darrays]
    geometry = image.get_arrays_from_intent("pointset") or image.get_arrays_from_intent("label")
    if geometry or len({each.shape[0] for each in arrays}) != 1:
        raise ValueError(f"{path} holds a surface or labels. Give a .func.gii of values over time")
    values = np.column_stack(arrays).astype(np.float32)  # the only type of float that GIFTI has

    def write(filled: Array, target: Path) -> None:
        copy, ends = deepcopy(image), np.cumsum([each.size // len(each) for each in arrays])
        for own, part in zip(copy.darrays, np.split(filled, ends[:-1], axis=1), strict=True):
            own.data, own.datatype = part.reshape(own.data.shape).astype(np.float32), 16
            own.encoding, own.ext_fname = gifti.gifti.gifti_encoding_codes.code["B64GZ"], ""
        with writing(target) as stream:
            stream.write(copy.to_bytes())

    return Dataset(values, write, time_axis=1 if values.shape[1] > 1 else None)
