"""What an exploration chose, and repeating it on other entries: a further fold, or a tile."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from krettah.core.baselines import simple_fills
from krettah.core.control import Control
from krettah.core.series import Levels
from krettah.core.task import Task
from krettah.ingredients.contest import Candidate
from krettah.ingredients.protocol import Failure, Fill, Ingredient
from krettah.stacking.context import TRAITS, VALUES, Features, similar_series
from krettah.stacking.evidence import Evidence
from krettah.stacking.exploring import Exploration
from krettah.stacking.filling import Fills, Part, attempt
from krettah.stacking.survey import Holdout
from pymanopt_tt.linalg import Array

Fits = Mapping[str, Sequence[Candidate]]


@dataclass(frozen=True)
class Recipe:
    """What every fold repeats. Its candidates hold no fit, so that it is quick to send."""

    ingredients: Mapping[str, Ingredient]
    candidates: Fits
    shares: Mapping[str, float]
    seed: int
    control: Control

    @classmethod
    def of(cls, exploration: Exploration, control: Control) -> "Recipe":
        light = {
            name: [each._replace(state=None, fill=Fill.none()) for each in own]
            for name, own in exploration.candidates.items()
        }
        ingredients = {name: exploration.ingredients[name] for name in light}
        return cls(ingredients, light, exploration.shares, exploration.seed, control)

    def each(self) -> Iterator[tuple[str, Ingredient, Candidate]]:
        for name, own in self.candidates.items():
            yield from ((name, self.ingredients[name], candidate) for candidate in own)

    def fit(self, task: Task) -> tuple[Fits, dict[str, Failure]]:
        """Return the fits to some data, and the failures."""
        fits: dict[str, list[Candidate]] = {}
        failures = {}
        for name, ingredient, candidate in self.each():
            if isinstance(fit := attempt(refit, ingredient, task, candidate), Failure):
                failures[name] = fit
            else:
                fits.setdefault(name, []).append(fit)
        task.cache.clear()
        return fits, failures

    def parts(self, fits: Fits) -> dict[str, Part]:
        ingredients, shares = self.ingredients, self.shares
        return {n: Part.of(ingredients[n], own, shares.get(n, 0.0)) for n, own in fits.items()}


def refit(ingredient: Ingredient, task: Task, candidate: Candidate) -> Candidate:
    state, fill = ingredient.fit_fill(task, candidate.settings)
    return candidate._replace(state=state, fill=fill)


def fold_evidence(
    holdout: Holdout, task: Task, recipe: Recipe, fits: Fits
) -> tuple[Evidence, Array]:
    """Return a fold's evidence, and the series' similar ones, by what it trains on alone."""
    survey, positions, series = holdout.survey, holdout.held.positions, holdout.series
    whole = survey.levels
    levels = Levels.of(task.data, survey.axes) if holdout.mixes else whole
    standardize = partial(levels.standardize, series=series)
    simple = simple_fills(task.data, positions, survey.axes.time)
    if holdout.mixes:
        fills = Fills(task, levels, recipe.parts(fits), fits)
        found = {n: fills.standardized([c.fill for c in own], positions) for n, own in fits.items()}
        context = fills.completed()
        similar = similar_series(context.values)
        features = context.features(positions, similar)
        strata = context.strata.reshape(-1)[positions]
    else:
        found = {
            name: np.column_stack([standardize(each.fill.at(positions)) for each in own])
            for name, own in fits.items()
        }
        features = Features(*(np.zeros((len(series), n), np.float32) for n in (VALUES, TRAITS)))
        strata, similar = np.zeros(len(series), np.uint8), np.zeros(0, int)
    evidence = Evidence(
        truth=standardize(holdout.held.values),
        shift=whole.standardize(levels.offset[series] * levels.peak, series),
        stretch=(levels.scale / whole.scale * (levels.peak / whole.peak))[series],
        fills=found,
        simple={name: standardize(fill) for name, fill in simple.items()},
        values=features.values,
        traits=features.traits,
        series=series,
        strata=strata,
        gaps=holdout.fold.gaps,
        probes=holdout.fold.probes,
        tuned=holdout.tuned,
    )
    return evidence, similar


def further_fold(holdout: Holdout, recipe: Recipe) -> tuple[Any, dict[str, Any]]:
    """Fit from scratch, as the first fold's fits have seen this one. Also return the failures."""
    control = recipe.control
    if control.stopped() or not len(holdout.held):
        return None, {}
    task = holdout.survey.task(holdout.train, recipe.seed, control)
    fits, failures = recipe.fit(task)
    usable = fits and not control.stopped()
    return fold_evidence(holdout, task, recipe, fits)[0] if usable else None, failures
