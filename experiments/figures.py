"""Drawing each figure from its table. Bands span the runs; error bars are one deviation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from experiments import studies
from experiments.datasets.catalog import title
from experiments.methods import METHODS
from experiments.runner import METRICS, Runner
from krettah import plot_l_curve
from krettah.tuning import LCurve

_TUNED = "Settings tuned on the truth"


def _panels(
    table: pd.DataFrame, height: float = 7
) -> tuple[Figure, Iterator[tuple[Axes, str, Any]]]:
    """Make a row per error and a column per data set; yield each panel with its rows."""
    names = list(table.dataset.unique())
    figure = Figure(figsize=(4.4 * len(names) + 0.6, height), layout="constrained")
    axes = figure.subplots(2, len(names), squeeze=False)

    def each() -> Iterator[tuple[Axes, str, Any]]:
        for row, (metric, label) in zip(axes, METRICS.items(), strict=True):
            row[0].set_ylabel(label)
            for ax, name in zip(row, names, strict=True):
                ax.set_title(title(name), fontsize=11)
                rows = table[table.dataset == name]
                yield ax, metric, rows[rows.tuned_for == metric] if "tuned_for" in rows else rows

    return figure, each()


def _band(ax: Axes, rows: pd.DataFrame, x: str, y: str, colour: str, **style: Any) -> None:
    groups = rows.groupby(x)[y]
    mean = groups.mean()
    ax.plot(mean.index, mean, color=colour, marker="o", markersize=3, **style)
    ax.fill_between(mean.index, groups.min(), groups.max(), color=colour, alpha=0.15, linewidth=0)


def _legend(figure: Figure, columns: int) -> None:
    entries = {str(line.get_label()): line for ax in figure.axes[::-1] for line in ax.get_lines()}
    entries = {label: line for label, line in entries.items() if not label.startswith("_")}
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
    )


def against_ratio(table: pd.DataFrame) -> Figure:
    figure, panels = _panels(table, 9)
    for ax, metric, rows in panels:
        for name, method in METHODS.items():
            if len(own := rows[rows.method == name]):
                style = {"linestyle": method.line, "linewidth": 2.4 if name == "impute" else 1.3}
                _band(ax, own, "ratio", metric, method.colour, label=method.label, **style)
        ax.set(xlabel="sampling ratio", xticks=sorted(rows.ratio.unique()), yscale="log")
        wide = rows[metric].max() > 5 * rows[metric].min()
        ax.yaxis.set_major_locator(
            LogLocator(subs=(1, 2, 3, 5) if wide else [k / 2 for k in range(2, 20)])
        )
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(NullFormatter())
    _legend(figure, 4 if table.method.nunique() > 4 else 2)
    figure.suptitle(
        _TUNED + (", except for krettah.impute" if "impute" in set(table.method) else "")
    )
    return figure


def run_times(table: pd.DataFrame) -> Figure:
    figure, panels = _panels(table[table.tuned_for == "all"].drop(columns="tuned_for"), 8.5)
    names = [name for name in METHODS if name in set(table.method)]
    for ax, metric, rows in panels:
        column = "seconds" if metric == "all" else "tuning_seconds"
        times = rows.groupby("method")[column].agg(["mean", "std"]).reindex(names)
        colours = [METHODS[name].colour for name in names]
        ax.barh(range(len(names)), times["mean"], xerr=times["std"], color=colours, ecolor="0.6")
        labels = [METHODS[name].label for name in names] if ax.get_ylabel() else []
        ax.set_yticks(range(len(names)), labels or [""] * len(names))
        ax.set(xscale="log", ylabel="", ylim=(len(names) - 0.4, -0.6))
        ax.set_xlabel(f"CPU seconds, {'one fit' if metric == 'all' else 'with tuning'}")
    return figure


def depth_errors(table: pd.DataFrame) -> Figure:
    figure, panels = _panels(table, 6)
    for ax, metric, rows in panels:
        errors = (
            rows.groupby(["label", "seed"], sort=False)[metric].mean().groupby("label", sort=False)
        )
        ax.errorbar(
            errors.mean().index, errors.mean(), errors.std(), fmt="o", color="black", capsize=3
        )
        ax.set_xlabel("(P, Q)")
    figure.suptitle(f"KReTTaH as written, 1 kernel. {_TUNED}")
    return figure


def sparsity(table: pd.DataFrame) -> Figure:
    names = table.dataset.unique()
    figure = Figure(figsize=(4.8 * len(names), 3.6), layout="constrained")
    for ax, name in zip(
        figure.subplots(1, len(names), squeeze=False, sharey=True)[0], names, strict=True
    ):
        groups = table[(table.dataset == name) & (table.tuned_for == "all")].groupby(
            "label", sort=False
        )
        for shift, side, colour in (-0.2, "u", "0.65"), (0.2, "v", "black"):
            shares, places = groups[f"sparsity_{side}"], np.arange(len(groups)) + shift
            style = {"color": colour, "ecolor": "0.4", "label": side.upper()}
            ax.bar(places, 100 * shares.mean(), 0.4, yerr=100 * shares.std(), **style)
        ax.set_xticks(range(len(groups)), shares.mean().index)
        ax.set(title=title(name), xlabel="(P, Q)")
    figure.axes[0].set_ylabel("entries under 0.001 of the largest, %")
    figure.axes[0].legend(frameon=False)
    return figure


def rank_errors(table: pd.DataFrame) -> Figure:
    figure, panels = _panels(table)
    for ax, metric, rows in panels:
        errors = rows.pivot(index="rank_u", columns="rank_v", values=metric)
        image = ax.imshow(errors, cmap="viridis_r", origin="lower", aspect="auto")
        ax.set_xticks(range(errors.shape[1]), errors.columns)
        ax.set_yticks(range(errors.shape[0]), errors.index)
        ax.set(xlabel="rank of V", ylabel="rank of U")
        figure.colorbar(image, ax=ax, label=METRICS[metric])
    figure.suptitle("KReTTaH as written, (P, Q) = (1, 1), sampling ratio 0.5, one run")
    return figure


def curve_of(table: pd.DataFrame) -> LCurve:
    return LCurve(*(table[column].to_numpy() for column in ("alpha", "fidelity", "penalty")))


def l_curve(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(9.4, 3.9), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot_l_curve(curve_of(table), left)
    for (metric, label), line in zip(METRICS.items(), ("-", "--"), strict=True):
        right.semilogx(table.alpha, table[metric], "o", color="black", linestyle=line, label=label)
    right.set_xlabel("λ")
    right.legend(frameon=False)
    figure.suptitle(f"KReTTaH as written on {title(table.dataset[0])}, one run")
    return figure


def prior_errors(table: pd.DataFrame) -> Figure:
    figure, panels = _panels(table, 6.4)
    for ax, metric, rows in panels:
        for prior, colour in ("divergence", "#3b6ea5"), ("curl", "#b8860b"):
            _band(ax, rows[rows.prior == prior], "weight", metric, colour, label=prior)
        ax.axhline(rows[rows.prior == "none"][metric].mean(), color="black", label="no prior")
        ax.set(xscale="log", xlabel="weight of the prior")
    _legend(figure, 3)
    figure.suptitle("KReTTaH as written, 1 kernel")
    return figure


@dataclass(frozen=True)
class Experiment:
    description: str
    study: Callable[[Runner], pd.DataFrame]
    draw: Callable[[pd.DataFrame], Figure]


FIGURES = {
    "nrmse": Experiment(
        "error against sampling ratio, for every method", studies.comparison, against_ratio
    ),
    "time": Experiment("run time, without and with tuning", studies.comparison, run_times),
    "hadamard": Experiment("the effect of (P, Q) on the error", studies.depths, depth_errors),
    "sparsity": Experiment("sparsity against (P, Q)", studies.depths, sparsity),
    "bandwidth": Experiment("learned against tuned bandwidths", studies.bandwidths, against_ratio),
    "ranks": Experiment("sensitivity to the two ranks", studies.ranks, rank_errors),
    "lcurve": Experiment("the L-curve", studies.ridges, l_curve),
    "priors": Experiment(
        "the effect of the divergence and curl priors", studies.priors, prior_errors
    ),
}
