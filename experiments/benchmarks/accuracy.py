"""The error of `impute` on every reference case, its intervals, and each ingredient alone."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

from experiments.benchmarks.measure import timed
from experiments.datasets.cases import CASES, load_case
from experiments.datasets.field import FIELD, load_field
from krettah import Imputer
from krettah.core.baselines import relative_error
from krettah.core.observations import observe
from krettah.core.resources import serial_blas
from krettah.ingredients.local.kernel import learn
from krettah.ingredients.local.layout import candidate_layouts
from krettah.stacking import budget, exploring
from pymanopt_tt.linalg import Array

_LEVELS = (0.5, 0.9, 0.99)
_LARGEST = 4e6  # entries, for the measures that need further fits or whole tensors


def load(name: str) -> tuple[Array, int | None, Array, Array]:
    """Return the data, its time axis, the truth, and a mask of the entries that are scored."""
    if name in FIELD:
        return load_field(name)
    problem, truth, scored = load_case(name)
    return problem.data, problem.time_axis, truth, scored


def error(name: str, estimate: Array, truth: Array) -> float:
    """Return the error in the measure of the case's record."""
    if name not in FIELD:
        return relative_error(estimate, truth)
    sizes = np.abs(estimate - truth)
    return float(sizes.mean() if FIELD[name].measure == "MAE" else np.sqrt(np.mean(sizes**2)))


def _interval_score(truth: Array, lower: Array, upper: Array, level: float) -> float:
    outside = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return float(np.mean(upper - lower + 2 / (1 - level) * outside))


def _intervals(model: Imputer, data: Array, fill: Array, truth: Array, scored: Array) -> str:
    """Give each level's coverage, and the score at 0.9 over that of the best constant band."""
    covered, sharpness = [], np.nan
    for level in _LEVELS:
        lower, upper = (bound[scored] for bound in model.interval(data, level))
        covered.append(f"{np.mean((lower <= truth) & (truth <= upper)):.3f}")
        if level == 0.9:
            width = np.quantile(np.abs(fill - truth), level)
            constant = _interval_score(truth, fill - width, fill + width, level)
            sharpness = _interval_score(truth, lower, upper, level) / constant
    return f"  cover {'/'.join(covered)}  sharp {sharpness:.2f}"


def _low_rank_alone(model: Any, data: Array) -> Array:
    """Average the KReTTaH models, of a search of their own if the local kernel cut theirs short."""
    if not any(trial["round"] == "polish" for trial in model.trials_):
        with mock.patch.object(exploring.Exploration, "_pilot_jobs", return_value=[]):
            model = Imputer(**model.get_params()).fit(data)
    members = zip(model.weights_, model.estimators_, strict=True)
    return np.asarray(sum(weight * estimator.reconstruct() for weight, estimator in members))


def _local_alone(model: Any, data: Array, positions: Array) -> Array:
    """Fill with the local kernel that has the most weight, or else with the plainest."""
    combination, entries = model.model_.combination, observe(data)
    with serial_blas() as threads:
        if combination.kernels:
            weights = combination.combiner.mixture.table.mean(axis=(0, 1))[1:]
            kernel = combination.kernels[np.argmax(weights[: len(combination.kernels)])]
            return kernel.fill(entries, budget.MEAN_STEPS, threads).at(positions)
        layout = candidate_layouts(data.shape, combination.axes)[0]
        return learn(entries, layout, budget.SCHEDULES[0], 0, threads=threads)[1].at(positions)


def _tried(model: Imputer) -> str:
    """Count the fits with each of the paper's ingredients, and give their weight in the end."""
    tests = {
        "Hadamard": lambda settings: tuple(settings["hadamard"]) != (1, 1),
        "learned": lambda settings: settings["learn_covariance"],
        "kernels": lambda settings: settings["n_kernels"] > 1,
    }
    parts = []
    for name, test in tests.items():
        weight = sum(settings["weight"] for settings in model.settings_ if test(settings))
        parts.append(f"{name} {sum(map(test, model.trials_))} fits, {weight:.2f}")
    return "  ".join(parts)


def run(prefixes: Sequence[str], effort: str, ablation: bool = False) -> None:
    names = [name for name in (*FIELD, *CASES) if name.startswith(tuple(prefixes) or "")]
    if not names:
        raise ValueError(f"No case starts like that. The cases are: {', '.join([*FIELD, *CASES])}")
    warnings.simplefilter("ignore", UserWarning)
    for name in names:
        data, time_axis, whole, scored = load(name)
        truth = whole[scored]
        model = Imputer(time_axis=time_axis, effort=effort, random_state=0)
        filled, seconds = timed(partial(model.fit_transform, data))
        fill = filled[scored]
        line = f"{name:27}{error(name, fill, truth):<8.4g}{seconds:4.0f} s"
        line += f"  estimate {model.estimated_error_ / relative_error(fill, truth):.2f}"
        line += "  shares " + "/".join(f"{share:.2f}" for share in model.shares_.values())
        if data.size < _LARGEST:
            line += _intervals(model, data, fill, truth, scored)
        if ablation:
            alone = _low_rank_alone(model, data)[scored]
            line += f"\n    KReTTaH alone {error(name, alone, truth):.4g}"
            if data.size < _LARGEST or model.shares_["local kernel"]:
                local = _local_alone(model, data, np.flatnonzero(scored))
                alone = np.where(np.isnan(local), fill, local)
                line += f"  local kernel alone {error(name, alone, truth):.4g}"
            line += f"  {_tried(model)}"
        print(line, flush=True)
