"""From observed entries to a `Stack`, with what there is to say about it."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from krettah.core.baselines import relative_error, simple_fills
from krettah.core.control import Control
from krettah.core.resources import serial_blas
from krettah.ingredients.contest import Candidate
from krettah.ingredients.protocol import Ingredient
from krettah.stacking import budget
from krettah.stacking.combiner import learn_combiner
from krettah.stacking.exploring import Exploration, Progress, Workers
from krettah.stacking.filling import Part
from krettah.stacking.judging import Scores, errors_alone, score, with_errors
from krettah.stacking.mixture import Mixture
from krettah.stacking.parallel import job_runner
from krettah.stacking.recipe import Fits
from krettah.stacking.stack import SeriesFacts, Stack
from krettah.stacking.survey import Survey
from krettah.stacking.validating import Validation
from pymanopt_tt.linalg import Array

_FEWEST_FOR_FLOOR = 100  # entries; fewer may all be positive by chance


@dataclass(frozen=True)
class Learned:
    """A stack, its held-out errors, and each ingredient's mean weight over the real gaps."""

    stack: Stack
    scores: Scores
    shares: dict[str, float]


def _stack(exploration: Exploration, fits: Fits) -> Stack:
    survey, parts = exploration.first.survey, {}
    for name, own in fits.items():
        ingredient, search = exploration.ingredients[name], exploration.searches.get(name)
        described = [(fit.weight, ingredient.describe(fit.settings, fit.state)) for fit in own]
        settings = [{"weight": weight, **each} for weight, each in described if each]
        share, trials = exploration.shares.get(name, 0.0), list(search.trials if search else ())
        parts[name] = Part.of(ingredient, own, share, settings, trials)
    floored = survey.non_negative and len(survey.data) >= _FEWEST_FOR_FLOOR
    return Stack(survey.data.shape, parts, exploration.seed, survey.flat, floored)


def provisional(exploration: Exploration) -> Learned | None:
    """Return a standalone ingredient's best so far, scored on the entries that chose it."""
    first, found = exploration.first, exploration.candidates
    if not (name := next((n for n in found if exploration.ingredients[n].standalone), None)):
        return None
    stack, held = _stack(exploration, {name: found[name]}), first.held
    stack = replace(stack, parts={name: replace(stack.parts[name], share=1.0)})
    fills = simple_fills(first.train, held.positions, first.survey.axes.time)
    baselines = {name: relative_error(fill, held.values) for name, fill in fills.items()}
    error = relative_error(stack.predict(held.positions), held.values)
    return Learned(stack, Scores(error, np.zeros(0), np.zeros(0), baselines, {}), {name: 1.0})


def _shares(survey: Survey, parts: Mapping[str, Part], table: Array) -> dict[str, float]:
    counts = survey.gap_counts
    series = counts.series + 1e-9 if len(table) > 1 else np.ones(1)
    strata = counts.strata if counts.strata.any() else np.eye(len(counts.strata))[0]
    means = np.einsum("s,c,sck->k", series, strata, table)
    each = iter(means / means.sum())
    return {n: float(sum(next(each) for _ in range(part.width))) for n, part in parts.items()}


def weighted(fits: Fits, mixture: Mixture) -> dict[str, Sequence[Candidate]]:
    """Return the fits, with those that are averaged given their weights, the heaviest first."""
    result = dict(fits)
    for name, members in mixture.members.items():
        order = np.argsort(-members, kind="stable")
        result[name] = [
            fits[name][k]._replace(weight=float(members[k])) for k in order if members[k]
        ]
    return result


def _combined(exploration: Exploration, validation: Validation, workers: Workers) -> Learned:
    """Learn how to turn the fills into one, and put the stack together."""
    first, survey, evidence = exploration.first, exploration.first.survey, validation.evidence
    weights, roles = survey.gap_counts.weights_of(evidence), first.roles(exploration.ingredients)
    n_trees = budget.tree_count(survey.data, len(evidence), validation.tree_work)
    n_trees *= survey.dense and not workers.control.stopped()
    combiner, mixture, mixed, errors = learn_combiner(
        evidence, weights, roles, n_trees, workers.parallel
    )
    alone = errors_alone(mixture, evidence, weights, roles)
    validation.fits = weighted(validation.fits, mixture)
    stack = _stack(exploration, validation.fits)
    if first.mixes:
        fitted = survey.data.sums(survey.axes.across).reshape(-1) > 0
        facts = (
            validation.similar,
            fitted,
            survey.non_negative_series(),
            survey.places,
            survey.graph,
        )
        series = SeriesFacts(survey.axes, survey.levels, *facts)
        stack = replace(stack, series=series, combiner=combiner)
    shares = dict.fromkeys(exploration.ingredients, 0.0)
    shares |= _shares(survey, stack.parts, combiner.weights)
    scores = score(survey.levels, evidence, weights, errors, alone | {"mixture": mixed})
    if len(survey.data) == 1:  # nothing was held out
        baselines, parts = (
            dict.fromkeys(each, np.nan) for each in (scores.baselines, scores.parts)
        )
        scores = replace(scores, error=np.nan, baselines=baselines, parts=parts)
    return Learned(stack, scores, shares)


@contextmanager
def working(
    work: float, seconds: float | None, n_jobs: int | None, entries: int, control: Control
) -> Iterator[Workers]:
    """Yield the means and the limits of a run on so many entries, as `learn_stack` takes them."""
    began = time.time()

    def allow_until(share: float) -> None:
        control.deadline = np.inf if seconds is None else began + share * seconds

    if seconds is not None:
        work = min(work, budget.WORK_PER_SECOND * seconds + np.finfo(float).eps)
    with serial_blas() as available:
        jobs = n_jobs or available
        threads = min(jobs, available) if jobs > 0 else available
        with job_runner(jobs, work, entries, control) as runner:
            yield Workers(work, threads, control, runner, allow_until)


def learn_stack(
    survey: Survey,
    ingredients: Mapping[str, Ingredient],
    progress: Progress,
    work: float,
    seconds: float | None,
    n_jobs: int | None,
    control: Control,
    on_round: Callable[[Exploration], None] = lambda exploration: None,
) -> Learned:
    """Explore, validate, and fill the gaps.

    Args:
        survey: The data.
        ingredients: What to fill it with.
        progress: Where to go on from.
        work: The work allowed.
        seconds: The time allowed, or None.
        n_jobs: How many jobs run at once. None uses as many as BLAS has threads.
        control: Follows and stops the work.
        on_round: Called after each round of the searches.
    """
    with working(work, seconds, n_jobs, survey.data.size, control) as workers:
        holdouts = survey.holdouts(progress.seed)
        exploration = Exploration(next(holdouts), ingredients, progress, workers)
        exploration.run(on_round)
        validation = Validation(exploration, holdouts, workers)
        learned, fits = _combined(exploration, validation, workers), validation.fits
    del exploration, holdouts, validation
    if (stack := learned.stack).combiner is None:
        return learned
    with serial_blas():
        values = stack.mixed(stack.task(survey.data, threads=workers.threads), fits=fits)
        if unseen := stack.mend(values, survey.data, None):
            learned = replace(learned, scores=with_errors(learned.scores, survey, values, *unseen))
    if (first := survey.data.values[0]) == survey.data.values.min() == survey.data.values.max():
        values[:] = first  # without the rounding of the fits
    values.reshape(-1)[survey.data.positions] = np.nan
    return replace(learned, stack=replace(stack, gap_values=values))
