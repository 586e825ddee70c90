"""The tables of numbers that stand beside the verdicts."""

from collections.abc import Iterable, Sequence

import pandas as pd

from experiments.datasets.catalog import title
from experiments.methods import METHODS
from experiments.scores import tuning_ratio
from experiments.verdicts import Runs, lower, tally


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def rivals(table: pd.DataFrame) -> str:
    """Each method's error at the tuning ratio, and one kernel's record against it at all ratios."""
    runs = {key: Runs.of(rows) for key, rows in table.groupby(["dataset", "method", "ratio"])}
    datasets, ratios, usual = table.dataset.unique(), table.ratio.unique(), tuning_ratio(table)

    def cell(dataset: str, method: str) -> str:
        if (dataset, method, usual) not in runs:
            return ""
        own = [ratio for ratio in ratios if (dataset, method, ratio) in runs]
        outcomes = [lower(runs[dataset, "krettah-1", r], runs[dataset, method, r]) for r in own]
        record = "" if method == "krettah-1" else f", {tally(outcomes)}"
        return f"{runs[dataset, method, usual]}{record}"

    methods = [name for name in METHODS if name in set(table.method)]
    rows = [[METHODS[name].label, *(cell(each, name) for each in datasets)] for name in methods]
    return markdown(["Method", *(title(each, short=True) for each in datasets)], rows)


def solvers(table: pd.DataFrame) -> str:
    """Where each solver ended."""
    rows = []
    for (start, solver), traces in table.groupby(["init", "solver"], sort=False):
        ends = traces.groupby("seed").tail(1)
        measures = [Runs.of(ends, column) for column in ("seconds", "steps", "cost", "all")]
        count = f"{ends.converged.sum()} of {len(ends)}"
        rows.append([solver, start, count, *(each._replace(converged=True) for each in measures)])
    return markdown(["Solver", "Start", "Converged", "Seconds", "Steps", "Loss", "NRMSE"], rows)


def ingredients(table: pd.DataFrame) -> str:
    """The errors on hidden entries of the model's own data."""
    datasets = table.dataset.unique()
    named = table.fillna({"kernel": METHODS["impute"].label, "depth": ""})
    rows = [
        [kernel, depth, *(Runs.of(own[own.dataset == each], "hidden") for each in datasets)]
        for (kernel, depth), own in named.groupby(["kernel", "depth"], sort=False)
    ]
    return markdown(["Covariance", "(P, Q)", *map(title, datasets)], rows)
