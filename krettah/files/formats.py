"""Choosing a reader and a writer by a file's ending."""

from collections.abc import Callable
from importlib import import_module

import numpy as np

from krettah.files.atomic import PathLike, check_readable
from krettah.files.dataset import Dataset, ReadOptions

_TABLE = ("tables", "read_table", "write_matrix")
_NIFTI = ("nifti", "read_nifti", "write_nifti")
_FORMATS = {  # module, reader, and the writer for data that came from another format
    ".npy": ("arrays", "read_npy", "write_npy"),
    ".npz": ("arrays", "read_npz", "write_npz"),
    ".mat": ("arrays", "read_mat", "write_mat"),
    ".nii": _NIFTI,
    ".nii.gz": _NIFTI,
    ".csv": _TABLE,
    ".tsv": _TABLE,
    ".txt": _TABLE,
}


def split_ending(path: PathLike) -> tuple[str, str]:
    """Return a path without its format's ending, and that ending."""
    text = str(path)
    for ending in _FORMATS:
        if text.lower().endswith(ending):
            return text[: -len(ending)], text[-len(ending) :]
    raise ValueError(f"The name {path} must end with one of {', '.join(_FORMATS)}")


def format_of(path: PathLike) -> tuple[str, str, str]:
    return _FORMATS[split_ending(path)[1].lower()]


def takes_columns(source: PathLike, target: PathLike) -> bool:
    """Say whether further results go into the output as columns, rather than beside it."""
    endings = tuple(ending for ending, found in _FORMATS.items() if found[0] == "tables")
    return all(str(path).lower().endswith(endings) for path in (source, target))


def read(path: PathLike, options: ReadOptions) -> Dataset:
    """Read a file as an array of floats of its own, with NaN in the gaps."""
    file = check_readable(path)
    module, reader, _ = format_of(file)
    if module != "tables" and (options.mark or options.keys or options.values):
        raise ValueError(f"--mark, --keys and --values are for tables, and {path} is none")
    try:
        dataset: Dataset = getattr(import_module(f"krettah.files.{module}"), reader)(file, options)
    except (ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:  # libraries report damage with exceptions of every type
        if isinstance(error, ValueError) and str(file) in str(error):
            raise
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise ValueError(
            f"{file} is damaged, or is not what its ending says ({reason}). Save or copy it again"
        ) from error
    if dataset.values.dtype.kind not in "biuf":
        raise ValueError(f"{file} holds {dataset.values.dtype} values. Save real numbers")
    if dataset.values.dtype != np.float32:
        dataset.values = dataset.values.astype(np.float64, copy=False)
    return dataset


def writer(dataset: Dataset, source: PathLike, target: PathLike) -> Callable[..., None]:
    """Return what writes the filled data in the target's format, if that can hold it."""
    module, _, name = found = format_of(target)
    if found == format_of(source):
        return dataset.write
    if module == "tables" and dataset.values.ndim != 2:
        raise ValueError(f"A table cannot hold an array of shape {dataset.values.shape}. Use .npy")
    if module == "nifti" and (dataset.values.ndim > 7 or max(dataset.values.shape) >= 2**15):
        raise ValueError(f"NIfTI cannot hold an array of shape {dataset.values.shape}. Use .npy")
    return getattr(import_module(f"krettah.files.{module}"), name)
