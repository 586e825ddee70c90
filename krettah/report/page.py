"""One self-contained HTML page on a fill. Every piece of text in it is escaped."""

import base64
import io
import warnings
from collections.abc import Iterable, Sequence
from html import escape
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from krettah.formats.dataset import Dataset
from krettah.imputer import Imputer
from krettah.report.plots import plot_convergence, plot_gaps, plot_series, plot_slice
from krettah.report.series import SeriesView
from krettah.report.words import in_words
from krettah.summary import verdict
from pymanopt_tt.linalg import Array

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2530; max-width: 60rem;
       margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem; overflow-wrap: anywhere } h2 { font-size: 1.15rem; margin-top: 2rem }
img { max-width: 100% } .table { overflow-x: auto } table { border-collapse: collapse }
th, td { text-align: left; padding: .2rem 1.2rem .2rem 0; border-bottom: 1px solid #e3e6ea }
th { font-weight: 600 }
"""
_SEARCH_CAPTION = (
    "Each dot below is one of those models, scored on the readings by which they were chosen. The "
    "lines are scored on other readings, which may be harder or easier."
)
_SHOWN = 3
_SERIES_SHOWN = 4
_COMPARED = 300  # series among which those are chosen
_LONGEST_SERIES = 400
_LISTED = 60
_NAMED_ROWS = 30
_TIME_TICKS = 5
_LABEL = 28  # characters


class Band(NamedTuple):
    """The bounds of an interval, in the data's shape."""

    level: float
    lower: Array
    upper: Array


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


def _paragraphs(texts: Iterable[str]) -> str:
    return "".join(f"<p>{escape(text)}</p>" for text in texts)


def _slices(before: Array, after: Array) -> str:
    filled = np.count_nonzero(np.isnan(before) & ~np.isnan(after), axis=(0, 1, 2)[: before.ndim])
    figure, rest = _figure(6.4), np.unravel_index(np.argmax(filled), np.shape(filled))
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


def _label_times(ax: Any, view: SeriesView, first: int, count: int) -> None:
    ticks = np.unique(np.linspace(0, count - 1, _TIME_TICKS).round().astype(int))
    texts = [view.time(first + tick) for tick in ticks]
    for zeros in " 00:00:00", ":00":
        if all(text.endswith(zeros) for text in texts):
            texts = [text.removesuffix(zeros) for text in texts]
    ax.set_xticks(ticks, [text[:_LABEL] for text in texts], parse_math=False, fontsize=9)
    ax.set_xlabel("")


def _gap_map(view: SeriesView) -> str:
    matrix = view.matrix(view.dataset.values)
    rows = np.unique(np.linspace(0, len(matrix) - 1, _NAMED_ROWS).round().astype(int))
    figure = _figure(1.4 + 0.17 * len(rows))
    ax = plot_gaps(matrix, 1, figure.subplots())
    ax.set_yticks(rows, [view.name(row)[:_LABEL] for row in rows], parse_math=False, fontsize=8)
    ax.set_ylabel("")
    _label_times(ax, view, 0, matrix.shape[1])
    caption = "Readings are dark, and gaps are white."
    return _paragraphs([caption]) + _image(figure, caption)


def _varied(before: Array, after: Array) -> list[int]:
    """Return some series with both readings and gaps, each least like those before it."""
    gaps = np.isnan(before).mean(axis=1)
    rows = np.flatnonzero((gaps > 0) & (gaps < 1)) if gaps.any() else np.arange(len(gaps))
    rows = rows[np.argsort(-gaps[rows], kind="stable")][:: len(rows) // _COMPARED + 1]
    shapes = np.nan_to_num(after[rows] / (np.nanmax(np.abs(after)) or 1))
    shapes = shapes - shapes.mean(axis=1, keepdims=True)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + np.finfo(float).tiny
    chosen, likeness = [], np.zeros(len(rows))
    for _ in range(min(_SERIES_SHOWN, len(rows))):
        chosen.append(int(np.argmin(likeness)))
        likeness = np.maximum(likeness, np.abs(shapes @ shapes[chosen[-1]]))
        likeness[chosen] = np.inf
    return sorted(rows[chosen])


def _series(view: SeriesView, filled: Array, band: Band | None) -> str:
    before, after = view.matrix(view.dataset.values), view.matrix(filled)
    chosen = _varied(before, after) or [0]
    bounds = [] if band is None else [view.matrix(band.lower), view.matrix(band.upper)]
    figure = _figure(2.2 * len(chosen))
    for row, (ax,) in zip(chosen, figure.subplots(len(chosen), squeeze=False), strict=True):
        gaps = np.isnan(before[row])
        after_reading = np.argmax(gaps & (np.cumsum(~gaps) > 0))
        start = int(
            np.clip(after_reading - _LONGEST_SERIES // 4, 0, max(len(gaps) - _LONGEST_SERIES, 0))
        )
        span = slice(start, start + _LONGEST_SERIES)
        plot_series(
            before[row, span], after[row, span], ax, [bound[row, span] for bound in bounds] or None
        )
        ax.set_title(view.name(row)[:100], parse_math=False, loc="left")
        ax.set_ylabel(view.unit(row)[:_LABEL], parse_math=False)
        _label_times(ax, view, start, len(gaps[span]))
    texts = [f"The bands should hold {100 * band.level:g}% of the missing values."] if band else []
    if (length := before.shape[1]) > _LONGEST_SERIES:
        texts.append(
            f"Each plot shows {_LONGEST_SERIES} of {length:,} steps, from near its first gap."
        )
    if len(before) > len(chosen):
        texts.append(f"These are {len(chosen)} of {len(before):,} series.")
    return _image(figure, "Series, with observed and filled values") + _paragraphs(texts)


def _by_series(view: SeriesView, filled: Array, model: Any) -> str:
    gaps = np.count_nonzero(view.matrix(np.isnan(view.dataset.values) & ~np.isnan(filled)), axis=1)
    length = filled.size // len(gaps)
    errors, baselines = (np.ravel(x) for x in (model.series_errors_, model.series_baseline_errors_))
    rows = np.sort(np.argsort(-gaps, kind="stable")[:_LISTED])
    lines = [
        (
            view.name(k),
            f"{gaps[k]:,} ({gaps[k] / length:.0%})",
            f"{errors[k]:.3g} {view.unit(k)}".strip(),
            f"{baselines[k]:.3g} {view.unit(k)}".strip(),
        )
        for k in rows
    ]
    text = (
        "The typical error is the root mean square on readings that were hidden for the test, in "
        "the series' own units. Beside it is that of the best simple method, such as a line."
    )
    text += f" These are the {_LISTED} series with the most gaps." * (len(gaps) > _LISTED)
    return _paragraphs([text]) + _table(
        [("Series", "Gaps", "Typical error", "Simple method"), *lines]
    )


def _progress(model: Any) -> str:
    if isinstance(model, Imputer) and not model.trials_:
        return ""
    plot_convergence(model, (figure := _figure(3.2)).subplots())
    caption = _paragraphs([_SEARCH_CAPTION] * isinstance(model, Imputer))
    return caption + _image(figure, "The progress of the fit")


def render(
    title: str,
    command: str,
    dataset: Dataset,
    filled: Array,
    band: Band | None,
    model: Any,
    notes: Sequence[str],
) -> str:
    """Return the page. ``model`` is None if nothing was missing."""
    before, view = dataset.values, SeriesView.of(dataset, model)
    facts = [
        ("Shape", " × ".join(map(str, before.shape))),
        ("Entries filled", f"{np.count_nonzero(np.isnan(before) & ~np.isnan(filled)):,}"),
    ]
    opening = [verdict(model)] if isinstance(model, Imputer) else []
    if isinstance(model, Imputer):
        facts += [
            ("Estimated error (NRMSE)", f"{model.estimated_error_:.2%} of the values' size"),
            (f"Best simple method ({model.baseline_})", f"{model.baseline_error_:.2%}"),
        ]
    timed = getattr(model, "time_axis_", dataset.time_axis) is not None or dataset.labelled
    image = (dataset.affine is not None or not timed) and before.ndim > 1
    sections = {
        "Where the gaps are": _gap_map(view),
        "Before and after": _slices(before, filled) if image else _series(view, filled, band),
    }
    if not image and np.size(getattr(model, "series_errors_", ())) == len(view.matrix(before)):
        sections["Each series"] = _by_series(view, filled, model)
    if model is not None:
        sections["How the gaps were filled"] = _paragraphs(in_words(model)) + _progress(model)
    sections["How to repeat this"] = _table(
        [("Command", command), ("Version", f"krettah {version('krettah')}")]
    )
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>"
        f"<h1>{escape(title)}</h1>{_paragraphs(opening)}{_table(facts)}{_paragraphs(notes)}"
        + "".join(f"<h2>{name}</h2>{body}" for name, body in sections.items())
        + "</body></html>\n"
    )
