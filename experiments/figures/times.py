"""What the methods cost, and how fast each solver descends."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.datasets.catalog import title
from experiments.figures import layout
from experiments.methods import METHODS
from experiments.paper_model import SOLVERS, STARTS
from experiments.scoring import METRICS

_COSTS = {"seconds": "CPU seconds of one fit", "tuning_seconds": "CPU seconds of all the tuning"}
_SHOWN_RANGE = 15  # a random start's first losses would flatten all the rest
_SOLVER_LOOKS = (("#000000", "x"), ("#d55e00", "^"), ("#0072b2", "o"), ("#009e73", "s"))


def run_times(table: pd.DataFrame) -> Figure:
    datasets = table.dataset.unique()
    names = [name for name in METHODS if name in set(table.method)]
    figure, axes = layout.grid(2, len(datasets), 8.5)
    for row, (column, label) in zip(axes, _COSTS.items(), strict=True):
        for ax, dataset in zip(row, datasets, strict=True):
            mean, bars = layout.spans(table[table.dataset == dataset].groupby("method")[column])
            places = [names.index(name) for name in mean.index]
            colours = [METHODS[name].colour for name in mean.index]
            ax.errorbar(mean, places, xerr=bars, fmt="none", ecolor="0.55")
            ax.scatter(mean, places, color=colours, zorder=3)
            ax.grid(axis="y", color="0.9")
            labels = [METHODS[name].label if ax is row[0] else "" for name in names]
            ax.set_yticks(range(len(names)), labels)
            ax.set(xscale="log", xlabel=label, ylim=(len(names) - 0.4, -0.6))
            layout.name_panel(ax, title(dataset))
        limits = [ax.get_xlim() for ax in row]
        for ax in row:
            ax.set_xlim(np.min(limits), np.max(limits))
    return figure


def solvers(table: pd.DataFrame) -> Figure:
    """Each run is a line."""
    figure, axes = layout.grid(2, len(STARTS), 7, 4.2)
    for row, (column, label) in zip(axes, (("cost", "loss"), ("all", METRICS["all"])), strict=True):
        row[0].set_ylabel(label)
        for ax, (start, text) in zip(row, STARTS.items(), strict=True):
            for solver, (colour, marker) in zip(SOLVERS, _SOLVER_LOOKS, strict=True):
                style = {"color": colour, "marker": marker, "markevery": 0.2, "label": solver}
                runs = table[(table.init == start) & (table.solver == solver)]
                for _, run in runs.groupby("seed"):
                    ax.plot(run.seconds, run[column], lw=0.9, fillstyle="none", **style)
            ax.set(xscale="log", xlabel="CPU seconds", yscale="log")
            least, most = table[column].min(), table[table.init == start][column].max()
            ax.set_ylim(0.95 * least, min(1.05 * most, _SHOWN_RANGE * least))
            layout.log_errors(ax)
            layout.name_panel(ax, text)
    layout.legend(figure, 4)
    return figure
