"""Many short stretches of time, such as days or patients' visits, as samples of one Gaussian."""

from collections.abc import Sequence

import numpy as np

from krettah.core.task import Task
from krettah.ingredients.autoregression import Autoregression, Gaps, estimate
from krettah.ingredients.contest import Contest
from krettah.ingredients.protocol import Fill, Ingredient, Values
from krettah.ingredients.regression import first_guess
from krettah.ingredients.series import State, levels
from krettah.ingredients.tryouts import Tryouts
from pymanopt_tt.linalg import Array

_STEPS = (3, 64)  # of a stretch; a longer one has too many covariances to learn
_FEWEST_STRETCHES = 16  # and as many as a stretch has steps
_FEWEST_CYCLES = 8  # from which a series has a usual profile of its own
_ROUNDS, _AVERAGED_FROM = 14, 8
_LEAST_SPREAD = 1e-6  # of the largest; also the unit of a series of zeros
_FAR = 4.0  # times its usual deviation; a series that deviates so much has left its profile
_ENTRY_WORK, _STEP_WORK = 1.5e-6, 6e-8  # for each entry, and for each gap and step


def _stretches(task: Task) -> Array:
    """Return the data by series, cycle and step, with nothing of the stray series."""
    matrix = task.axes.as_matrix(task.related().dense())
    return np.array(matrix, np.float64).reshape(len(matrix), -1, task.shape[task.axes.along])


def _rows(stretches: Array) -> Array:
    return stretches.reshape(-1, stretches.shape[2])


class Profiles(Ingredient):
    """Each stretch is taken as its deviation from its series' usual profile, in units of those.

    Its settings say whether the series have profiles of their own, or share one.
    """

    purpose = "learns how the steps of a day, or of a short record, go together"

    def search(self, contest: Contest) -> Tryouts:
        return Tryouts(self, contest)

    def applies(self, task: Task) -> bool:
        steps = task.shape[task.axes.along]
        enough = task.data.size // steps >= max(steps, _FEWEST_STRETCHES)
        return task.axes.timed and _STEPS[0] <= steps <= _STEPS[1] and enough

    def candidates(self, task: Task) -> Sequence[bool]:
        return [task.axes.cycle is not None and task.shape[task.axes.cycle] >= _FEWEST_CYCLES]

    def work(self, task: Task, settings: bool) -> float:
        gaps = task.data.size - len(task.data)
        return _ENTRY_WORK * task.data.size + _STEP_WORK * gaps * task.shape[task.axes.along]

    def fit(self, task: Task, settings: bool) -> State:
        """Stochastic EM. A series' unit is that of the greatest likelihood, so none dominates."""
        data, rng = _stretches(task), np.random.default_rng(task.seed)
        groups = data if settings else _rows(data)[None]
        counts, mean, size = (x[:, None, None] for x in levels(groups.reshape(len(groups), -1).T))
        scaled, live = (groups - mean) / size, ~np.isnan(groups).all(axis=2, keepdims=True)
        if np.count_nonzero(live) < _FEWEST_STRETCHES / 2:
            return {}

        def average(values: Array) -> Array:
            return np.sum(live * values, 1, keepdims=True) / live.sum(1, keepdims=True).clip(1)

        completed = first_guess(_rows(scaled), False).reshape(groups.shape)
        whitener, products = np.eye(groups.shape[2]), None
        for done in range(_ROUNDS):
            deviations = completed - (profile := average(completed))
            squares = average(np.mean((deviations @ whitener.T) ** 2, axis=2, keepdims=True))
            spread = np.sqrt(squares / (squares.max() or 1)).clip(_LEAST_SPREAD)
            rows = (deviations / spread)[np.squeeze(live, 2)]
            model, products = estimate(rows, 0, products if done >= _AVERAGED_FROM else None)
            drawn = Gaps(model, _rows((scaled - profile) / spread)).completed(rng)
            completed, whitener = profile + spread * drawn.reshape(groups.shape), model.weights[0]
        task.control.tick(self.work(task, settings))
        usual = np.sqrt(average(np.mean(deviations**2, axis=2, keepdims=True))) / spread
        profile = np.where(counts > 0, mean + size * profile, np.nan)
        spread = np.where(size * spread > np.finfo(float).tiny, size * spread, _LEAST_SPREAD)
        return model._asdict() | {"profile": profile, "spread": spread, "usual": usual}

    def fill(self, task: Task, state: State) -> Values:
        """A record of other times has other steps, so it is learned anew, or has no value."""
        axes = task.axes
        same_steps = axes.cycle in task.changed or axes.along not in task.changed
        if not (state and same_steps and task.shape[axes.along] == len(state["level"])):
            ample = task.changed and task.ample and self.applies(task)
            if not (ample and (state := self.fit(task, self.candidates(task)[0]))):
                return Fill.none().values
        data = _stretches(task)
        if state["weights"].shape != (1, data.shape[2], data.shape[2]):
            raise ValueError("The saved model is damaged: its profiles have the wrong shape")
        deviations = (data - state["profile"]) / state["spread"]
        model = Autoregression(state["weights"], state["level"])
        completed = Gaps(model, _rows(deviations)).completed().reshape(data.shape)
        values = state["profile"] + state["spread"] * completed
        if task.changed:
            moved = np.mean(completed**2, axis=(1, 2)) > (_FAR * state["usual"].ravel()) ** 2
            values[moved] = np.nan
        values[np.isnan(data).all(axis=2)] = np.nan
        matrix = values.reshape(len(values), -1).astype(task.data.values.dtype)
        return np.ascontiguousarray(axes.from_matrix(matrix, task.shape))
