"""One fit, scored by the rule that every method shares."""

import json
import platform
import time
import warnings
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from experiments.datasets.catalog import load
from experiments.methods import METHODS
from krettah import KReTTaH
from krettah.core.baselines import relative_error
from pymanopt_tt.linalg import Array

Settings = dict[str, Any]
Row = dict[str, Any]

METRICS = {"all": "NRMSE over all entries", "hidden": "NRMSE over hidden entries"}


class Fit(NamedTuple):
    dataset: str
    ratio: float
    method: str
    seed: int
    settings: Settings


@cache
def _versions() -> str:
    names = ("krettah", "pymanopt", "numpy", "scipy")
    return " ".join(f"{name}={version(name)}" for name in names)


@cache
def processor() -> str:
    """Name this processor. A virtual machine may give generations one name, but not one number."""
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    facts = {key.strip(): value.strip() for key, _, value in (x.partition(":") for x in lines)}
    named = [facts[key] for key in ("model name", "cpu family", "model") if key in facts]
    return " ".join(named) or platform.processor() or platform.machine()


@cache
def _load_compiled_loops() -> None:
    """Do once, untimed, what would otherwise count against a process's first fit."""
    for dtype in ("float32", "float64"):
        for seen in (np.eye(20, dtype=bool), ~np.eye(20, dtype=bool)):
            KReTTaH(max_iter=1, dtype=dtype).fit(np.where(seen, np.arange(20.0), np.nan))


def error_over_all(truth: Array, seen: Array, estimate: Array) -> float:
    """Return the paper's NRMSE, with the observed entries pasted into the estimate."""
    return relative_error(np.where(seen, truth, estimate), truth)


def measure(fit: Fit) -> Row:
    truth = load(fit.dataset)
    problem = truth.sample(fit.ratio, fit.seed)
    error, hidden = partial(error_over_all, truth.values, problem.seen), ~problem.seen
    settings = fit.settings | ({"error": error} if fit.method == "traced" else {})
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        _load_compiled_loops()
        began = time.thread_time()  # the thread's own clock leaves out what else is running
        result = METHODS[fit.method].run(problem, fit.seed, **settings)
        seconds = time.thread_time() - began
    return {
        **fit._asdict(),
        "settings": json.dumps(fit.settings, sort_keys=True),
        "converged": bool(result.converged),
        "steps": result.steps,
        "all": error(result.estimate),
        "hidden": relative_error(result.estimate[hidden], truth.values[hidden]),
        "seconds": seconds,
        **result.details,
        "processor": processor(),
        "versions": _versions(),
    }
