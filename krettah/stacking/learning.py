"""From observed entries to an `Ensemble`, with what there is to say about it."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from krettah.core.baselines import relative_error, simple_fills
from krettah.core.resources import serial_blas
from krettah.ingredients.low_rank.trial import Control
from krettah.stacking import budget
from krettah.stacking.exploring import Exploration, Progress, Workers
from krettah.stacking.parallel import job_runner
from krettah.stacking.stack import Ensemble
from krettah.stacking.survey import Survey
from krettah.stacking.validating import Member, Scores, validate

_FEWEST_FOR_FLOOR = 100  # entries; fewer may all be positive by chance


@dataclass(frozen=True)
class Learned:
    """An ensemble, its members' histories, its held-out errors, and each ingredient's share."""

    ensemble: Ensemble
    members: list[Member]
    scores: Scores
    shares: dict[str, float]


def _ensemble(survey: Survey, members: Sequence[Member]) -> Ensemble:
    return Ensemble(
        models=[member.model for member in members],
        specifications=[member.trial.specification for member in members],
        weights=[member.weight for member in members],
        non_negative=survey.non_negative and len(survey.data) >= _FEWEST_FOR_FLOOR,
    )


def provisional(exploration: Exploration) -> Learned | None:
    """Return the search's average as it stands, scored on the entries that chose it."""
    if not exploration.members:
        return None
    split = exploration.first
    members = [Member(trial.model, weight, trial, []) for trial, weight in exploration.members]
    ensemble, held = _ensemble(split.survey, members), split.held
    fills = simple_fills(split.train, held.positions, split.survey.axes.time)
    baselines = {name: relative_error(fill, held.values) for name, fill in fills.items()}
    error = relative_error(ensemble.predict(held.positions), held.values)
    return Learned(
        ensemble, members, Scores(error, np.zeros(0), np.zeros(0), baselines, {}), {"KReTTaH": 1.0}
    )


def _shares(survey: Survey, ensemble: Ensemble) -> dict[str, float]:
    """Return each ingredient's mean weight over the real gaps."""
    if ensemble.combination is None:
        return {"KReTTaH": 1.0}
    table, counts = ensemble.combination.combiner.mixture.table, survey.gap_counts
    series = counts.series + 1e-9 if len(table) > 1 else np.ones(1)
    strata = counts.strata if counts.strata.any() else np.eye(len(counts.strata))[0]
    means = np.einsum("s,c,sck->k", series, strata, table)
    means, local = means / means.sum(), len(ensemble.combination.kernels)
    return {
        "KReTTaH": float(means[0]),
        "local kernel": float(means[1 : 1 + local].sum()),
        "interpolation": float(means[1 + local :].sum()),
    }


def learn_ensemble(
    survey: Survey,
    progress: Progress,
    work: float,
    seconds: float | None,
    n_jobs: int | None,
    control: Control,
    on_round: Callable[[Exploration], None],
) -> Learned:
    """Explore, validate, and fill the gaps.

    Args:
        survey: The data.
        progress: Where to go on from; it is kept up to date.
        work: The work allowed.
        seconds: The time allowed, or None.
        n_jobs: How many jobs run at once. None uses as many as BLAS has threads.
        control: Follows and stops the work.
        on_round: Called after each round of the search.
    """
    began = time.time()

    def allow_until(share: float) -> None:
        control.deadline = np.inf if seconds is None else began + share * seconds

    if seconds is not None:
        work = min(work, budget.WORK_PER_SECOND * seconds + np.finfo(float).eps)
    with serial_blas() as available:
        jobs = n_jobs or available
        threads = min(jobs, available) if jobs > 0 else available
        with job_runner(jobs, work, survey.data.size, control) as runner:
            workers = Workers(work, threads, control, runner, allow_until)
            splits = survey.splits(progress.seed)
            exploration = Exploration(next(splits), progress, workers, on_round)
            exploration.run()
            result = validate(exploration, splits, workers)
        del exploration, splits
        ensemble = replace(_ensemble(survey, result.members), combination=result.combination)
        if result.combination is not None:
            ingredients = ensemble.ingredients(survey.data, (), threads, result.fills)
            values = ensemble.combined(survey.data, ingredients)
            values[ingredients.context.mask] = np.nan
            ensemble = replace(ensemble, gap_values=values)
    return Learned(ensemble, result.members, result.scores, _shares(survey, ensemble))
