"""The search of one round: try a few settings once each, and keep those that help."""

from functools import partial
from typing import Any

import numpy as np

from krettah.core.task import Tuning
from krettah.ingredients.contest import Candidate, Contest, Job, Search
from krettah.ingredients.protocol import Ingredient
from pymanopt_tt.linalg import Array

_SHARE = 0.1  # of the run's work, for one ingredient's tries
_CHEAP = 0.03  # of the run's work
_DOUBT = 3.0  # over the root of the number of gaps: how far chance moves a ratio of errors
_ANY = 0.15  # work that is always allowed


class Tryouts(Search):
    """Tries an ingredient's `candidates` in their order, as far as the work allows.

    Attributes:
        least_gain: A candidate is dropped if it lowers the error by less than this share,
        close: unless few gaps judged it, and its error is within this factor of the rest.
    """

    least_gain, close = 0.01, 1.25

    def __init__(self, ingredient: Ingredient, contest: Contest) -> None:
        self._ingredient, self._contest = ingredient, contest
        self._tried: list[Any] | None = None

    def _settings(self) -> list[Any]:
        contest, chosen = self._contest, list[Any]()
        left = max(_SHARE * contest.work, _ANY)
        for settings in () if contest.cropped else self._ingredient.candidates(contest.task):
            if (work := self._ingredient.work(contest.task, settings)) <= left:
                chosen, left = [*chosen, settings], left - work
        return chosen

    def _fits(self, task: Tuning, tried: list[Any]) -> list[Job]:
        rivals = self._contest.rivals(self)
        self._tried, self.candidates = [] if task.control.stopped() and rivals else tried, []
        self.spent += sum(self._ingredient.work(task, settings) for settings in self._tried)
        return [partial(self._ingredient.fit_fill, task, settings) for settings in self._tried]

    def jobs(self) -> list[Job] | None:
        return self._fits(self._contest.task, self._settings()) if self._tried is None else None

    def take(self, results: list[Any]) -> None:
        fits = zip(self._tried or (), results, strict=True)
        self.candidates = [Candidate(settings, *fit) for settings, fit in fits]

    def residuals(self) -> list[Array]:
        task = self._contest.task
        return [task.residuals(each.fill.at(task.held.positions)) for each in self.candidates]

    def _order(self, own: list[Array]) -> list[int]:
        """Return the order in which the candidates must justify themselves: the worst first."""
        return sorted(range(len(own)), key=lambda k: -float(own[k] @ own[k]))

    def _is_spared(self, k: int, alone: bool) -> bool:
        return False

    def choose(self) -> None:
        contest, residuals = self._contest, self._contest.residuals()
        found, rivals = residuals.pop(self), [each for own in residuals.values() for each in own]
        kept, order = dict(enumerate(found)), self._order(found)
        counts = np.bincount(contest.task.gaps)
        close = max(self.close, 1 + _DOUBT * float(np.linalg.norm(counts) / counts.sum()))
        for k in order:
            rest = contest.mixed_loss([*rivals, *(each for j, each in kept.items() if j != k)])
            helps = contest.mixed_loss([*rivals, *kept.values()]) < (1 - self.least_gain) * rest
            if contest.few_gaps and (k == order[-1] or self._is_cheap(k)):
                helps |= bool(np.linalg.norm(found[k]) < close * rest)
            if not (helps or self._is_spared(k, len(kept) == 1)):
                del kept[k]
        self.candidates = [self.candidates[k] for k in kept]

    def _is_cheap(self, k: int) -> bool:
        """Say whether a candidate that is not the best can be left for further folds to judge."""
        work = self._ingredient.work(self._contest.task, self.candidates[k].settings)
        return work < _CHEAP * self._contest.work

    def scale_up(self, whole: Tuning) -> list[Job]:
        return self._fits(whole, [each.settings for each in self.candidates])
