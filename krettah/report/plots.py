"""Plots of gaps, fills and fits. Each draws on ``ax``, or on a new figure, and returns the axes."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from krettah.core.observations import check_axis
from pymanopt_tt.linalg import Array

_OBSERVED, _FILLED, _GAP = "#1f3b57", "#e07b22", "#d9d9d9"
_PIXELS = 600


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _numbers(data: Any) -> Array:
    return (
        np.ma.filled(data.astype(float), np.nan) if np.ma.isMaskedArray(data) else np.asarray(data)
    )


def plot_gaps(data: Any, time_axis: int = -1, ax: Axes | None = None) -> Axes:
    """Show which entries are observed (dark), with one row per series."""
    ax, values = _axes(ax), _numbers(data)
    axis = check_axis(time_axis, values.ndim, "time_axis")
    seen = np.moveaxis(~np.isnan(values), axis, -1).reshape(-1, values.shape[axis])
    extent = (-0.5, seen.shape[1] - 0.5, len(seen) - 0.5, -0.5)
    shown = seen[:: len(seen) // _PIXELS + 1, :: seen.shape[1] // (2 * _PIXELS) + 1]
    ax.imshow(
        shown, "Greys", vmin=0, vmax=1.25, aspect="auto", interpolation="nearest", extent=extent
    )
    ax.set(xlabel=f"index along axis {axis}", ylabel="series", title=f"{seen.mean():.1%} observed")
    return ax


def plot_slice(
    data: Any, index: tuple[Any, ...] | None = None, ax: Axes | None = None, **style: Any
) -> Axes:
    """Show a two-dimensional slice, with its gaps in grey.

    Args:
        data: An array with NaN in any gaps.
        index: Selects the slice. By default, the middle of every axis after the first two.
        ax: Where to draw.
        **style: For ``imshow``, such as ``vmin`` and ``vmax``.
    """
    ax, values = _axes(ax), _numbers(data)
    picture = values[(..., *(n // 2 for n in values.shape[2:])) if index is None else index]
    if picture.ndim != 2:
        raise ValueError(f"index must leave two axes, not {picture.ndim}")
    colours = colormaps["viridis"].with_extremes(bad=_GAP)
    ax.imshow(picture, **{"cmap": colours, "aspect": "auto", "interpolation": "nearest", **style})
    return ax


def plot_series(observed: Any, filled: Any, ax: Axes | None = None, interval: Any = None) -> Axes:
    """Show one series: its observed values, those filled in, and any ``(lower, upper)`` bounds."""
    ax, before, after = _axes(ax), _numbers(observed), _numbers(filled)
    if before.ndim != 1 or before.shape != after.shape:
        raise ValueError("Give one series, before and after filling, such as data[3, :, 0]")
    steps, gaps = np.arange(len(before)), np.isnan(before)
    ax.plot(steps, after, color="0.75", linewidth=0.8)
    ax.plot(steps[~gaps], before[~gaps], ".", color=_OBSERVED, markersize=4, label="observed")
    ax.plot(steps[gaps], after[gaps], ".", color=_FILLED, markersize=4, label="filled")
    if interval is not None:
        lower, upper = (_numbers(bound)[gaps] for bound in interval)
        ax.vlines(steps[gaps], lower, upper, _FILLED, alpha=0.3, linewidth=2, label="interval")
    ax.set_xlabel("step")
    ax.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return ax


def plot_convergence(model: Any, ax: Axes | None = None) -> Axes:
    """Show a fitted `KReTTaH`'s cost by step, or an `Imputer`'s held-out error by fit."""
    ax = _axes(ax)
    model._fitted_model()
    if hasattr(model, "trials_"):
        errors = np.array([trial["error"] for trial in model.trials_])
        ax.plot(errors, ".", color=_OBSERVED, markersize=3, label="one fit")
        ax.axhline(model.estimated_error_, color=_FILLED, label="final average")
        ax.axhline(model.baseline_error_, color="0.5", linestyle="--", label=model.baseline_)
        ax.set(xlabel="fit", ylabel="held-out NRMSE")
        ax.legend(loc="upper right")
    else:
        errors = np.array([record["cost"] for record in model.history_])
        ax.plot(errors, color=_OBSERVED)
        ax.set(xlabel="step", ylabel="cost")
    if (errors > 0).all():
        ax.set_yscale("log")
    return ax


def plot_l_curve(curve: Any, ax: Axes | None = None) -> Axes:
    """Show the result of `l_curve`, with its corner marked."""
    ax, corner = _axes(ax), curve.alphas == curve.corner
    ax.loglog(
        curve.fidelity[curve.alive], curve.penalty[curve.alive], "o-", color=_OBSERVED, markersize=4
    )
    label = f"corner, λ = {curve.corner:.3g}"
    ax.loglog(curve.fidelity[corner], curve.penalty[corner], "o", color=_FILLED, label=label)
    ax.set(xlabel="data term F", ylabel="size of the factors, H / λ")
    ax.legend(frameon=False)
    return ax
