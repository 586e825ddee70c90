"""A fitted `Imputer`, in a few lines of text."""

import textwrap
from collections.abc import Iterable
from math import prod
from typing import Any

import numpy as np

from krettah.core.checks import short_repr
from krettah.core.gaps import DEPTH_CLASSES, strata

_SHOWN_MODELS = 3
_SHOWN_SERIES = 12  # of more series, only the range of their errors is given
_NAMED = 5
_WIDTH = 96
_BETTER = 0.02  # a smaller gain over a simple method is a tie
_POOR = 0.9  # of a series' standard deviation
_HARD, _NOTABLE = 2.5, 0.15  # times the error beside a reading; and of a standard deviation
_KINDS = {
    "angle": "is an angle",
    "total": "never falls",
    "code": "takes a few values",
    "driver": "keeps its gaps",
    "reading": "is zero at some times of day",
    "plain": "is plain",
}


def _wrapped(text: str, first: str = "") -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent="    ")


def series_names(imputer: Any, rows: Iterable[int] | None = None) -> list[str]:
    """Return a name for some entries of ``series_errors_``, or for all."""
    labels = imputer._labels
    axes = [axis for axis in range(len(labels.shape)) if axis not in labels.free]
    shape = [labels.shape[axis] for axis in axes]

    def name(row: int) -> str:
        index = zip(axes, np.unravel_index(row, shape), strict=True)
        return " ".join(str(labels.labels[k][i] if labels.labels else i) for k, i in index)

    return list(map(name, range(prod(shape)) if rows is None else rows))


def shares_text(imputer: Any) -> str:
    text = ", ".join(f"{name} {share:.0%}" for name, share in imputer.shares_.items() if share)
    combiner = (imputer.model_ if imputer._tiled is None else imputer._tiled.job.plan).combiner
    if combiner is not None and combiner.corrections:
        gain = 1 - imputer.estimated_error_ / imputer.ingredient_errors_["mixture"]
        text += "; a correction from each gap's surroundings "
        text += f"removes {gain:.1%} of the error" if gain > 0 else "is added"
    return text


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED:,} more" * (len(names) > _NAMED)


