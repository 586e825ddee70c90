"""One self-contained HTML page on a fill. Every piece of text in it is escaped."""

import base64
import io
import warnings
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from krettah.files.dataset import Dataset
from krettah.imputer import Imputer
from krettah.report.plots import plot_convergence, plot_gaps, plot_series, plot_slice
from krettah.search.describe import short_repr
from pymanopt_tt.linalg import Array

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2530; max-width: 60rem;
       margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem; overflow-wrap: anywhere } h2 { font-size: 1.15rem; margin-top: 2rem }
img { max-width: 100% } .table { overflow-x: auto } table { border-collapse: collapse }
th, td { text-align: left; padding: .2rem 1.2rem .2rem 0; border-bottom: 1px solid #e3e6ea }
th { font-weight: 600 }
"""
_SHOWN = 3
_LONGEST_SERIES = 600


def _figure(height: float) -> Figure:
    return Figure(figsize=(9.6, height), layout="constrained")


def _image(figure: Figure, description: str) -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # labels in scripts that the font lacks
        figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def _table(rows: Iterable[Sequence[Any]]) -> str:
    escaped = ([escape(str(cell)) for cell in row] for row in rows)
    lines = (
        f"<tr><th>{name}</th><td>{'</td><td>'.join(rest)}</td></tr>" for name, *rest in escaped
    )
    return f'<div class="table"><table>{"".join(lines)}</table></div>'


def _slices(before: Array, after: Array) -> str:
    figure, rest = _figure(6.4), tuple(n // 2 for n in before.shape[3:])
    depths = (
        [(before.shape[2] * k // (_SHOWN + 1), *rest) for k in range(1, _SHOWN + 1)]
        if before.ndim > 2
        else [()]
    )
    for depth, column in zip(depths, figure.subplots(2, len(depths), squeeze=False).T, strict=True):
        index = (slice(None), slice(None), *depth)
        known = after[index][~np.isnan(after[index])]
        low, high = np.percentile(known if len(known) else [0], [0.5, 99.5])
        for ax, name, values in zip(column, ("before", "after"), (before, after), strict=True):
            plot_slice(values, index, ax, vmin=low, vmax=high)
            ax.set_title(f"{name} [{', '.join([':', ':', *map(str, depth)])}]")
    return _image(figure, "Slices before and after filling")


def _series(dataset: Dataset, after: Array, axis: int) -> str:
    before, after = np.moveaxis(dataset.values, axis, -1), np.moveaxis(after, axis, -1)
    # The largest series that have both observed entries and gaps.
    gaps = np.isnan(before).mean(axis=-1)
    sizes = np.where((gaps > 0) & (gaps < 1), np.abs(np.nan_to_num(after)).sum(axis=-1), -1.0)
    ranking = np.argsort(-sizes, axis=None)
    chosen = ranking[:: max(len(ranking) // (3 * _SHOWN), 1)][:_SHOWN]
    figure, others = _figure(2.2 * len(chosen)), [k for k in range(before.ndim) if k != axis]
    for flat, (ax,) in zip(chosen, figure.subplots(len(chosen), squeeze=False), strict=True):
        index = np.unravel_index(flat, sizes.shape)
        start = max(int(np.argmax(np.isnan(before[index]))) - _LONGEST_SERIES // 4, 0)
        span = slice(start, start + _LONGEST_SERIES)
        plot_series(before[index][span], after[index][span], ax)
        labelled = dataset.labelled
        names = [
            f"{labelled.names[k]} {labelled.labels[k][i]}" if labelled else f"axis {k} at {i}"
            for k, i in zip(others, index, strict=True)
        ]
        ax.set_title(", ".join(names)[:100], parse_math=False, loc="left")
        ax.set_xlabel(f"steps after step {start}" if start else "step")
    return _image(figure, "Series, with observed and filled values")


def _settings(model: Any) -> str:
    if not isinstance(model, Imputer):
        used = {"ranks": model.ranks_, "n_landmarks": model.n_landmarks_, "alpha": model.alpha_}
        settings = {**model.get_params(), **used, "callback": None}
        return _table((name, short_repr(value)) for name, value in settings.items())
    main = model.settings_[:_SHOWN]
    text = f"<p>Fits averaged: {len(model.settings_)}. Those that weigh most:</p>"
    return text + _table((name, *(short_repr(each[name]) for each in main)) for name in main[0])


def render(title: str, dataset: Dataset, filled: Array, model: Any, notes: Sequence[str]) -> str:
    """Return the page. ``model`` is None if nothing was missing."""
    before = dataset.values
    time_axis = getattr(model, "time_axis_", dataset.time_axis)
    facts = [
        ("Shape", " × ".join(map(str, before.shape))),
        ("Entries filled", f"{np.count_nonzero(np.isnan(before) & ~np.isnan(filled)):,}"),
    ]
    if isinstance(model, Imputer):
        facts += [
            ("Estimated error (NRMSE)", f"{model.estimated_error_:.4g}"),
            (f"Best simple baseline ({model.baseline_})", f"{model.baseline_error_:.4g}"),
        ]
    gaps = _figure(3.6)
    plot_gaps(before, -1 if time_axis is None else time_axis, gaps.subplots())
    volume = dataset.affine is not None or time_axis is None
    sections = {
        "Pattern of gaps": _image(gaps, "Observed entries in black, gaps in white"),
        "Before and after": _slices(before, filled)
        if volume
        else _series(dataset, filled, time_axis or 0),
    }
    if model is not None:
        convergence = _figure(3.2)
        plot_convergence(model, convergence.subplots())
        sections["Convergence"] = _image(convergence, "The progress of the fit")
        sections["Chosen settings"] = _settings(model)
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>"
        f"<h1>{escape(title)}</h1>{_table(facts)}"
        + "".join(f"<p>{escape(note)}</p>" for note in notes)
        + "".join(f"<h2>{name}</h2>{body}" for name, body in sections.items())
        + "</body></html>\n"
    )
