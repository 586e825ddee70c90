import os
import shlex
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from krettah.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already occupy the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)


@pytest.fixture
def data_dir():
    folder = os.environ.get("KRETTAH_DATA")
    if not folder:
        pytest.skip("KRETTAH_DATA does not name a folder of third-party data")
    return Path(folder)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(folder, capsys):
    """Runs the command in an empty folder, checks its status, and returns what it printed."""

    def call(command, status=0):
        found, printed = main(shlex.split(command)), capsys.readouterr()
        assert found == status, printed.err
        return printed

    return call
