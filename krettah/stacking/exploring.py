"""The first stage: on one fold, each ingredient finds the settings worth keeping."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from krettah.core.atomic import PathLike
from krettah.core.control import Control
from krettah.core.task import Task
from krettah.ingredients.contest import Candidate, Contest, Job, best_mix
from krettah.ingredients.outside import Outside
from krettah.ingredients.protocol import Failure, Ingredient
from krettah.saving.archive import refusing_damage
from krettah.stacking import budget
from krettah.stacking.crop import searched_crop
from krettah.stacking.filling import attempt, warn_of_failure
from krettah.stacking.parallel import Parallel
from krettah.stacking.survey import FEW_GAPS, Holdout


@dataclass(frozen=True)
class Progress:
    """Where a run starts: its seed, and how far each search had come in the file ``source``."""

    seed: int
    searches: dict[str, Any] = field(default_factory=dict)
    source: PathLike = ""


@dataclass(frozen=True)
class Workers:
    """The means and the limits of one run."""

    work: float
    threads: int
    control: Control
    parallel: Parallel
    allow_until: Callable[[float], None]


def _best_candidate(ingredient: Ingredient, task: Task, first: Holdout) -> tuple[list[Any], float]:
    """Try each of an ingredient's settings. Return the best, if it applies, and the work."""
    tried = ingredient.candidates(task) if ingredient.applies(task) else []
    found = [Candidate(settings, *ingredient.fit_fill(task, settings)) for settings in tried]
    if len(found) > 1:
        tuning = first.tuning(task.seed, task.control)
        errors = [tuning.residuals(each.fill.at(tuning.held.positions)) for each in found]
        found = [found[np.argmin(np.nansum(np.square(errors), axis=1))]]
    return found, sum(ingredient.work(task, settings) for settings in tried)


class Exploration:
    """Runs the ingredients' searches side by side, and then tries those that have none.

    Attributes:
        ingredients: Those that have not failed.
        candidates: By name, the fits of the whole data without the first fold that are kept.
        shares: Of the searched ingredients, in the best average of their fills.
    """

    def __init__(
        self,
        first: Holdout,
        ingredients: Mapping[str, Ingredient],
        progress: Progress,
        workers: Workers,
    ) -> None:
        self.first, self.seed, self._workers = first, progress.seed, workers
        self.ingredients = {n: i for n, i in ingredients.items() if first.mixes or i.standalone}
        for name in ingredients.keys() - self.ingredients.keys():
            if isinstance(ingredients[name], Outside):
                warn_of_failure(name, Failure("the data is too sparse or too large to form"))
        survey, crop = first.survey, searched_crop(first.survey, workers.work)
        holdout = first if crop is None else next(crop.holdouts(self.seed))
        self.few_gaps = holdout.fold.n_gaps < FEW_GAPS and crop is None
        share = budget.SEARCH_WITH_FEW_GAPS if self.few_gaps else budget.SEARCH
        self._contest = contest = Contest(
            task=holdout.tuning(self.seed, workers.control),
            shape=survey.data.shape,
            count=len(survey.data),
            work=workers.work,
            share=share if crop is None else budget.SEARCH_ON_CROP,
            few_gaps=self.few_gaps,
            block_gaps=holdout.block_gaps,
            units=holdout.survey.units,
        )
        self.searches = contest.searches
        for name, ingredient in self.ingredients.items():
            if (search := ingredient.search(contest)) and ingredient.applies(contest.task):
                self.searches[name] = search
                if progress.searches.get(name) is not None:
                    with refusing_damage(progress.source):
                        search.resume(progress.searches[name])
        self.candidates: dict[str, Sequence[Candidate]] = {}
        self.shares: dict[str, float] = {}
        self._tried_work, self._reweighed = 0.0, False

    @property
    def spent(self) -> float:
        return self._tried_work + sum(search.spent for search in self.searches.values())

    def progress(self) -> dict[str, Any]:
        return {name: search.progress() for name, search in self.searches.items()}

    def on_whole_data(self, jobs: Sequence[Job]) -> list[Any]:
        """Run jobs side by side; or one by one, to bound the memory, if the data is large."""
        batches = [[job] for job in jobs] if self._contest.cropped else [jobs]
        return [result for batch in batches for result in self._workers.parallel(batch)]

    def _round(self) -> bool:
        """Run one, unless all searches are over. The first search sees what its rivals found."""
        asked = {search: search.jobs() for search in reversed(self.searches.values())}
        running = {search: jobs for search, jobs in asked.items() if jobs is not None}
        results = iter(self._workers.parallel([job for own in running.values() for job in own]))
        for search, jobs in running.items():
            search.take([next(results) for _ in jobs])
        if not self._reweighed and any(search.tunes for search in running):
            self._contest.reweigh()
            self._reweighed = True
        return bool(running)

    def _collect(self) -> None:
        self.candidates = {n: s.candidates for n, s in self.searches.items() if s.candidates}

    def _choose(self) -> None:
        for search in reversed(self.searches.values()):
            search.choose()
        residuals = self._contest.residuals()
        weights = iter(best_mix([each for own in residuals.values() for each in own])[1])
        shares = {n: sum(next(weights) for _ in residuals[s]) for n, s in self.searches.items()}
        if self._contest.cropped:
            self._workers.allow_until(1 - budget.TREES)
            whole = self.first.tuning(self.seed, self._workers.control)
            for search in self.searches.values():
                jobs = search.scale_up(replace(whole, threads=self._workers.threads))
                search.take(self.on_whole_data(jobs))
        self._collect()
        total = sum(shares[name] for name in self.candidates)
        self.shares = {n: float(shares[n] / total) for n in self.candidates if total}

    def _try_the_others(self) -> None:
        first, control = self.first, self._workers.control
        task = first.survey.task(first.train, self.seed, control)
        others = {n: i for n, i in self.ingredients.items() if n not in self.searches}
        jobs = [partial(attempt, _best_candidate, each, task, first) for each in others.values()]
        for name, outcome in zip(others, self.on_whole_data(jobs), strict=True):
            if isinstance(outcome, Failure):
                self.leave_out(name, outcome)
            elif outcome[0]:
                self.candidates[name] = outcome[0]
                self._tried_work += outcome[1]
        self.candidates = {n: self.candidates[n] for n in self.ingredients if n in self.candidates}

    def leave_out(self, name: str, failure: Failure) -> None:
        if self.ingredients.pop(name, None):
            self.candidates.pop(name, None)
            warn_of_failure(name, failure)

    def run(self, on_round: Callable[["Exploration"], None]) -> None:
        self._workers.allow_until(self._contest.share)
        while self._round():
            if not self._contest.cropped:
                self._collect()
            if not self._workers.control.interrupted:
                on_round(self)
        self._choose()
        self._try_the_others()
