"""The second stage: fill further folds, learn the combination from them, and fit all the data."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from krettah.core.baselines import simple_fills
from krettah.ingredients.local.kernel import Fill
from krettah.ingredients.low_rank import policy
from krettah.ingredients.low_rank.cost import cold_setup, step_work
from krettah.ingredients.low_rank.trial import Control, Trial, fit_steps
from krettah.model.model import Model, average
from krettah.model.run import Step
from krettah.model.training import Training
from krettah.stacking import budget
from krettah.stacking.combiner import learn_combiner
from krettah.stacking.context import TRAITS, VALUES, Features, similar_series
from krettah.stacking.evidence import Evidence
from krettah.stacking.exploring import Exploration, Pilot, Workers, learn_local
from krettah.stacking.filling import Combination, Ingredients
from krettah.stacking.survey import Split, Survey
from pymanopt_tt.linalg import Array

_SERIES_PRIOR = 0.5  # entries of the pooled error in each series' own


@dataclass(frozen=True)
class Scores:
    """Errors on held-out entries that chose nothing, weighted to be as hard as the real gaps.

    Attributes:
        error: The NRMSE.
        series_errors: Each series' RMSE, in the data's units.
        series_baselines: The same for the simple method that suits it best.
        baselines: The NRMSE of each simple method.
        parts: The NRMSE of KReTTaH alone, of the local kernel alone, and of the mixture.
    """

    error: float
    series_errors: Array
    series_baselines: Array
    baselines: dict[str, float]
    parts: dict[str, float]


@dataclass(frozen=True)
class Member:
    """A model of all the data, with its weight, the trial that it grew from, and its last steps."""

    model: Model
    weight: float
    trial: Trial
    history: list[Step]


@dataclass(frozen=True)
class Result:
    """What was learned, and the local kernels' fills of the data itself."""

    members: list[Member]
    combination: Combination | None
    fills: list[Fill]
    scores: Scores


@dataclass(frozen=True)
class _Recipe:
    """What every fold repeats."""

    trials: list[Trial]
    weights: list[float]
    pilots: list[Pilot]
    low_rank_share: float
    seed: int
    control: Control


def _evidence(
    split: Split,
    recipe: _Recipe,
    models: Sequence[Model],
    fills: Sequence[Fill],
    similar: Array | None,
) -> tuple[Evidence, dict[str, Array], Array]:
    """Return a fold's evidence, the baselines' fills of it, and the series' similar ones."""
    survey, positions, series = split.survey, split.held.positions, split.series
    standardize = partial(survey.levels.standardize, series=series)
    others, strata = np.zeros((len(series), 0), np.float32), np.zeros(len(series), np.uint8)
    features = Features(*(np.zeros((len(series), n), np.float32) for n in (VALUES, TRAITS)))
    simple = simple_fills(split.train, positions, survey.axes.time)
    if survey.dense and split.hidden_share:
        low_rank = average(models, recipe.weights, survey.data.values.dtype)
        ingredients = Ingredients(split.train, survey.axes, survey.levels, low_rank, fills)
        others, context = (
            ingredients.at(positions)[:, 1:],
            ingredients.completed(recipe.low_rank_share),
        )
        similar = similar_series(context.values) if similar is None else similar
        features, strata = (
            context.features(positions, similar),
            context.strata.reshape(-1)[positions],
        )
    evidence = Evidence(
        truth=standardize(split.held.values),
        members=np.column_stack([standardize(model.predict(positions)) for model in models]),
        others=others,
        values=features.values,
        traits=features.traits,
        series=series,
        strata=strata,
        gaps=split.fold.gaps,
        probes=split.fold.probes,
        tuned=split.tuned,
    )
    return evidence, {name: standardize(fill) for name, fill in simple.items()}, np.asarray(similar)


def _fold_steps(trial: Trial) -> int:
    sparse = trial.specification.hadamard != (1, 1)
    return int(np.clip(trial.steps, *policy.SPARSE_STEPS if sparse else budget.FOLD_STEPS))


