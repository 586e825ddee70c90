"""Timing, peak memory, and printing a figure beside its target."""

import multiprocessing
import platform
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from threadpoolctl import threadpool_info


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


def show(what: str, figure: float, unit: str, at_most: float | None = None) -> None:
    verdict = ""
    if at_most is not None:
        verdict = f"target <= {at_most:g}: {'met' if figure <= at_most else 'MISSED'}"
    print(f"{what:<66}{figure:>9.3g} {unit:<3} {verdict}".rstrip(), flush=True)


def machine() -> str:
    blas: Any = next((pool for pool in threadpool_info() if pool["user_api"] == "blas"), {})
    return (
        f"{platform.machine()}, {psutil.cpu_count()} cores, NumPy {np.__version__}, "
        f"{blas.get('internal_api')} {blas.get('architecture')}, {blas.get('num_threads')} threads"
    )
