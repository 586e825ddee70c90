"""Running fits side by side. Each result is a file, so a stopped run resumes.

A search is a sequence of fits, each chosen from the last. Searches wait in threads of their own,
and their fits share one pool of workers, which thus stays busy.
"""

import hashlib
import json
import multiprocessing
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import (
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    as_completed,
)
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from joblib import effective_n_jobs
from tqdm import tqdm

from experiments import scoring
from experiments.datasets.catalog import prepare
from experiments.extras import optional
from experiments.scoring import Fit, Row
from krettah.core.atomic import replacing

T = TypeVar("T")


@contextmanager
def workers(jobs: int, dask: str | None = None) -> Iterator[Executor]:
    """Yield local workers, or those of a Dask scheduler; "local" starts one on loopback."""
    with ExitStack() as stack:
        jobs = effective_n_jobs(jobs)
        if dask is None:
            context = multiprocessing.get_context("spawn")
            pool = ThreadPoolExecutor(1) if jobs == 1 else ProcessPoolExecutor(jobs, context)
            stack.callback(pool.shutdown, cancel_futures=True)
            yield pool
            return
        distributed = optional("distributed", "dask")
        if dask == "local":
            options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            cluster = distributed.LocalCluster(n_workers=jobs, threads_per_worker=1, **options)
            dask = stack.enter_context(cluster).scheduler_address
        yield stack.enter_context(distributed.Client(dask)).get_executor(pure=False)


def side_by_side(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """Map a function that mostly waits for fits. The first failure is raised at once."""
    items = list(items)
    pool = ThreadPoolExecutor(max(len(items), 1))
    try:
        futures = [pool.submit(function, item) for item in items]
        for future in as_completed(futures):
            future.result()
        return [future.result() for future in futures]
    finally:
        pool.shutdown(wait=False)


class Runner:
    """Makes each fit once, and keeps its result in a folder."""

    def __init__(self, folder: Path, pool: Executor, jobs: int = 1) -> None:
        self._folder, self._pool, self._jobs = folder / "fits", pool, jobs
        self._folder.mkdir(parents=True, exist_ok=True)
        self._running: dict[Path, Future[Row]] = {}
        self._lock, self._prepared = threading.Lock(), set[str]()
        self._progress = tqdm(unit=" fits", disable=None, leave=False)

    def _path(self, fit: Fit, *place: str) -> Path:
        key = hashlib.sha256(json.dumps([*fit, *place], sort_keys=True).encode()).hexdigest()[:16]
        return self._folder / f"{fit.method}-{key}.json"

    def _save(self, path: Path, future: Future[Row]) -> None:
        if not future.cancelled() and future.exception() is None:
            with replacing(path, overwrite=True) as temporary:
                temporary.write_text(json.dumps(future.result()))
            self._progress.update()

    def _start(self, fit: Fit, *place: str) -> Callable[[], Row]:
        path = self._path(fit, *place)
        with self._lock:
            if path in self._running:
                return self._running[path].result
            if path.exists():
                return lambda: json.loads(path.read_text())
            if fit.dataset not in self._prepared:  # once, before the workers all try
                prepare(fit.dataset, self._jobs)
                self._prepared.add(fit.dataset)
            future = self._running[path] = self._pool.submit(scoring.measure, fit)
        future.add_done_callback(partial(self._save, path))
        return future.result

    def run(self, fits: Sequence[Fit]) -> list[Row]:
        """Return one row per fit, making those that have no file yet."""
        return [dict(wait()) for wait in list(map(self._start, fits))]

    def timed(self, fits: Sequence[Fit]) -> list[Row]:
        """Return rows whose times compare: a fit saved from another processor is made again."""
        here = scoring.processor()

        def row(fit: Fit) -> Row:
            saved = self._start(fit)()
            return dict(saved if saved.get("processor") == here else self._start(fit, here)())

        return side_by_side(row, fits)
