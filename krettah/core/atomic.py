"""Writing files so that a reader finds the old one or the whole new one, never a part."""

import gzip
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]


def check_readable(path: PathLike) -> Path:
    """Return the path of an existing file."""
    file = Path(path)
    if file.is_dir():
        raise IsADirectoryError(f"{file} is a folder; give the name of a file")
    if not file.exists():
        raise FileNotFoundError(f"There is no file {file}; check the name and the folder")
    return file


def _temporary(file: Path) -> Path:
    # The ending is kept, since some writers choose their format by it.
    return file.with_name(f".{secrets.token_hex(4)}.{file.name[-80:]}")


def check_writable(path: PathLike, overwrite: bool) -> Path:
    """Raise now whatever would stop `replacing` from writing there later."""
    file = Path(os.path.realpath(path))  # write through a link, not over it
    if file.exists() and not file.is_file():
        raise IsADirectoryError(f"{path} is not a regular file; give the name of one")
    if file.exists() and not overwrite:
        raise FileExistsError(
            f"{path} exists. Choose another name, or replace it with `overwrite=True`"
        )
    if not file.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {Path(path).parent}; create it first")
    probe = _temporary(file)
    try:
        probe.touch(exist_ok=False)
    except OSError as error:
        raise OSError(f"Cannot write {path} ({error.strerror}); choose another folder") from None
    probe.unlink()
    return file


def check_room(path: PathLike, size: float) -> None:
    """Refuse a file of about this many bytes if its disk has no room for it."""
    free = shutil.disk_usage(Path(os.path.realpath(path)).parent).free
    if size > free:
        raise OSError(
            f"{path} needs about {size / 1e6:,.1f} MB, and its disk has {free / 1e6:,.1f} MB free. "
            "Make room, or choose another folder"
        )


@contextmanager
def writing(path: Path) -> Iterator[Any]:
    """Open a file for bytes, compressed if it ends in .gz. That records no name and no time."""
    with open(path, "wb") as file:
        if path.suffix.lower() != ".gz":
            yield file
            return
        with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as packed:
            yield packed


@contextmanager
def replacing(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of ``path`` if the block succeeds."""
    file = check_writable(path, overwrite)
    temporary = _temporary(file)
    try:
        if file.exists():  # what replaces a private file is private from its first byte
            temporary.touch(0o600, exist_ok=False)
        yield temporary
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        if file.exists():
            temporary.chmod(file.stat().st_mode)
        os.replace(temporary, file)
    finally:
        temporary.unlink(missing_ok=True)
