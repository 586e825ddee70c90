"""The error of `impute` on the reference cases, its intervals, and what each ingredient adds."""

from functools import partial
from typing import Any

import numpy as np

from experiments.benchmarks.measure import Options, Rows, figure, timed
from experiments.benchmarks.suites import Case, chosen, passengers
from krettah import Imputer, KReTTaH
from krettah.core.baselines import relative_error
from krettah.ingredients.registry import REGISTRY
from pymanopt_tt.linalg import Array

_LEVEL = 0.9
_NOTABLE = 0.15  # share; without a smaller one, the change is mostly chance
_LARGEST = 4e6  # entries, for the measures that need further fits or whole tensors


def _imputer(case: Case, effort: str, **arguments: Any) -> Imputer:
    arguments |= case.arguments
    return Imputer(time_axis=case.time_axis, effort=effort, random_state=0, **arguments)


def _interval_score(truth: Array, lower: Array, upper: Array) -> float:
    outside = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return float(np.mean(upper - lower + 2 / (1 - _LEVEL) * outside))


def _intervals(model: Imputer, case: Case, fill: Array) -> dict[str, str]:
    """Give the coverage, and the interval score over that of the best constant band."""
    if case.data.size > _LARGEST:
        return {"Coverage": "", "Sharpness": ""}
    lower, upper = (bound[case.scored] for bound in model.interval(case.data, _LEVEL))
    truth = case.truth[case.scored]
    width = np.quantile(np.abs(fill - truth), _LEVEL)
    constant = _interval_score(truth, fill - width, fill + width)
    return {
        "Coverage": f"{np.mean((lower <= truth) & (truth <= upper)):.3f}",
        "Sharpness": f"{_interval_score(truth, lower, upper) / constant:.2f}",
    }


def run(options: Options) -> Rows:
    for suite, name, case in chosen(options):
        model = _imputer(case, options.effort)
        filled, seconds = timed(partial(model.fit_transform, case.data))
        error, fill = case.error(filled), filled[case.scored]
        estimate = model.estimated_error_ / relative_error(fill, case.truth[case.scored])
        row = {
            "Case": name,
            "Measure": case.measure,
            "Reference": case.reference,
            "Its error": figure(case.least, 4),
            "`impute`": figure(error, 4),
            "Ratio": f"{error / case.least:.3f}",
            "Estimate": f"{estimate:.2f}",
            **_intervals(model, case, fill),
            "KReTTaH's share": f"{model.shares_['KReTTaH']:.0%}",
            "Seconds": f"{seconds:.0f}",
        }
        yield suite, row


def ablation(options: Options) -> Rows:
    """The error without each ingredient that has a notable share, over that with all."""
    for _, name, case in chosen(options, passengers):
        if case.data.size > _LARGEST:
            continue
        whole = _imputer(case, options.effort)
        error, row = case.error(whole.fit_transform(case.data)), {"Case": name}
        for dropped, ingredient in REGISTRY.items():
            if ingredient.baseline:
                continue
            row[dropped] = ""
            if whole.shares_.get(dropped, 0) >= _NOTABLE:
                without = _imputer(case, options.effort, ingredients={dropped: "drop"})
                row[dropped] = f"{case.error(without.fit_transform(case.data)) / error:.2f}"
        yield "ablation", row


def untuned(options: Options) -> Rows:
    """`KReTTaH` with no setting but the time axis, beside the reference."""
    for _, name, case in chosen(options):
        filled, seconds = timed(partial(KReTTaH(time_axis=case.time_axis).fit_transform, case.data))
        row = {"Case": name, "Reference": case.reference}
        row["Error over its"] = f"{case.error(filled) / case.least:.2f}"
        yield "model", row | {"Seconds": f"{seconds:.0f}"}
