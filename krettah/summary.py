"""A fitted `Imputer`, in a few lines of text."""

import textwrap
from typing import Any

import numpy as np

from krettah.core.checks import short_repr

_SHOWN_MODELS = 3
_SHOWN_SERIES = 12  # of more series, only the range of their errors is given
_WIDTH = 96


def _wrapped(text: str, first: str = "") -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent="    ")


def series_names(imputer: Any) -> list[str]:
    """Return a name for each entry of ``series_errors_``, in its order."""
    labels = imputer._labels
    axes = [axis for axis in range(len(labels.shape)) if axis not in labels.free]
    each = [
        labels.labels[k] if labels.labels else list(map(str, range(labels.shape[k]))) for k in axes
    ]
    return [
        " ".join(own[i] for own, i in zip(each, index, strict=True))
        for index in np.ndindex(*map(len, each))
    ]


def shares_text(imputer: Any) -> str:
    text = ", ".join(f"{name} {share:.0%}" for name, share in imputer.shares_.items())
    if (combiner := imputer.model_.combiner) is not None and combiner.corrections:
        gain = 1 - imputer.estimated_error_ / imputer.ingredient_errors_["mixture"]
        text += f"; a correction from each gap's surroundings removes {gain:.1%} of the error"
    return text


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
    return [_wrapped(f"By series (RMSE):        {listed}")]


def summarize(imputer: Any) -> str:
    time = "none" if imputer.time_axis_ is None else str(imputer.time_axis_)
    if imputer.periods_:
        time += f", with a period of {' and of '.join(map(str, imputer.periods_))} steps"
    lines = [
        f"Estimated error (NRMSE): {imputer.estimated_error_:.4g}",
        *_series_line(imputer),
        f"Best simple baseline:    {imputer.baseline_error_:.4g} ({imputer.baseline_})",
        f"Time axis: {time}",
        _wrapped(f"Shares: {shares_text(imputer)}"),
    ]
    for name, part in imputer.model_.parts.items():
        if part.settings:
            lines += [
                f"{name} averages {len(part.settings)} of {len(part.trials)} fits; the main ones:"
            ]
        for settings in part.settings[:_SHOWN_MODELS]:
            text = ", ".join(f"{key}={short_repr(value)}" for key, value in settings.items())
            lines.append(_wrapped(text, "  - "))
    return "\n".join(lines)
