"""Settings and weights for a whole cube, learned on a sample of its tiles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from krettah.core.axes import Axes
from krettah.core.containers import Input
from krettah.core.control import Control
from krettah.core.kinds import Kinds
from krettah.core.series import Levels
from krettah.core.task import Task
from krettah.ingredients.contest import Candidate, best_mix
from krettah.ingredients.protocol import Ingredient
from krettah.outliers import distrusted
from krettah.stacking.budget import total_work
from krettah.stacking.combiner import Combiner, learn_combiner
from krettah.stacking.crop import cropped
from krettah.stacking.evidence import Evidence
from krettah.stacking.exploring import Exploration, Progress, Workers
from krettah.stacking.filling import warn_of_failure
from krettah.stacking.judging import Scores, errors_alone, score
from krettah.stacking.learning import weighted
from krettah.stacking.recipe import Recipe, further_fold
from krettah.stacking.survey import Holdout, Survey
from pymanopt_tt.linalg import Array

_SIGNIFICANCE = 1.2  # standard errors that a fit must gain; one gap alone reaches 1
_UNSOUND = 100.0  # times the least squared error; even a small weight on such a fill does harm
_SURE = 0.25  # of the squared error; a fit that gains so much is kept on any evidence
_SHALLOW, _MOST_FOR_DEPTH = 3, 16  # steps from a reading; and the most work, against theirs


class Effort(NamedTuple):
    """Every tile pays for what is chosen, so each effort has its own bar.

    Attributes:
        sample: The number of tiles on which the fits are weighted, beside the first.
        searched: The entries of the first on which settings are searched.
        least_gain: A fit, or the correction, is used only if it lowers the error by this share.
        work: That one ingredient may take, for each entry of a tile with shallow gaps.
        trees: Of the correction.
    """

    name: str
    sample: int
    searched: float
    least_gain: float
    work: float
    trees: int

    def at_depth(self, depth: float) -> "Effort":
        """Deep gaps take more steps to fill."""
        return self._replace(work=self.work * float(np.clip(depth / _SHALLOW, 1, _MOST_FOR_DEPTH)))


EFFORTS = {
    each.name: each
    for each in (
        Effort("fast", 3, 3e5, 0.015, 1.2e-6, 30),
        Effort("default", 6, 1.5e6, 0.004, 4.8e-6, 60),
        Effort("thorough", 12, 4e6, 0.001, 2e-5, 200),
    )
}


@dataclass(frozen=True)
class Plan:
    """How every tile is filled.

    Attributes:
        kinds: The cube's kind by its name, if it is more than a reading.
        non_negative: Whether the sample has no negative value.
    """

    axes: Axes
    kinds: Mapping[str, str]
    non_negative: bool
    recipe: Recipe
    combiner: Combiner

    @property
    def is_smooth(self) -> bool:
        """Whether an average of two of its values is such a value too."""
        return {"angle", "code", "total"}.isdisjoint(self.kinds.values())


def surveyed(
    source: Input, domain: Array | None, axes: Axes, kinds: Mapping[str, str]
) -> tuple[Survey, Kinds]:
    """Return a tile without its wild values, and what its kind needs to know of it."""
    time = axes.within * axes.timed
    found = Kinds.of(source, kinds, time) if kinds else Kinds()
    data = found.for_fit(source.observations, time)
    wild = distrusted(data, axes, 0, modelled=False)
    positive, outliers = bool(data.values[~wild].min() >= 0), data.positions[wild]
    survey = Survey(
        data.subset(~wild), axes, domain, None, None, positive, True, source.flat, outliers
    )
    return survey, found


def _mixed(errors: Mapping[Any, Array]) -> Array:
    each = list(errors.values())
    return best_mix(each)[1] @ np.array(each)


def _worthwhile(exploration: Exploration, effort: Effort, tile: Task) -> Recipe:
    """Return what the search chose, less the fits that gain too little. Costly ones go first."""
    first, ingredients, found = exploration.first, exploration.ingredients, exploration.candidates
    task = first.tuning(exploration.seed, Control())
    fits = {(name, k): fit for name, own in found.items() for k, fit in enumerate(own)}
    errors = {key: task.residuals(fit.fill.at(task.held.positions)) for key, fit in fits.items()}
    worst = np.nan_to_num(max(errors.values(), key=lambda own: np.nansum(own**2)))
    errors = {key: np.where(np.isnan(own), worst, own) for key, own in errors.items()}
    best, leader = _mixed(errors), min(errors, key=lambda key: errors[key] @ errors[key])
    for key in sorted(fits, key=lambda key: -ingredients[key[0]].work(task, fits[key].settings)):
        rest = {other: own for other, own in errors.items() if other != key}
        if key != leader and not ingredients[key[0]].baseline:
            losses = np.bincount(task.gaps, _mixed(rest) ** 2 - best**2)
            chance = min(_SIGNIFICANCE * float(np.linalg.norm(losses)), _SURE * best @ best)
            errors = (
                errors if losses.sum() > max(2 * effort.least_gain * best @ best, chance) else rest
            )
    recipe, shares = Recipe.of(exploration, Control()), dict[str, float]()
    kept: dict[str, list[Candidate]] = {}
    for (name, k), share in zip(errors, best_mix(list(errors.values()))[1], strict=True):
        fit, own = recipe.candidates[name][k], ingredients[name]
        if not own.standalone:  # whose last fit would start from this tile's model
            fit = fit._replace(
                settings=own.last_settings(tile, fit.settings, effort.work * tile.data.size)
            )
        kept.setdefault(name, []).append(fit._replace(weight=share + 1e-9))
        shares[name] = shares.get(name, 0.0) + float(share)
    return replace(recipe, candidates=kept, shares=shares)


def _pooled(
    holdouts: Sequence[Holdout], folds: Sequence[Evidence]
) -> tuple[Evidence, Array, Array, Levels]:
    """Return the evidence of several tiles, with weights, and all series' sizes and levels."""
    surveys = [holdout.survey for holdout in holdouts]
    peak, count = max(own.levels.peak for own in surveys), len(surveys[0].levels.scale)
    ratios = [own.levels.peak / peak for own in surveys]
    offset, scale, sizes = (
        np.concatenate([ratio * own for ratio, own in zip(ratios, each, strict=True)])
        for each in zip(
            *((h.survey.levels.offset, h.survey.levels.scale, h.sizes) for h in holdouts),
            strict=True,
        )
    )
    weights = [own.gap_counts.weights_of(fold) for own, fold in zip(surveys, folds, strict=True)]
    gaps = [own.gap_counts.strata.sum() + 1 for own in surveys]
    pooled = np.concatenate([own * n / own.sum() for own, n in zip(weights, gaps, strict=True)])
    apart = [replace(fold, series=fold.series + k * count) for k, fold in enumerate(folds)]
    return Evidence.join(apart), pooled / pooled.mean(), sizes, Levels(offset, scale, peak)


