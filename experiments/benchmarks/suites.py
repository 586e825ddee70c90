"""The cases on which `impute` is scored, each with the error that it is measured against."""

import csv
import os
import runpy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmarks.measure import Options
from experiments.datasets.cases import load_case
from experiments.datasets.field import load_field
from krettah.core.baselines import relative_error
from pymanopt_tt.linalg import Array


class Suite(NamedTuple):
    title: str
    reference: str


SUITES = {
    "records": Suite("real gaps, in view during design", "the published record"),
    "peers": Suite("traffic and fMRI, in view during design", "the best low-rank peer"),
    "wide": Suite("real data from many fields", "the best textbook method"),
    "planted": Suite("simulated structures", "an oracle that knows the structure"),
}


@dataclass(frozen=True)
class Case:
    """Data with gaps. Errors count where ``scored`` is true, and are divided by ``scale``."""

    data: Array
    truth: Array
    scored: Array
    time_axis: int | None
    measure: str = "RMSE"
    reference: str = "the oracle"
    least: float = 1.0
    scale: Any = 1.0
    arguments: dict[str, Any] = field(default_factory=dict)

    def error(self, filled: Array) -> float:
        if self.measure == "NRMSE":
            return relative_error(filled[self.scored], self.truth[self.scored])
        sizes = np.abs((filled - self.truth) / self.scale)[self.scored]
        return float(sizes.mean() if self.measure == "MAE" else np.sqrt(np.mean(sizes**2)))


def made_up() -> Case:
    """A small stand-in for any case. Its oracle knows all but the noise."""
    rng, hours = np.random.default_rng(0), np.arange(120)
    signal = rng.uniform(1, 3, (5, 1)) * (2 + np.sin(hours * np.pi / 12 + rng.random((5, 1))))
    truth, hidden = rng.normal(signal, 0.1), rng.random(signal.shape) < 0.3
    hidden &= ~hidden.all(axis=0)  # teneva cannot start on a slice with nothing observed
    return Case(np.where(hidden, np.nan, truth), truth, hidden, 1, least=0.1)


def _references() -> dict[str, dict[str, str]]:
    with open(Path(__file__).with_name("references.csv"), newline="") as file:
        return {row["case"]: row for row in csv.DictReader(file)}


def load(name: str, options: Options) -> Case:
    if options.tiny:
        return made_up()
    row = _references()[name]
    time_axis = int(row["time_axis"]) if row["time_axis"] else None
    case = partial(Case, measure=row["measure"], reference=row["reference"])
    if row["suite"] == "records":
        return case(*load_field(name), time_axis, least=float(row["error"]))
    if row["suite"] == "peers":
        problem, truth, scored = load_case(name)
        return case(problem.data, truth, scored, time_axis, least=float(row["error"]))
    with np.load(Path(os.environ.get("KRETTAH_DATA", "")) / "wide" / f"{name}.npz") as stored:
        truth, scale = stored["truth"].astype(float), stored.get("scale", 1.0)
        data, scored = np.where(stored["observed"], truth, np.nan), stored["scored"]
        told = {"detection_limits": (stored["lower"], stored["upper"])} if "lower" in stored else {}
    return case(
        data, truth, scored, time_axis, least=float(row["error"]), scale=scale, arguments=told
    )


def passengers(options: Options) -> Case:
    """The passengers so far each day at 40 stations: smooth within a day, and of low noise."""
    truth = load("hangzhou-random-missing40", options).truth[:40].cumsum(-1)[..., 5::6]
    hidden = np.random.default_rng(0).random(truth.shape) < 0.3
    return Case(np.where(hidden, np.nan, truth), truth, hidden, truth.ndim - 1)


def _planted(make: Callable[..., Any]) -> Case:
    truth, observed, oracle, time_axis = make(np.random.default_rng(0))
    least = float(np.sqrt(np.mean((oracle - truth)[~observed] ** 2)))
    return Case(np.where(observed, truth, np.nan), truth, ~observed, time_axis, least=least)


def chosen(options: Options, *more: Callable[[Options], Case]) -> Iterator[tuple[str, str, Case]]:
    """Yield the suite, the name and the data of each case that is asked for."""
    if options.tiny:
        yield "planted", "made-up", made_up()
        return
    known = [(row["suite"], n, partial(load, n, options)) for n, row in _references().items()]
    if options.simulator:
        makers = runpy.run_path(options.simulator)["CASES"]
        known += [("planted", name, partial(_planted, make)) for name, make in makers.items()]
    known += [("", make.__name__, partial(make, options)) for make in more]
    prefixes = tuple(options.cases) or ("",)
    found = [each for each in known if each[0] in options.cases or each[1].startswith(prefixes)]
    if not found:
        names = ", ".join(name for _, name, _ in known)
        raise ValueError(f"No case starts like that. The planted need --simulator. Others: {names}")
    yield from ((suite, name, make()) for suite, name, make in found)