def _further_fold(split: Split, recipe: _Recipe, similar: Array) -> Any:
    """Fit everything from scratch, since the first fold's fits have seen these entries."""
    control, training = recipe.control, Training(split.train, shared=True)
    if control.stopped() or not len(split.held):
        return None
    models = [
        fit_steps(trial.specification, training, _fold_steps(trial), recipe.seed, control)[0]
        for trial in recipe.trials
    ]
    fills = [
        learn_local(
            split.survey, split.train, pilot.kernel.layout, pilot.schedule, recipe.seed, control
        ).fill
        for pilot in recipe.pilots
    ]
    return None if control.stopped() else _evidence(split, recipe, models, fills, similar)


def _fold_count(first: Split, recipe: _Recipe, work: float, inherited: int) -> int:
    """Return how many further folds this work allows, or the estimated error needs."""
    data = first.survey.data
    each = budget.CONTEXT_ENTRY * data.size * first.survey.dense
    each += sum(budget.local_work(p.kernel.layout, data.shape, p.schedule) for p in recipe.pilots)
    for trial in recipe.trials:
        each += (_fold_steps(trial) + cold_setup(trial.specification)) * step_work(
            trial.specification, data.shape, data.density
        )
    fresh = 0 if inherited else len(np.unique(first.fold.gaps[~first.tuned]))
    fewest = 0 if fresh >= budget.FRESH_GAPS else 1 if first.fold.n_gaps >= budget.FRESH_GAPS else 2
    most = min(budget.MOST_FOLDS, budget.ENOUGH_ROWS // len(first.held))
    count = max(min(int(work / each), most), fewest)
    return count - count % 2 if count > 2 else count  # folds run in pairs on two cores


def _final_jobs(
    first: Split, recipe: _Recipe, work: float
) -> tuple[list[Callable[[], Any]], float]:
    """Return the jobs that fit all the data, the local kernels' first, and their work."""
    survey, data, control = first.survey, first.survey.data, recipe.control
    if first.hidden_share < budget.UNNOTICED or control.stopped():
        return [], 0.0
    jobs: list[Callable[[], Any]] = []
    training, total = Training(data, shared=True), 0.0
    for pilot in recipe.pilots:
        layout = pilot.kernel.layout
        # The more a kernel counts, the longer its last fit may take.
        allowed = max(
            budget.local_work(layout, data.shape, pilot.schedule),
            (1 - recipe.low_rank_share) * work,
        )
        schedule = budget.affordable_schedule(layout, data.shape, allowed)
        jobs.append(partial(learn_local, survey, data, layout, schedule, recipe.seed, control))
        total += budget.local_work(layout, data.shape, schedule)
    for trial in recipe.trials:
        steps, specification = budget.REFIT_STEPS, trial.specification
        jobs.append(
            partial(fit_steps, specification, training, steps, recipe.seed, control, trial.model)
        )
        total += (steps + 2) * step_work(specification, data.shape, data.density)
    return jobs, total


def _tree_count(survey: Survey, rows: int, work: float) -> int:
    gaps = survey.data.size - len(survey.data)
    count = int(work / (budget.TREE_CALLS + budget.TREE_ROW * rows + budget.TREE_VISIT * gaps))
    fewest, most = budget.TREE_COUNTS
    return min(count, most) if count >= fewest and survey.dense else 0


def _scores(
    survey: Survey,
    evidence: Evidence,
    weights: Array,
    errors: Array,
    others: dict[str, Array],
    baselines: dict[str, Array],
) -> Scores:
    """Score standardised errors. Tuned entries count only if there are no others."""
    levels, series = survey.levels, evidence.series
    fresh = ~evidence.tuned & ~evidence.probes
    weights = weights * (fresh if fresh.any() else 1)
    scale = levels.scale[series]
    size = np.sqrt(weights @ (levels.offset[series] + scale * evidence.truth) ** 2)

    def relative(each: Array) -> float:
        norm = np.sqrt(weights @ (scale * each) ** 2)
        return (
            float(norm / size if size else norm * levels.peak) if len(survey.data) > 1 else np.nan
        )

    def by_series(each: Array) -> Array:
        count, pooled = len(levels.scale), weights @ each**2 / weights.sum()
        squares = np.bincount(series, weights * each**2, count) + _SERIES_PRIOR * pooled
        means = squares / (np.bincount(series, weights, count) + _SERIES_PRIOR)
        return np.sqrt(means) * levels.scale * levels.peak

    return Scores(
        relative(errors),
        by_series(errors),
        np.min([by_series(fill - evidence.truth) for fill in baselines.values()], axis=0),
        {name: relative(fill - evidence.truth) for name, fill in baselines.items()},
        {name: relative(each) for name, each in others.items()},
    )


def validate(exploration: Exploration, splits: Iterator[Split], workers: Workers) -> Result:
    """Finish what an exploration began."""
    first, progress, control = exploration.first, exploration.progress, workers.control
    survey, (trials, member_weights) = (
        first.survey,
        map(list, zip(*exploration.members, strict=True)),
    )
    recipe = _Recipe(
        trials,
        member_weights,
        exploration.pilots,
        exploration.low_rank_share,
        progress.seed,
        control,
    )
    workers.allow_until(1 - budget.TREES)
    left = workers.work - exploration.spent
    finals, work = _final_jobs(first, recipe, left / 3)
    tree_work = budget.TREES * workers.work + (1 - recipe.low_rank_share) * left / 4
    left -= work + tree_work
    if not exploration.few_gaps:
        left *= 1 - recipe.low_rank_share * (1 - budget.FOLDS_FOR_TREES)
    elif first.block_gaps and first.fold.effective_gaps < budget.FRESH_GAPS:
        left += budget.FOLD_OVERRUN * workers.work
    count = _fold_count(first, recipe, left, progress.inherited)
    models, fills = [trial.model for trial in trials], [pilot.fill for pilot in recipe.pilots]
    opening = _evidence(first, recipe, models, fills, None)
    first.release()
    light = replace(recipe, pilots=[replace(pilot, fill=None) for pilot in recipe.pilots])  # type: ignore[arg-type]
    further = [] if control.stopped() else islice(splits, count)
    jobs = [partial(_further_fold, split, light, opening[2]) for split in further]
    results = exploration.on_whole_data([*jobs, *finals])
    found = [fold for fold in results[: len(jobs)] if fold is not None]
    # Inherited fits have seen the first fold, so it says nothing about them.
    found = found if progress.inherited and found else [opening, *found]
    fits: list[tuple[Model, list[Step]]] = [(model, []) for model in models]
    pilots = recipe.pilots
    if finals:
        relearned, fits = (
            results[len(jobs) : len(jobs) + len(pilots)],
            results[len(jobs) + len(pilots) :],
        )
        pilots = relearned if not control.stopped() else pilots

    evidence = Evidence.join([fold[0] for fold in found])
    baselines = {name: np.concatenate([fold[1][name] for fold in found]) for name in opening[1]}
    weights = survey.gap_counts.weights(evidence.strata, evidence.series, evidence.probes)
    n_trees = 0 if control.stopped() else _tree_count(survey, len(evidence), tree_work)
    combines = survey.dense and first.hidden_share > 0
    interpolates, sizes = combines and survey.axes.timed, first.sizes
    combiner, mixed, errors = learn_combiner(
        evidence, weights, sizes, interpolates, n_trees, workers.parallel
    )
    parts = {"KReTTaH": evidence.members @ combiner.mixture.members - evidence.truth}
    if pilots:
        local = evidence.others[:, : len(pilots)] - evidence.truth[:, None]
        parts["local kernel"] = local[
            :, np.argmin(weights @ (local * sizes[evidence.series, None]) ** 2)
        ]
    scores = _scores(survey, evidence, weights, errors, {**parts, "mixture": mixed}, baselines)
    order = [
        k
        for k in np.argsort(-combiner.mixture.members, kind="stable")
        if combiner.mixture.members[k]
    ]
    members = [
        Member(fits[k][0], float(combiner.mixture.members[k]), trials[k], fits[k][1]) for k in order
    ]
    combination = None
    if combines:
        kernels = [pilot.kernel for pilot in pilots]
        combination = Combination(
            axes=survey.axes,
            levels=survey.levels,
            kernels=kernels,
            low_rank_share=recipe.low_rank_share,
            similar=opening[2],
            fitted_series=survey.data.sums(survey.axes.across).reshape(-1) > 0,
            non_negative_series=survey.non_negative_series(),
            places=survey.places,
            combiner=combiner,
        )
    return Result(members, combination, [pilot.fill for pilot in pilots], scores)