def _folds(
    recipe: Recipe, holdouts: Sequence[Holdout], workers: Workers
) -> tuple[Recipe, list[Holdout], list[Evidence]]:
    """Fill the folds as the tiles will be filled. An ingredient that fails on one is left out."""
    results = workers.parallel([partial(further_fold, own, recipe) for own in holdouts])
    for name, failure in {n: f for _, failures in results for n, f in failures.items()}.items():
        warn_of_failure(name, failure)
        kept = {other: own for other, own in recipe.candidates.items() if other != name}
        recipe = replace(recipe, candidates=kept)
    usable = [(own, found) for own, (found, _) in zip(holdouts, results, strict=True) if found]
    if not usable or not recipe.candidates:
        raise ValueError("These tiles hold too little to learn from. Choose larger ones, or none")
    return (
        recipe,
        [own for own, _ in usable],
        [found.only(recipe.candidates) for _, found in usable],
    )


def _sound(recipe: Recipe, folds: Sequence[Evidence]) -> Recipe:
    """Return the recipe without the ingredients whose settings fail on other tiles."""
    evidence = Evidence.join(folds)
    errors = {
        name: np.mean((own - evidence.truth[:, None]) ** 2, axis=0).min()
        for name, own in evidence.fills.items()
    }
    kept = {
        name: own
        for name, own in recipe.candidates.items()
        if recipe.ingredients[name].baseline or errors[name] <= _UNSOUND * min(errors.values())
    }
    if len(kept) == len(recipe.candidates):
        return recipe
    total = sum(recipe.shares[name] for name in kept) or 1.0
    return replace(recipe, candidates=kept, shares={n: recipe.shares[n] / total for n in kept})


