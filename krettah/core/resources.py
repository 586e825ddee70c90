"""The memory limit, and the threads that a fit may use."""

import os
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from math import inf
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

import psutil
from threadpoolctl import ThreadpoolController

MEMORY_VARIABLE = "KRETTAH_MAX_MEMORY"
_UNITS = ("B", "KB", "MB", "GB", "TB", "PB")
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_CGROUP_FILES = {  # by version: the limit, the use, and the part of that which can be given back
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}

Item = TypeVar("Item")
Result = TypeVar("Result")


def require_extra(module: str, extra: str, user: Path | str) -> Any:
    """Import what a feature or a file's format needs."""
    try:
        return import_module(module)
    except ImportError:
        raise ImportError(f"{user} needs the {extra} extra: pip install '.[{extra}]'") from None


def _container_room() -> Iterator[float]:
    """Yield what is left under the limit of each control group that this process is in."""
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in _CGROUP_FILES:
                limit, usage, cache = _CGROUP_FILES[controllers]
                inner = PurePosixPath(group.lstrip("/"))
                for folder in (_CGROUPS / controllers / each for each in (inner, *inner.parents)):
                    with suppress(OSError, ValueError):  # "max" is no limit
                        most, used = (int((folder / name).read_text()) for name in (limit, usage))
                        found = re.search(
                            rf"^{cache} (\d+)", (folder / "memory.stat").read_text(), re.M
                        )
                        yield most - used + (int(found[1]) if found else 0)


def _process_room() -> Iterator[float]:
    """Yield what is left under ``ulimit -v`` and ``ulimit -d``."""
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        for kind, use in (psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data"):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - getattr(process.memory_info(), use)


def memory_limit() -> float:
    """Return the limit in bytes: ``KRETTAH_MAX_MEMORY``, or else the least that is now left."""
    text = os.environ.get(MEMORY_VARIABLE)
    if not text:
        return float(
            min(psutil.virtual_memory().available, *_container_room(), *_process_room(), inf)
        )
    match = re.fullmatch(r"(\d+\.?\d*)\s*([KMGTP]?)B?", text.strip().upper())
    if not match:
        raise ValueError(f"The memory limit must be a size such as 500MB or 8GB, not {text!r}")
    return float(match[1]) * 1000 ** _UNITS.index(match[2] + "B")


def _size(count: float) -> str:
    for unit in _UNITS[:-1]:
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} {_UNITS[-1]}"


def require_memory(count: float, what: str, remedy: str) -> None:
    """Raise MemoryError, before anything is allocated, if ``count`` bytes exceed the limit."""
    limit = memory_limit()
    if count > limit:
        raise MemoryError(
            f"{what} needs about {_size(count)}, and the limit is {_size(limit)}. {remedy}, or "
            f"raise the limit with {MEMORY_VARIABLE}"
        )


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  # its BLAS must be loaded before it can be found

    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """Keeps BLAS on one thread while any fit runs, whichever thread started it.

    Fits divide large products among their own threads. BLAS's idle threads spin, and would
    take those cores.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._threads = threading.Lock(), 0, 1

    @contextmanager
    def __call__(self) -> Iterator[int]:
        """Yield the threads that BLAS had, so that limits set by the caller or joblib hold."""
        with self._lock:
            if not self._users:
                counts = [library["num_threads"] for library in _blas().info()]
                self._threads = min(counts, default=1)
                self._limiter = _blas().limit(limits=1)
            self._users += 1
        try:
            yield self._threads
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limiter.restore_original_limits()


serial_blas = _SerialBlas()


def map_threads(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> list[Result]:
    """Apply a function that releases the GIL to each item, on up to this many threads."""
    if min(len(items), threads) <= 1:
        return list(map(function, items))
    with serial_blas(), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, items))
