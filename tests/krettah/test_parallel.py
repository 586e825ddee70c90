import os
import signal
import threading
import time
import warnings
from functools import partial

import joblib
import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

from krettah import Imputer
from krettah.core.control import Control
from krettah.stacking import parallel
from tests.definitions import smooth_tensor

pytestmark = pytest.mark.slow


def wait_until_idle(runner):
    with runner._idle:
        return runner


def ready(control):
    return wait_until_idle(parallel.Processes(1, control))


def beside_another(runner, job):
    """Run a job while this process is busy, so that it is offered to the worker."""
    with runner._here:
        return wait_until_idle(runner)([job])[0]


def test_a_worker_process_changes_no_value_and_ends_with_the_fit(monkeypatch):
    data, fractions, sent = smooth_tensor()[1], [], []
    expected = Imputer(effort="fast", random_state=0, n_jobs=1).fit_transform(data)

    def started(count, control):
        monkeypatch.undo()
        runner = ready(control)
        submit = runner._submit
        runner._submit = lambda *call: sent.append(submit(*call)) or sent[-1]
        sent.extend(psutil.Process(pid) for pid in runner._executor._processes)
        return runner

    monkeypatch.setattr(parallel, "LEAST_WORK", 0)
    monkeypatch.setattr(parallel, "_PROCESS_BYTES", 1)
    monkeypatch.setattr(parallel, "Processes", started)
    model = Imputer(effort="fast", random_state=0, n_jobs=2, callback=fractions.append)
    assert_array_equal(model.fit_transform(data), expected)
    worker, *futures = sent
    assert len(futures) > 3 and not any(future.exception() for future in futures)
    assert not worker.is_running() and np.all(np.diff(fractions) >= 0)


def test_a_workers_warnings_work_errors_and_death():
    work, here = [], os.getpid()
    runner = ready(control := Control(work.append))

    def report():
        control.tick(2.0)
        warnings.warn("from a job", stacklevel=1)
        return os.getpid()

    def fail_here_or_die():
        if os.getpid() == here:
            raise ValueError("from a job")
        os.kill(os.getpid(), signal.SIGTERM)

    try:
        with pytest.warns(UserWarning, match="from a job"):
            assert beside_another(runner, report) != here
        assert work == [2.0]
        with pytest.raises(ValueError, match="from a job"):
            beside_another(runner, fail_here_or_die)
        assert runner([os.getpid] * 3) == [here] * 3
    finally:
        runner.close()


def test_an_interrupt_does_not_wait_for_a_worker():
    runner = ready(control := Control())

    def until_stopped():
        while not control.stopped():  # a worker's copy never is
            time.sleep(0.01)
        return os.getpid()

    try:
        threading.Timer(0.2, control.interrupt).start()
        assert beside_another(runner, until_stopped) == os.getpid()
    finally:
        runner.close()


def test_no_processes_for_little_work_large_data_or_a_chosen_backend(monkeypatch):
    monkeypatch.setenv("KRETTAH_MAX_MEMORY", "4GB")
    count = partial(parallel._process_count, 8)
    assert count(100, 1000) == 2 and count(1, 1000) == count(100, 10**7) == 0
    for backend in "threading", "loky":
        with joblib.parallel_config(backend=backend):
            assert count(100, 1000) == 0