def learn_plan(
    surveys: Sequence[Survey],
    kinds: Mapping[str, str],
    same_series: bool,
    ingredients: Mapping[str, Ingredient],
    effort: Effort,
    seed: int,
    workers: Workers,
) -> tuple[Plan, Scores, dict[str, float]]:
    """Search on the first tile, and weight and calibrate on the others.

    Args:
        surveys, kinds: Of the sample.
        same_series: Whether all tiles hold the same series, which may then have their own weights.
        ingredients, effort, seed, workers: As for any fit.

    Returns:
        The plan, its errors on held-out entries, and each ingredient's share.
    """
    large = surveys[0].data.size > 2 * effort.searched
    searched = (cropped(surveys[0], effort.searched) if large else None) or surveys[0]
    first, *others = (own.holdouts(seed + k) for k, own in enumerate([searched, *surveys[1:]]))
    work = min(workers.work, total_work(searched.data, effort.name))
    exploration = Exploration(next(first), ingredients, Progress(seed), replace(workers, work=work))
    exploration.run(lambda _: None)
    if not exploration.candidates or not exploration.first.mixes:
        raise ValueError("These tiles hold too little to learn from. Choose larger ones, or none")
    recipe = _worthwhile(exploration, effort, surveys[0].task(surveys[0].data, seed, Control()))
    del exploration
    sources = others or [first if searched is surveys[0] else surveys[0].holdouts(seed + 1)]
    holdouts = [next(sources[k % len(sources)]) for k in range(effort.sample)]
    roles = holdouts[0].roles(ingredients)
    recipe, holdouts, folds = _folds(recipe, holdouts, workers)
    if (sound := _sound(recipe, folds)) is not recipe:
        recipe, holdouts, folds = _folds(sound, holdouts, workers)
    evidence, weights, sizes, levels = _pooled(holdouts, folds)
    evidence = replace(evidence, tuned=np.zeros(len(evidence), bool))
    count = len(roles.sizes) if same_series else 1
    alike = replace(evidence, series=evidence.series % count)
    roles = roles if same_series else roles._replace(sizes=np.ones(1))
    counted = weights if same_series else weights * (sizes[evidence.series] / sizes.mean()) ** 2

    combiner, mixture, mixed, errors = learn_combiner(
        alike, counted, roles, effort.trees, workers.parallel
    )
    if counted @ errors**2 > (1 - effort.least_gain) ** 2 * (counted @ mixed**2):
        combiner, errors = replace(combiner, corrections=[]), mixed
    recipe = replace(recipe, candidates=weighted(recipe.candidates, mixture))
    alone = errors_alone(mixture, alike, counted, roles) | {"mixture": mixed}
    means = iter(
        np.average(combiner.weights[alike.series % len(combiner.weights), alike.strata], 0, weights)
    )
    shares = dict.fromkeys(ingredients, 0.0) | {
        name: float(sum(next(means) for _ in range(part.width)))
        for name, part in recipe.parts(recipe.candidates).items()
    }
    plan = Plan(surveys[0].axes, kinds, all(own.non_negative for own in surveys), recipe, combiner)
    return plan, score(levels, evidence, weights, errors, alone), shares
