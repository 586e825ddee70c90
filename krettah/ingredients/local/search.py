"""Trying each layout of the local kernel once, and keeping those that help."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from krettah.core.task import Tuning
from krettah.core.weights import balancing, tempering
from krettah.ingredients.contest import Candidate, Contest, Job, Search, best_mix
from krettah.ingredients.local.cost import SCHEDULES, affordable_schedule, learning_work
from krettah.ingredients.local.layout import Layout, candidate_layouts
from krettah.ingredients.protocol import Ingredient
from pymanopt_tt.linalg import Array

# Shares of the run's work.
_FIRST_FITS = 0.13
_SCALE_UP = 0.33
_CHEAP = 0.04  # the plainest kernel is kept whatever the first fold says, if it costs less

_OVERRUN = 2.0  # a further layout is tried only within this many times its share
_LEAST_GAIN = 0.003  # of the error. A kernel is dropped if it gains less,
_CLOSE = 1.3  # unless few gaps judged it, and its error is within this factor of the rest


class LayoutSearch(Search):
    """A search of one round. A candidate's settings are a layout and a schedule."""

    def __init__(self, ingredient: Ingredient, contest: Contest) -> None:
        self._ingredient, self._contest = ingredient, contest
        self._tried: list[Any] | None = None
        self._scaled_up = False

    def _fits(self, task: Tuning, layouts: list[Layout], work: float) -> list[Job]:
        tried = [(layout, affordable_schedule(layout, task.shape, work)) for layout in layouts]
        too_late = task.control.stopped() and self._contest.rivals(self)
        self._tried, self.candidates = [] if too_late else tried, []
        self.spent += sum(learning_work(*settings, task.shape) for settings in self._tried)
        return [partial(self._ingredient.fit_fill, task, settings) for settings in self._tried]

    def jobs(self) -> list[Job] | None:
        if self._tried is not None:
            return None
        contest, task = self._contest, self._contest.task
        first, *others = candidate_layouts(task.shape, task.axes, task.places is not None)
        work = _FIRST_FITS * contest.work / (1 + len(others)) / (2 if contest.cropped else 1)
        others = [
            layout
            for layout in others
            if learning_work(layout, SCHEDULES[-1], task.shape) <= _OVERRUN * work
            or len(layout.grid) > 1
        ]
        return self._fits(task, [first, *others], work)

    def take(self, results: list[Any]) -> None:
        contest, task = self._contest, self._contest.task
        fits = zip(self._tried or (), results, strict=True)
        self.candidates = [Candidate(settings, *fit) for settings, fit in fits]
        if results and not self._scaled_up:  # no setting was tuned to this fit's errors
            errors = np.nan_to_num(self.residuals()[-1])
            factors = balancing(errors, task.gaps)
            factors *= tempering(factors * errors, task.gaps) if contest.few_gaps else 1
            contest.task = replace(task, weights=task.weights * factors)

    def residuals(self) -> list[Array]:
        task = self._contest.task
        return [task.residuals(each.fill.at(task.held.positions)) for each in self.candidates]

    def choose(self) -> None:
        contest, kept = self._contest, list(self.candidates)
        residuals = contest.residuals()
        own, rivals = residuals.pop(self), [each for found in residuals.values() for each in found]
        needed = not any(rival.carries_over for rival in contest.rivals(self))  # for new data
        for k in reversed(range(len(kept))):
            rest = best_mix([*rivals, *own[:k], *own[k + 1 :]])[0]
            helps = best_mix([*rivals, *own])[0] < (1 - _LEAST_GAIN) * rest
            helps |= contest.few_gaps and bool(np.linalg.norm(own[k]) < _CLOSE * rest)
            work = learning_work(kept[k].state.layout, SCHEDULES[0], contest.shape)
            spared = work < _CHEAP * contest.work or (needed and len(kept) == 1)
            if not (helps or (k == 0 and spared)):
                del kept[k], own[k]
        self.candidates = kept

    def scale_up(self, whole: Tuning) -> list[Job]:
        self._scaled_up = True
        layouts = [each.state.layout for each in self.candidates]
        return self._fits(whole, layouts, _SCALE_UP * self._contest.work / (len(layouts) or 1))
