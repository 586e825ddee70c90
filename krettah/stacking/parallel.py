"""How the search's jobs run side by side: in worker processes, or through joblib.

Fits of moderate size spend much of their time in Python, so threads wait for the GIL. Processes
do not, but take seconds to start and hold copies of the data. They serve the sizes in between.
"""

import multiprocessing
import os
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from importlib import import_module
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from joblib.externals.loky import ProcessPoolExecutor
from joblib.parallel import get_active_backend

from krettah.core.interrupts import follow_parent
from krettah.core.resources import memory_limit, serial_blas
from krettah.ingredients.low_rank.trial import Control

Job = Callable[[], Any]

LEAST_WORK = 15.0  # in a shorter search, a process does not make up for its start
_MOST_ENTRIES = 4e6  # on more, BLAS does most of the work, and copies would be large
_MOST_PROCESSES = 7  # few rounds have more than eight jobs
_PROCESS_BYTES = 1.5e9  # its imports and a job, with as much again to spare
_POLL_SECONDS = 0.1
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _serially(job: Job) -> Any:
    with serial_blas():
        return job()


def _through_joblib(n_jobs: int, jobs: Sequence[Job]) -> list[Any]:
    runner = Parallel(n_jobs, prefer="threads", batch_size=1)
    return runner(delayed(_serially)(job) for job in jobs) if jobs else []


def _load() -> None:
    """Import what jobs need. Unpickling this function has brought in the rest."""
    import_module("krettah.objective.loops")


def _run_in_worker(job: Job, control: Control) -> tuple[Any, float, list[Any]]:
    """Return a job's result, its work and its warnings. The job holds this copy of the control."""
    work: list[float] = []
    control.on_work = work.append
    with warnings.catch_warnings(record=True) as caught:
        return _serially(job), sum(work), [each.message for each in caught]


class Processes:
    """Runs jobs in this process, and in worker processes from the moment each has started.

    A job gives the same result anywhere. So one that a worker does not finish, because it
    failed or was killed or the user has interrupted, is run again here.
    """

    def __init__(self, count: int, control: Control) -> None:
        self._control, self._lock, self._idle = control, threading.RLock(), 0
        self._waiting: deque[tuple[int, Job]] = deque()
        self._sent: dict[int, Future] = {}
        self._executor = ProcessPoolExecutor(
            count, env=_ONE_THREAD, initializer=follow_parent, initargs=(os.getpid(),)
        )
        for _ in range(count):
            self._submit(_load).add_done_callback(self._on_done)

    def _submit(self, *call: Any) -> Future:
        self._latest: Future = self._executor.submit(*call)
        return self._latest

    def _on_done(self, future: Future) -> None:
        if not future.cancelled() and future.exception() is None:
            with self._lock:
                self._idle += 1
                self._dispatch()

    def _dispatch(self) -> None:
        with suppress(RuntimeError):  # the pool is broken or closed, and the job stays here
            while self._idle and self._waiting and not self._control.interrupted:
                (k, job), self._idle = self._waiting[0], self._idle - 1
                self._sent[k] = self._submit(_run_in_worker, job, self._control)
                self._waiting.popleft()
                self._sent[k].add_done_callback(self._on_done)

    def _take(self) -> tuple[int, Job] | None:
        with self._lock:
            taken = self._waiting.popleft() if self._waiting else None
            self._dispatch()
            return taken

    def _collect(self, future: Future, job: Job) -> Any:
        while not (future.done() or self._control.interrupted):
            wait([future], _POLL_SECONDS)
        if not future.done() or future.exception() is not None:
            return _serially(job)
        result, work, messages = future.result()
        self._control.tick(work)
        for message in messages:
            warnings.warn(message, stacklevel=2)
        return result

    def __call__(self, jobs: Sequence[Job]) -> list[Any]:
        with self._lock:
            self._waiting, self._sent = deque(enumerate(jobs)), {}
            taken = self._take()
        results = {}
        while taken:
            results[taken[0]], taken = _serially(taken[1]), self._take()
        results |= {k: self._collect(future, jobs[k]) for k, future in self._sent.items()}
        self._sent = {}
        return [results[k] for k in range(len(jobs))]

    def close(self) -> None:
        with self._lock:
            self._waiting.clear()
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
    return int(min(effective_n_jobs(n_jobs) - 1, _MOST_PROCESSES, memory_limit() / _PROCESS_BYTES))


@contextmanager
def job_runner(
    n_jobs: int, work: float, entries: int, control: Control
) -> Iterator[Callable[[Sequence[Job]], list[Any]]]:
    """Yield a function that runs jobs and returns their results in order."""
    runner: Any = partial(_through_joblib, n_jobs)
    with ExitStack() as stack:
        if count := _process_count(n_jobs, work, entries):
            with suppress(OSError, NotImplementedError):  # some sandboxes allow no processes
                runner = Processes(count, control)
                stack.callback(runner.close)
        yield runner
