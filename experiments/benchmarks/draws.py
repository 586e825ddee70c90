"""How often inference from filled data covers the truth: Rubin's rules, and the single fill."""

import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy import stats

from experiments.benchmarks.measure import Options, Rows
from krettah import Imputer
from pymanopt_tt.linalg import Array

_TRIALS, _DRAWS, _ROWS = 100, 20, 300
_MISSING, _CORRELATION, _LEVEL = 0.3, 0.6, 0.95


def _estimates(table: Array) -> Array:
    """Return the first column's mean and Fisher's z of a correlation, each with its variance."""
    fisher = np.arctanh(np.corrcoef(table[:, :2].T)[0, 1])
    return np.array(
        [[table[:, 0].mean(), table[:, 0].var(ddof=1) / len(table)], [fisher, 1 / (len(table) - 3)]]
    )


def rubin_half_widths(estimates: Array) -> Array:
    """Return the intervals' half widths, from estimates of shape ``(draws, quantities, 2)``."""
    count = len(estimates)
    within, between = (
        estimates[..., 1].mean(axis=0),
        (1 + 1 / count) * estimates[..., 0].var(axis=0, ddof=1),
    )
    freedom = (count - 1) * (1 + within / between) ** 2
    return stats.t.ppf((1 + _LEVEL) / 2, freedom) * np.sqrt(within + between)


def trial(seed: int, effort: str) -> Array:
    """Say whether each of the two is covered: with the draws, the single fill, and no gaps."""
    rng = np.random.default_rng(seed)
    covariance = _CORRELATION + (1 - _CORRELATION) * np.eye(4)
    table = rng.multivariate_normal(np.zeros(4), covariance, _ROWS)
    data = np.where(rng.random(table.shape) < _MISSING, np.nan, table)
    model, truth = (
        Imputer(effort=effort, n_jobs=1, random_state=seed),
        [0, np.arctanh(_CORRELATION)],
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        filled = model.fit_transform(data)
    draws = np.array([_estimates(draw) for draw in model.sample(data, _DRAWS, seed)])
    covered = [np.abs(draws[..., 0].mean(axis=0) - truth) <= rubin_half_widths(draws)]
    for single in map(_estimates, (filled, table)):
        covered.append(
            np.abs(single[:, 0] - truth) <= stats.norm.ppf((1 + _LEVEL) / 2) * single[:, 1] ** 0.5
        )
    return np.array(covered)


def run(options: Options) -> Rows:
    seeds = range(options.size(_TRIALS, 1))
    counts = np.sum(
        Parallel(options.size(-1, 1))(delayed(trial)(k, options.effort) for k in seeds), axis=0
    )
    names = f"{_DRAWS} draws, by Rubin's rules", "the single fill, taken as data", "no gaps"
    for name, (mean, correlation) in zip(names, counts, strict=True):
        yield "draws", {"From": name, "The mean": mean, "A correlation": correlation}


def correlations(options: Options) -> Rows:
    """The mean correlation within networks of four series, among 60 series of 156 times."""
    rng, networks = np.random.default_rng(0), np.arange(options.size(60, 8)) // 4
    truth = 4 / 3 * rng.standard_normal((len(networks), 156))[networks]
    truth += rng.standard_normal(truth.shape)
    pairs = np.triu(networks == networks[:, None], 1)
    for name, shape, share in (
        ("half the entries", truth.shape, 0.5),
        ("a fifth of the volumes", 156, 0.2),
    ):
        data = np.where(rng.random(shape) < share, np.nan, truth)
        model = Imputer(time_axis=1, effort=options.effort, random_state=0)
        kinds = {"No gaps": [truth], "The fill": [model.fit_transform(data)]}
        kinds["Draws"] = list(model.sample(data, _DRAWS, 0))
        found = {k: np.mean([np.corrcoef(x)[pairs] for x in own]) for k, own in kinds.items()}
        yield "correlations", {"Missing": name} | {k: f"{r:.2f}" for k, r in found.items()}
