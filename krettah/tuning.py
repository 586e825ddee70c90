"""The paper's tools for choosing settings: grid search and the L-curve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy import sparse
from sklearn.base import clone
from sklearn.model_selection import ParameterGrid

from krettah.core.baselines import relative_error
from krettah.core.checks import draw_seed
from krettah.core.containers import Input
from krettah.core.holdout import hold_out
from krettah.core.observations import Observations
from krettah.estimator import KReTTaH
from pymanopt_tt.linalg import Array


@dataclass(frozen=True)
class GridSearch:
    """The best settings, a model fitted with them on all the data, and every setting's error."""

    best_params: dict[str, Any]
    best_estimator: KReTTaH
    results: list[dict[str, Any]]


def _score(model: KReTTaH, train: Observations, test: Observations) -> float:
    listed = (train.values, np.unravel_index(train.positions, train.shape))
    model.fit(sparse.coo_array(listed, shape=train.shape))
    estimate = model.predict(np.column_stack(np.unravel_index(test.positions, test.shape)))
    return relative_error(estimate, test.values)


def _variant(estimator: KReTTaH, source: Input, **params: Any) -> KReTTaH:
    model = clone(estimator).set_params(**params)
    if np.iterable(rows := model.row_axes):
        rows = [rows] if isinstance(rows, str) else rows
        model.set_params(
            row_axes=[source.axis(k, "row_axes") if isinstance(k, str) else k for k in rows]
        )
    return model.set_params(time_axis=source.axis(model.time_axis, "time_axis"))


def grid_search(
    estimator: KReTTaH,
    grid: Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Sequence[Any]]],
    data: Any,
    mask: Any = None,
    *,
    truth: Any = None,
    n_jobs: int | None = None,
    random_state: Any = 0,
) -> GridSearch:
    """Fit every combination of some settings, and keep the one with the lowest NRMSE.

    Args:
        estimator: Gives the settings that are not searched. It is not changed.
        grid: Lists of values by argument name, as for scikit-learn's ``ParameterGrid``.
        data: As for `KReTTaH.fit`.
        mask: True where observed.
        truth: The complete tensor, to score all entries against as the paper does. The error is
            then no fair estimate. By default a tenth of the observed entries is held out.
        n_jobs: How many fits joblib runs at once.
        random_state: Seeds the held-out entries.
    """
    source, settings = estimator._input(data, None, mask), list(ParameterGrid(grid))
    train = source.observations
    if not settings or len(train) < 2:
        raise ValueError("Grid search needs at least one setting and two observed entries")
    if truth is None:
        held = hold_out(train, 0.1, draw_seed(random_state))
        train, test = train.subset(~held), train.subset(held)
    elif (test := estimator._input(truth, None, None).observations).shape != train.shape:
        raise ValueError(f"truth must have the data's shape, {train.shape}, not {test.shape}")
    errors = Parallel(n_jobs)(
        delayed(_score)(_variant(estimator, source, **params), train, test) for params in settings
    )
    best = settings[int(np.nanargmin(errors))]
    results = [{**params, "error": error} for params, error in zip(settings, errors, strict=True)]
    return GridSearch(best, clone(estimator).set_params(**best).fit(data, mask=mask), results)


@dataclass(frozen=True)
class LCurve:
    """The data term against the factors' size, as the ridge varies.

    Attributes:
        alphas: The ridges, increasing.
        fidelity: The paper's F at each.
        penalty: Half the factors' squared norms at each: the paper's H without its λ.
    """

    alphas: Array
    fidelity: Array
    penalty: Array

    @property
    def alive(self) -> Array:
        """False where the ridge made the model vanish, which sends the curve down for ever."""
        return (self.penalty > 1e-3 * np.median(self.penalty)) | (np.arange(len(self.alphas)) < 3)

    @property
    def corner(self) -> float:
        """The ridge whose point, on log scales, lies farthest below the chord between the ends."""
        sizes = np.column_stack([self.fidelity, self.penalty])
        points = np.log(np.maximum(sizes[self.alive], np.finfo(float).tiny))
        chord, offsets = points[-1] - points[0], points - points[0]
        depths = chord[1] * offsets[:, 0] - chord[0] * offsets[:, 1]
        return float(self.alphas[self.alive][1 + np.argmax(depths[1:-1])])


def _last_record(model: KReTTaH, data: Any, mask: Any) -> dict[str, float]:
    return model.fit(data, mask=mask).history_[-1]


def l_curve(
    estimator: KReTTaH,
    alphas: Sequence[float],
    data: Any,
    mask: Any = None,
    *,
    n_jobs: int | None = None,
) -> LCurve:
    """Fit at each of three or more ridges, and return the curve. `plot_l_curve` draws it."""
    ridges = np.unique(np.asarray(alphas, float))
    if len(ridges) < 3 or not ridges[0] > 0:
        raise ValueError("An L-curve needs at least three different alphas, all above zero")
    records = Parallel(n_jobs)(
        delayed(_last_record)(clone(estimator).set_params(alpha=alpha), data, mask)
        for alpha in ridges
    )
    fidelity, ridge = (
        np.array([record[key] for record in records]) for key in ("fidelity", "ridge")
    )
    return LCurve(ridges, fidelity, ridge / ridges)