def _doubts(imputer: Any) -> list[str]:
    """Return what the fill should not be trusted with."""
    stack, found = imputer.model_, list[str]()
    if (facts := stack.series) is None or stack.combiner is None or stack.gap_values is None:
        return found
    gaps = ~np.isnan(stack.gap_values)
    gaps.reshape(-1)[imputer._outliers] = False
    wanted = np.count_nonzero(gaps, axis=tuple(facts.axes.within)).reshape(-1) > 0
    relative = np.ravel(imputer.series_errors_) / (facts.levels.scale * facts.levels.peak)
    kinds = {
        "little better than the series' mean": facts.fitted & (relative > _POOR),
        "taken from other series alone, as nothing is observed": ~facts.fitted,
    }
    for kind, chosen in kinds.items():
        if len(rows := np.flatnonzero(chosen & wanted)):
            names = series_names(imputer, rows) if len(wanted) > 1 else ["this series"]
            found.append(f"The fill is {kind} in {_listed(names)}.")
    sizes = np.mean([spread.strata for spread in stack.combiner.spreads], axis=0)
    fitted = facts.fitted.reshape(gaps.any(tuple(facts.axes.within), keepdims=True).shape)
    classes = strata(~gaps, facts.axes)[gaps & fitted]
    counts = np.bincount(classes, minlength=len(sizes))
    for first, where in (0, "in gaps"), (DEPTH_CLASSES, "in outages of all series"):
        own = slice(first, first + DEPTH_CLASSES)
        hard = (sizes[own] > max(_HARD * sizes[0], _NOTABLE)) & (counts[own] > 0)
        if hard.any() and (depth := 2 ** int(np.argmax(hard)) // 2):
            found.append(f"Trust it least {where}, over {depth} steps from a reading.")
        elif hard.any():
            found.append(f"Trust it least {where}.")
    return found


def _opening(imputer: Any) -> str:
    error, simple = imputer.estimated_error_, imputer.baseline_error_
    if not np.isfinite(error):
        return "There are too few readings to test the fill. Do not rely on it."
    gain, rival = 1 - error / (simple or np.inf), f"the best simple method ({imputer.baseline_})"
    better = simple and gain > _BETTER
    against = f"{min(gain, 0.99):.0%} less than {rival}" if better else f"no less than {rival}"
    share = f"{100 * error:.2g}% of" if error < 0.995 else "as much as"
    opening = f"On readings hidden for a test, the fill is off by {share} the values' size"
    return f"{opening}, which is {against}."


def verdict(imputer: Any) -> str:
    """Say in plain words how good the fill is, against what, and what not to trust."""
    sentences = [_opening(imputer), *_doubts(imputer)]
    if len(outliers := imputer._outliers) and (facts := imputer.model_.series) is not None:
        rows = np.unique(facts.axes.locate(outliers, imputer.model_.shape)[0])
        where = f" in {_listed(series_names(imputer, rows))}" * (len(facts.fitted) > 1)
        sentences.append(
            f"Readings that look wrong were left out of the fit and kept as they are: "
            f"{len(outliers):,}{where}."
        )
    return " ".join(sentences)


def _series_line(imputer: Any) -> list[str]:
    errors = np.ravel(imputer.series_errors_)
    if imputer.model_.combiner is None:
        return []
    if 1 < len(errors) <= _SHOWN_SERIES:
        listed = ", ".join(
            f"{n} {e:.3g}" for n, e in zip(series_names(imputer), errors, strict=True)
        )
    elif len(errors) > 1:
        listed = "{:.3g} to {:.3g}, median {:.3g}".format(*np.quantile(errors, [0, 1, 0.5]))
    else:
        listed = f"{errors[0]:.3g}"
    return [_wrapped(f"Typical error by series: {listed}")]


def _lines(imputer: Any, opening: str, series: list[str]) -> list[str]:
    return [
        textwrap.fill(opening, _WIDTH),
        f"Estimated error (NRMSE): {imputer.estimated_error_:.4g}, the error over the values' size",
        *series,
        f"Best simple baseline:    {imputer.baseline_error_:.4g} ({imputer.baseline_})",
        _wrapped(f"Shares: {shares_text(imputer)}"),
    ]


def summarize_tiles(imputer: Any, tiling: Any, details: bool) -> str:
    sides = " x ".join(map(str, tiling.sides))
    lines = _lines(imputer, _opening(imputer), [])
    lines.append(f"Tiles: {prod(tiling.counts):,} of {sides}; the errors are those of a sample.")
    return "\n".join(lines + [f"Time axis: {imputer.time_axis_}"] * details)


def summarize(imputer: Any, details: bool) -> str:
    time = "none" if imputer.time_axis_ is None else str(imputer.time_axis_)
    if imputer.periods_:
        time += f", with a period of {' and of '.join(map(str, imputer.periods_))} steps"
    lines = _lines(imputer, verdict(imputer), _series_line(imputer))
    if kinds := [f"{each['name']} {_KINDS[each['kind']]}" for each in imputer._kinds.columns]:
        lines.append(_wrapped(f"Columns: {_listed(kinds)}."))
    if not details:
        return "\n".join(lines)
    lines.append(f"Time axis: {time}")
    for name, part in imputer.model_.parts.items():
        if part.settings:
            lines += [
                f"{name} averages {len(part.settings)} of {len(part.trials)} fits; the main ones:"
            ]
        for settings in part.settings[:_SHOWN_MODELS]:
            text = ", ".join(f"{key}={short_repr(value)}" for key, value in settings.items())
            lines.append(_wrapped(text, "  - "))
    return "\n".join(lines)
