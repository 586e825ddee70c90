"""What held-out entries say of the fills: which are worth keeping, and how much they err."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from krettah.core.baselines import simple_fills
from krettah.core.series import Levels
from krettah.core.weights import tempering
from krettah.stacking.combiner import cross_fitted_mixture
from krettah.stacking.evidence import Evidence
from krettah.stacking.mixture import Mixture, Roles
from krettah.stacking.survey import Survey
from pymanopt_tt.linalg import Array

_LEAST_GAIN = 0.006  # of the squared error
_SERIES_PRIOR = 0.5  # entries of the pooled error in each series' own


def helpful(
    evidence: Evidence, weights: Array, roles: Roles, doubted: Sequence[str], significance: float
) -> Evidence:
    """Return the evidence without those of the doubted ingredients that add nothing.

    One is kept if it lowers the mixture's cross-fitted error by ``significance`` standard errors.
    """
    kept = [name for name in evidence.fills if name not in doubted] or [doubted[0]]
    sizes = np.sqrt(weights) * roles.units(evidence)

    def errors(names: Sequence[str]) -> Array:
        return sizes * (
            cross_fitted_mixture(evidence.only(names), weights, roles)[2] - evidence.truth
        )

    before = errors(kept)
    for name in [name for name in doubted if name not in kept]:
        after = errors([*kept, name])
        factors = tempering(np.maximum(np.abs(before), np.abs(after)), evidence.gaps) ** 2
        gains = np.bincount(evidence.gaps, factors * (before**2 - after**2))
        needed = max(_LEAST_GAIN * factors @ before**2, significance * np.linalg.norm(gains))
        if gains.sum() > needed:
            kept, before = [*kept, name], after
    return evidence.only(kept)


@dataclass(frozen=True)
class Scores:
    """Errors on held-out entries that chose nothing, weighted to be as hard as the real gaps.

    Attributes:
        error: The NRMSE.
        series_errors: Each series' RMSE, in the data's units.
        series_baselines: The same for the simple method that suits it best.
        baselines: The NRMSE of each simple method.
        parts: The NRMSE of each ingredient alone, and of their mixture.
    """

    error: float
    series_errors: Array
    series_baselines: Array
    baselines: dict[str, float]
    parts: dict[str, float]


def score(
    levels: Levels, evidence: Evidence, weights: Array, errors: Array, parts: dict[str, Array]
) -> Scores:
    """Score standardised errors. Tuned entries count only if there are no others."""
    series, fresh = evidence.series, ~evidence.tuned & ~evidence.probes
    weights = weights * (fresh if fresh.any() else 1)
    scale, truth = levels.scale[series], evidence.shift + evidence.stretch * evidence.truth
    size = np.sqrt(weights @ (levels.offset[series] + scale * truth) ** 2)

    def relative(each: Array) -> float:
        norm = np.sqrt(weights @ (scale * evidence.stretch * each) ** 2)
        return float(norm / size if size else norm * levels.peak)

    def by_series(each: Array) -> Array:
        each = evidence.stretch * each
        count, pooled = len(levels.scale), weights @ each**2 / weights.sum()
        squares = np.bincount(series, weights * each**2, count) + _SERIES_PRIOR * pooled
        means = squares / (np.bincount(series, weights, count) + _SERIES_PRIOR)
        return np.sqrt(means) * levels.scale * levels.peak

    simple = {name: fill - evidence.truth for name, fill in evidence.simple.items()}
    return Scores(
        relative(errors),
        by_series(errors),
        np.min(list(map(by_series, simple.values())), axis=0),
        {name: relative(each) for name, each in simple.items()},
        {name: relative(each) for name, each in parts.items()},
    )


def errors_alone(
    mixture: Mixture, evidence: Evidence, weights: Array, roles: Roles
) -> dict[str, Array]:
    """Return the errors of each ingredient's best fill."""
    alone, sizes = {}, roles.units(evidence)[:, None]
    for name, fills in mixture.averaged(evidence).items():
        own = fills - evidence.truth[:, None]
        alone[name] = own[:, np.argmin(weights @ (own * sizes) ** 2)]
    return alone


def with_errors(
    scores: Scores, survey: Survey, filled: Array, errors: Array, plain: float | None = None
) -> Scores:
    """Count gaps that the folds could not judge.

    Args:
        scores, survey, filled: Of the whole.
        errors: Broadcasts against the data: the RMSE to expect in those gaps, and NaN elsewhere.
        plain: That of the simple methods there. None takes the errors of their own fills.
    """
    axes, peak, gaps = survey.axes, survey.levels.peak, ~survey.data.mask()
    own = gaps & ~np.isnan(errors)
    others = gaps & ~own & (True if survey.domain is None else survey.domain)
    if not own.any():
        return scores
    positions, values = np.flatnonzero(own), filled[own] / np.float64(peak)
    squares = (np.broadcast_to(errors, own.shape)[own] / peak) ** 2
    simple = {
        name: (fill / peak - values) ** 2 + squares
        if plain is None
        else 0 * squares + (plain / peak) ** 2
        for name, fill in simple_fills(survey.data, positions, axes.time).items()
    }
    rest = np.sum((filled[others] / peak) ** 2, dtype=float)
    whole, series = rest + np.sum(values**2 + squares), survey.series(positions)
    counts = np.count_nonzero(others, axis=tuple(axes.within)).reshape(-1)
    added = np.bincount(series, minlength=len(counts))

    def pooled(error: float, more: Array) -> float:
        return float(np.sqrt((error**2 * rest + more.sum()) / (whole or 1)))

    def by_series(old: Array, more: Array) -> Array:
        total = counts * (old / peak) ** 2 + np.bincount(series, more, len(counts))
        return np.where(added > 0, peak * np.sqrt(total / np.maximum(counts + added, 1)), old)

    return Scores(
        pooled(scores.error, squares),
        by_series(scores.series_errors, squares),
        by_series(scores.series_baselines, min(simple.values(), key=np.sum)),
        {name: pooled(error, simple[name]) for name, error in scores.baselines.items()},
        {name: pooled(error, squares) for name, error in scores.parts.items()},
    )
