"""How jobs run side by side: joblib schedules them, and its threads may borrow worker processes.

Fits of moderate size spend much of their time in Python, so threads wait for the GIL. Processes
do not, but take seconds to start and hold copies of the data. They serve the sizes in between.
"""

import multiprocessing
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from importlib import import_module
from typing import Any

import joblib
from joblib.externals.loky import ProcessPoolExecutor
from joblib.parallel import get_active_backend

from krettah.core.control import Control
from krettah.core.interrupts import follow_parent
from krettah.core.resources import memory_limit, serial_blas
from krettah.ingredients.contest import Job

Parallel = Callable[[Sequence[Job]], list[Any]]

LEAST_WORK = 15.0  # in a shorter search, a process does not make up for its start
_MOST_ENTRIES = 4e6  # on more, BLAS does most of the work, and copies would be large
_MOST_PROCESSES = 7  # few rounds have more than eight jobs
_PROCESS_BYTES = 1.5e9  # its imports and a job, with as much again to spare
_NEEDED = ("krettah.estimator", "krettah.objective.loops", "sklearn.ensemble", "sklearn.manifold")
_POLL_SECONDS = 0.1
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _serially(job: Job) -> Any:
    with serial_blas():
        return job()


def one_by_one(jobs: Sequence[Job]) -> list[Any]:
    return [job() for job in jobs]


def _through_joblib(n_jobs: int, jobs: Sequence[Job]) -> list[Any]:
    runner = joblib.Parallel(n_jobs, prefer="threads", batch_size=1)
    return runner(joblib.delayed(_serially)(job) for job in jobs) if jobs else []


def _load() -> None:
    """Import what jobs need, so that none waits for it while a thread could have run it."""
    for module in _NEEDED:
        import_module(module)


def _run_in_worker(job: Job, control: Control) -> tuple[Any, float, list[Any]]:
    """Return a job's result, its work and its warnings. The job holds this copy of the control."""
    work: list[float] = []
    control.on_work = work.append
    with warnings.catch_warnings(record=True) as caught:
        return _serially(job), sum(work), [each.message for each in caught]


class Processes:
    """Lends worker processes to joblib's threads, from the moment each has started.

    A job gives the same result anywhere. So one that a worker does not finish, because it
    failed or was killed or the user has interrupted, is run again here.
    """

    def __init__(self, count: int, control: Control) -> None:
        self._count, self._control = count, control
        self._here, self._idle = threading.Lock(), threading.Semaphore(0)
        self._executor = ProcessPoolExecutor(
            count, env=_ONE_THREAD, initializer=follow_parent, initargs=(os.getpid(),)
        )
        for _ in range(count):
            self._submit(_load)

    def _submit(self, *call: Any) -> Future:
        future = self._latest = self._executor.submit(*call)
        future.add_done_callback(lambda _: self._idle.release())
        return future

    def _send(self, job: Job) -> Future | None:
        """Return a job's finished future, if a worker was idle and did it."""
        if self._control.interrupted or not self._idle.acquire(blocking=False):
            return None
        with suppress(RuntimeError):  # the pool is broken or closed
            future = self._submit(_run_in_worker, job, self._control)
            while not (future.done() or self._control.interrupted):
                wait([future], _POLL_SECONDS)
            if future.done() and future.exception() is None:
                return future
        return None

    def _run(self, job: Job) -> Any:
        if self._here.acquire(blocking=False):
            try:
                return job()
            finally:
                self._here.release()
        if (future := self._send(job)) is None:
            return job()
        result, work, messages = future.result()
        self._control.tick(work)
        for message in messages:
            warnings.warn(message, stacklevel=2)
        return result

    def __call__(self, jobs: Sequence[Job]) -> list[Any]:
        return _through_joblib(self._count + 1, [partial(self._run, job) for job in jobs])

    def close(self) -> None:
        # loky's manager thread fails if it is stopped before it has taken up the last call.
        while not (self._latest.running() or self._latest.done()):
            time.sleep(_POLL_SECONDS / 100)
        self._executor.shutdown(kill_workers=True)


def _process_count(n_jobs: int, work: float, entries: int) -> int:
    """Return how many worker processes to start; none inside a worker, or under a set backend."""
    chosen = type(get_active_backend()[0]) is type(get_active_backend(prefer="threads")[0])
    nested = multiprocessing.parent_process() is not None or getattr(sys, "frozen", False)
    if chosen or nested or work < LEAST_WORK or entries >= _MOST_ENTRIES:
        return 0
    return int(
        min(joblib.effective_n_jobs(n_jobs) - 1, _MOST_PROCESSES, memory_limit() / _PROCESS_BYTES)
    )


@contextmanager
def job_runner(n_jobs: int, work: float, entries: int, control: Control) -> Iterator[Parallel]:
    """Yield a function that runs jobs and returns their results in order."""
    runner: Any = partial(_through_joblib, n_jobs)
    with ExitStack() as stack:
        if count := _process_count(n_jobs, work, entries):
            with suppress(OSError, NotImplementedError):  # some sandboxes allow no processes
                runner = Processes(count, control)
                stack.callback(runner.close)
        yield runner
