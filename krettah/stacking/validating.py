"""The second stage: fill further folds with what was chosen, and fit all the data."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from krettah.core.task import Task
from krettah.ingredients.contest import Candidate
from krettah.ingredients.protocol import Failure, Ingredient
from krettah.stacking import budget
from krettah.stacking.evidence import Evidence
from krettah.stacking.exploring import Exploration, Workers
from krettah.stacking.filling import attempt
from krettah.stacking.judging import helpful
from krettah.stacking.recipe import Recipe, fold_evidence, further_fold, refit
from krettah.stacking.survey import Holdout

_SIGNIFICANCE = 1.5  # standard errors that an ingredient with no search must gain to be kept


def _last_fit(ingredient: Ingredient, task: Task, candidate: Candidate, optional: bool) -> Any:
    fit = attempt(refit, ingredient, task, candidate)
    return None if optional and task.control.stopped() else fit


class Validation:
    """Finishes what an exploration began.

    Attributes:
        evidence: Of all the folds, for the ingredients that are kept.
        fits: Theirs, to all the data.
        similar: For each series, the ones most like it.
        tree_work: What is left for the correction.
    """

    def __init__(
        self, exploration: Exploration, holdouts: Iterator[Holdout], workers: Workers
    ) -> None:
        self._exploration, self._workers, self._first = exploration, workers, exploration.first
        first, control = self._first, workers.control
        workers.allow_until(1 - budget.TREES)
        opening = self._first_evidence()
        self._whole = first.survey.task(first.survey.data, exploration.seed, control)
        recipe, left = Recipe.of(exploration, control), workers.work - exploration.spent
        last, work = self._last_fits(recipe, left / 3)
        alone = sum(s for name, s in recipe.shares.items() if recipe.ingredients[name].standalone)
        self.tree_work = budget.TREES * workers.work + (1 - alone) * left / 4
        count = self._fold_count(recipe, left - (work + self.tree_work), alone)
        further = [] if control.stopped() else islice(holdouts, count)
        folds = [partial(further_fold, holdout, recipe) for holdout in further]
        results = exploration.on_whole_data([*folds, *last.values()])
        self._take_fits(dict(zip(last, results[len(folds) :], strict=True)))
        self._take_folds(opening, results[: len(folds)])
        self.fits = exploration.candidates

    def _first_evidence(self) -> Evidence:
        """Return it, having dropped the ingredients that enough gaps already show to be useless."""
        exploration, first, control = self._exploration, self._first, self._workers.control
        self._require_an_ingredient()
        task = first.survey.task(first.train, exploration.seed, control)
        recipe = Recipe.of(exploration, control)
        evidence, self.similar = fold_evidence(first, task, recipe, exploration.candidates)
        first.release()
        return evidence if exploration.few_gaps else self._judged(evidence, 0.0)

    def _require_an_ingredient(self) -> None:
        if not self._exploration.candidates:
            raise ValueError(
                "No ingredient is left that can fill this data. Drop fewer. Very sparse or very "
                "large data needs KReTTaH"
            )

    def _judged(self, evidence: Evidence, significance: float) -> Evidence:
        exploration, first = self._exploration, self._first
        ingredients, settled = exploration.ingredients, exploration.searches
        doubted = [n for n in evidence.fills if n not in settled and not ingredients[n].baseline]
        if doubted:
            weights, roles = first.survey.gap_counts.weights_of(evidence), first.roles(ingredients)
            evidence = helpful(evidence, weights, roles, doubted, significance)
        exploration.candidates = {name: exploration.candidates[name] for name in evidence.fills}
        return evidence

    def _last_fits(self, recipe: Recipe, spare: float) -> tuple[dict[Any, Any], float]:
        """Return the jobs that fit all the data, by name and number, and their work."""
        jobs, work = {}, 0.0
        enough = self._first.hidden_share < budget.UNNOTICED or recipe.control.stopped()
        for name, own in reversed(dict(recipe.candidates).items()):
            ingredient, searched = recipe.ingredients[name], name in self._exploration.searches
            allowed = recipe.shares.get(name, 0.0) * spare  # the more it counts, the longer
            for k, candidate in enumerate(() if searched and enough else own):
                settings = ingredient.last_settings(self._whole, candidate.settings, allowed)
                chosen = candidate._replace(settings=settings)
                jobs[name, k] = partial(_last_fit, ingredient, self._whole, chosen, searched)
                work += ingredient.work(self._whole, settings)
        return jobs, work

    @property
    def _first_is_tainted(self) -> bool:
        return any(search.has_seen_fold for search in self._exploration.searches.values())

    def _fold_count(self, recipe: Recipe, work: float, alone: float) -> int:
        """Return how many further folds this work allows, or the estimated error needs."""
        first, enough = self._first, budget.FRESH_GAPS
        if not self._exploration.few_gaps:
            work *= 1 - alone * (1 - budget.FOLDS_FOR_TREES)
        elif first.block_gaps and first.fold.effective_gaps < enough:
            work += budget.FOLD_OVERRUN * self._workers.work
        each = budget.CONTEXT_ENTRY * first.survey.data.size * first.survey.dense
        each += sum(own.work(self._whole, c.settings) for _, own, c in recipe.each())
        fresh = 0 if self._first_is_tainted else len(np.unique(first.fold.gaps[~first.tuned]))
        fewest = 0 if fresh >= enough else 1 if first.fold.n_gaps >= enough else 2
        most = min(budget.MOST_FOLDS, budget.ENOUGH_ROWS // len(first.held))
        count = max(min(int(work / each), most), fewest)
        return count - count % 2 if count > 2 else count  # folds run in pairs on two cores

    def _take_fits(self, last: Mapping[tuple[str, int], Any]) -> None:
        exploration = self._exploration
        self._whole.cache.clear()
        exploration.candidates = {
            name: [last.get((name, k)) or each for k, each in enumerate(own)]
            for name, own in exploration.candidates.items()
        }
        for (name, _), fit in last.items():
            if isinstance(fit, Failure):
                exploration.leave_out(name, fit)

    def _take_folds(self, opening: Evidence, folds: Sequence[Any]) -> None:
        for _, failures in folds:
            for name, failure in failures.items():
                self._exploration.leave_out(name, failure)
        self._require_an_ingredient()
        found = [evidence for evidence, _ in folds if evidence is not None]
        found = found if self._first_is_tainted and found else [opening, *found]
        joined = Evidence.join([each.only(self._exploration.candidates) for each in found])
        self.evidence = self._judged(joined, _SIGNIFICANCE)
