"""The README's picture: a gap being filled, and the published errors beside their references."""

from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from experiments.benchmarks.results import read
from experiments.benchmarks.suites import SUITES
from krettah import Imputer

_GAP = slice(35, 60)


def _gap(ax: Any) -> None:
    with files("krettah").joinpath("demo_traffic.npz").open("rb") as stream:
        truth = np.load(stream)["flows"].astype(float)
    data = np.where(np.random.default_rng(0).random(truth.shape) < 0.1, np.nan, truth)
    road = int(np.argmax(truth.sum(axis=(1, 2))))
    data[road, _GAP, 0] = np.nan
    imputer = Imputer(time_axis=1, random_state=0)
    filled = imputer.fit_transform(data)[road, :, 0]
    lower, upper = (bound[road, :, 0] for bound in imputer.interval(data))
    steps, hidden = np.arange(len(filled)), np.isnan(data[road, :, 0])
    ax.fill_between(steps, lower, upper, color="C1", alpha=0.25, lw=0, label="90% interval")
    ax.plot(steps, filled, color="C1", label="filled")
    ax.plot(steps, data[road, :, 0], ".-", color="0.15", label="observed")
    ax.plot(steps[hidden], truth[road, hidden, 0], "x", color="C0", ms=4, label="hidden truth")
    ax.set(xlabel="time step", ylabel="vehicles", title="The busiest road of the simulated demo")
    ax.legend(frameon=False)


def _ratios(ax: Any) -> None:
    for k, name in enumerate(SUITES):
        ratios = [float(row["Ratio"]) for row in read(name)]
        ax.plot(ratios, np.linspace(k - 0.2, k + 0.2, len(ratios)), "o", ms=4, color="C1")
    ax.axvline(1, color="0.15", lw=1)
    ax.set_xscale("log")
    ax.xaxis.set_minor_locator(NullLocator())
    low, high = ax.get_xlim()
    ticks = [tick for tick in (0.25, 0.5, 0.7, 1, 1.5, 2, 4, 8) if low < tick < high]
    ax.set_xticks(ticks, map(str, ticks))
    labels = [f"{suite.title}\nagainst {suite.reference}" for suite in SUITES.values()]
    ax.set_yticks(range(len(SUITES)), labels)
    ax.invert_yaxis()
    ax.set(xlabel="error over the reference's; lower is better", title="Every case")


def draw(path: Path) -> None:
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    _gap(left)
    _ratios(right)
    figure.savefig(path, dpi=110)
