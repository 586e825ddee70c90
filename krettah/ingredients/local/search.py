"""Trying each layout of the local kernel once, and keeping those that help."""

from typing import Any

from krettah.core.task import Tuning
from krettah.ingredients.contest import Job
from krettah.ingredients.local.cost import SCHEDULES, affordable_schedule, learning_work
from krettah.ingredients.local.layout import candidate_layouts
from krettah.ingredients.tryouts import Tryouts
from pymanopt_tt.linalg import Array

# Shares of the run's work.
_FIRST_FITS = 0.13
_SCALE_UP = 0.33
_CHEAP = 0.04  # the plainest kernel is kept whatever the first fold says, if it costs less

_OVERRUN = 2.0  # a further layout is tried only within this many times its share


class LayoutSearch(Tryouts):
    """A candidate's settings are a layout and a schedule."""

    least_gain, close = 0.003, 1.3

    def _settings(self) -> list[Any]:
        contest, task = self._contest, self._contest.task
        first, *others = candidate_layouts(task.shape, task.axes, task.places is not None)
        work = _FIRST_FITS * contest.work / (1 + len(others)) / (2 if contest.cropped else 1)
        others = [
            layout
            for layout in others
            if learning_work(layout, SCHEDULES[-1], task.shape) <= _OVERRUN * work
            or len(layout.grid) > 1
        ]
        return [(each, affordable_schedule(each, task.shape, work)) for each in (first, *others)]

    def _order(self, own: list[Array]) -> list[int]:
        return list(reversed(range(len(own))))

    def _is_cheap(self, k: int) -> bool:
        return True

    def _is_spared(self, k: int, alone: bool) -> bool:
        contest = self._contest
        needed = not any(rival.candidates and rival.carries_over for rival in contest.rivals(self))
        work = learning_work(self.candidates[k].state.layout, SCHEDULES[0], contest.shape)
        return k == 0 and (work < _CHEAP * contest.work or (needed and alone))

    def scale_up(self, whole: Tuning) -> list[Job]:
        layouts = [each.state.layout for each in self.candidates]
        work = _SCALE_UP * self._contest.work / (len(layouts) or 1)
        return self._fits(whole, [(k, affordable_schedule(k, whole.shape, work)) for k in layouts])
