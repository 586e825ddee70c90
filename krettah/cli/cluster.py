"""The Dask cluster of a command, and following its tiles."""

import ctypes
import gc
import logging
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, LocalCluster, as_completed
from tqdm import tqdm

from krettah.core.checks import check_count
from krettah.core.resources import memory_limit

_WORKER_BYTES = 5e8  # its imports and a tile
# Dask has the C library give freed memory back at once, and a tile then spends half its time on
# getting it again.
_WORKER_SETTINGS = {
    **dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), 1),
    "MALLOC_ARENA_MAX": 1,
    "MALLOC_TRIM_THRESHOLD_": 1 << 26,
    "MALLOC_MMAP_THRESHOLD_": 1 << 25,
}
_SETTINGS = {
    "distributed.nanny.pre-spawn-environ": _WORKER_SETTINGS,
    "distributed.scheduler.worker-saturation": 1.0,  # no panel is read before it is needed
    "distributed.worker.profile.enabled": False,  # with no dashboard, nobody reads it
    "distributed.admin.tick.interval": "500ms",
}
_MOST_ARENAS = -8  # glibc's M_ARENA_MAX
_CONNECT_SECONDS = 10
_REPORTS = 10  # lines of progress, where there is no terminal


def _ignore_interrupts() -> None:
    """Ctrl-C reaches the workers too, but it is the command that ends them."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def connected(arguments: Namespace) -> Iterator[Any]:
    """Yield a client of the cluster that was named, or of a new one on this machine."""
    with ExitStack() as stack:
        if not (cluster := arguments.dask):
            count = max(min(CPU_COUNT, int(memory_limit() / _WORKER_BYTES)), 1)
            stack.enter_context(dask.config.set(_SETTINGS))
            cluster = LocalCluster(
                n_workers=count
                if arguments.jobs in (None, -1)
                else check_count(arguments.jobs, "--jobs"),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
        client = stack.enter_context(Client(cluster, timeout=_CONNECT_SECONDS))
        if not arguments.dask:
            client.run(_ignore_interrupts)
        yield client


@contextmanager
def releasing_memory() -> Iterator[None]:
    """Give what the block has freed back to the system, where the C library would keep it.

    It gives back only from its main arena, so threads get no others.
    """
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).mallopt(_MOST_ARENAS, 1)
    yield
    gc.collect()
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def check_shared(client: Any, path: os.PathLike[str]) -> None:
    if not all(client.run(os.path.isdir, path).values()):
        raise ValueError(f"A worker cannot see {path}. Write the output to a disk that they share")


def finished(client: Any, tiles: Mapping[Any, Any], title: str) -> dict[Any, Any]:
    """Compute some lazy tiles, and show how many are done."""
    futures, results = dict(zip(client.compute(list(tiles.values())), tiles, strict=True)), {}
    with tqdm(desc=title, total=len(tiles), unit="tile", disable=None, leave=False) as bar:
        for future in as_completed(futures):
            try:
                results[futures[future]] = future.result()
            except KilledWorker:
                raise MemoryError(
                    f"Tile {futures[future]} ended every worker that took it. Give smaller --tiles"
                ) from None
            bar.update()
            if bar.disable and len(results) * _REPORTS % len(tiles) < _REPORTS:
                print(
                    f"{title}: {len(results):,} of {len(tiles):,} tiles",
                    file=sys.stderr,
                    flush=True,
                )
    return results
