"""What every benchmark needs: its options, timing, peak memory, and figures as text."""

import multiprocessing
import platform
import resource
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from threadpoolctl import threadpool_info

Rows = Iterator[tuple[str, dict[str, Any]]]  # each with the name of its table


@dataclass(frozen=True)
class Options:
    cases: Sequence[str] = ()
    effort: str = "default"
    simulator: str | None = None
    tiny: bool = False
    publish: bool = False

    def size(self, whole: Any, tiny: Any) -> Any:
        return tiny if self.tiny else whole


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def median_seconds(function: Callable[[], Any], repeats: int = 7) -> float:
    return float(np.median([timed(function)[1] for _ in range(repeats)]))


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, int]:
    result, status = function(*arguments), Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would include the parent's peak
        return result, 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return result, peak if sys.platform == "darwin" else 1024 * peak


def in_new_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, int]:
    """Return a function's result, and the peak bytes of a process that ran nothing else."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def figure(value: float, digits: int = 3) -> str:
    """Write a number with this many significant digits, and no exponent unless it is minute."""
    if not 1e-4 <= abs(value) < np.inf:
        return f"{value:.1g}"
    return f"{value:.{max(digits - 1 - int(np.floor(np.log10(abs(value)))), 0)}f}"


def measured(table: str, what: str, value: float, unit: str = "") -> tuple[str, dict[str, Any]]:
    """Return a row of a table that lists single figures."""
    return table, {"What": what, "Measured": f"{figure(value)} {unit}".rstrip()}


def machine() -> str:
    blas: Any = next((pool for pool in threadpool_info() if pool["user_api"] == "blas"), {})
    return (
        f"{platform.machine()}, {psutil.cpu_count()} cores, NumPy {np.__version__}, "
        f"{blas.get('internal_api')} {blas.get('architecture')}, {blas.get('num_threads')} threads"
    )
